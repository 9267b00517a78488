"""The mathematics, in array-API primitives alone. Nothing here imports an array library."""
