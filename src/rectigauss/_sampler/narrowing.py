"""Results that a sampler has found in float64, in the dtype of the caller's points."""

from typing import Any

import numpy as np

from .._core.ops import Array, Arrays
from .loop import STATUS
from .stopping import Status

_FLOAT32 = np.finfo(np.float32)


def underflowing(cov: Array) -> Array:
    """Flag each covariance in float64 that has a variance above 0 and too small for float32."""
    variance = np.linalg.diagonal(cov)
    return ((variance > 0) & (variance < _FLOAT32.tiny)).any(axis=-1)


def overflowing(cov: Array) -> Array:
    """Flag each covariance in float64 that has a variance too large for float32."""
    return (np.linalg.diagonal(cov) > _FLOAT32.max).any(axis=-1)


def narrowed(results: Arrays, dtype: Any) -> Arrays:
    """Cast the results. A point with a variance beyond the range of the dtype has not converged."""
    if np.dtype(dtype).itemsize == 8:
        return results
    status = results[STATUS].copy()
    converged = status == Status.CONVERGED
    status[converged & underflowing(results[1])] = Status.UNDERFLOWED
    status[converged & overflowing(results[1])] = Status.OVERFLOWED
    with np.errstate(over="ignore"):
        return tuple((status if n == STATUS else x).astype(dtype) for n, x in enumerate(results))
