"""The adapter for JAX."""

import jax

from .. import versions

versions.check(jax, "jax")

from .library import JAX  # noqa: E402

__all__ = ["JAX"]
