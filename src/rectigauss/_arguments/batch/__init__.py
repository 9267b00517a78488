"""Stage 5: broadcast the arrays to one batch of points, on which a task can run."""
