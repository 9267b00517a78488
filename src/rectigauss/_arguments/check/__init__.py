"""Stage 4: check the shapes and the values, and explain any fault."""
