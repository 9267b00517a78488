"""The parts of generate_tables.py. They compute with mpmath, at the precision that it sets."""
