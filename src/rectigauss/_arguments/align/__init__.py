"""Stage 2: bring labelled columns and rows into the order of the model and of the points."""
