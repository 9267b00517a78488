"""The named tuples that the calls return, and their layout as tables."""
