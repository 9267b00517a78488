"""What the public calls share: their routes to a result, their warnings and their docstrings."""
