"""Stage 3: convert to the units of the points, and to one array library, device and dtype."""
