"""Results that a sampler has found in float64, in the dtype of the caller's points."""

from typing import Any

import numpy as np

from .._core.ops import Arrays
from .._core.sampling.rounds import STATUS
from .._core.sampling.stopping import Status


def narrowed(results: Arrays, dtype: Any) -> Arrays:
    """Cast the results. A point with a variance beyond the range of the dtype has not converged."""
    if np.dtype(dtype).itemsize == 8:
        return results
    limits = np.finfo(dtype)
    variance = np.linalg.diagonal(results[1])
    status = results[STATUS].copy()
    converged = status == Status.CONVERGED
    status[converged & ((variance > 0) & (variance < limits.tiny)).any(axis=1)] = Status.UNDERFLOWED
    status[converged & (variance > limits.max).any(axis=1)] = Status.OVERFLOWED
    with np.errstate(over="ignore"):
        return tuple((status if n == STATUS else x).astype(dtype) for n, x in enumerate(results))
