"""Stage 1: read the forms in which a caller gives an uncertainty, such as "2%" or an `Effect`."""
