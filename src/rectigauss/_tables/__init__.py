"""Text tables and their cells."""
