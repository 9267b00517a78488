"""One module for each family of activations. base.py says what each supplies."""
