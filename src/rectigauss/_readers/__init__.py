"""One reader for each model format. `load` chooses among them."""
