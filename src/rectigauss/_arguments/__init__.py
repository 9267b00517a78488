"""From what the caller passed to a checked batch: labels, dtypes, shapes and messages."""
