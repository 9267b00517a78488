"""The models: what is evaluated at the draws. base.py says what each must supply."""
