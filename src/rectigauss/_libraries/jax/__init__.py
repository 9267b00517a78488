"""JAX."""

from .library import JAX

__all__ = ["JAX"]
