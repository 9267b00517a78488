"""Recognises a small call whose arguments are already what the CPU kernel takes.

For one point, reading the arguments in general takes several times as long as the kernel does.
Filters and optimisers make such calls in a loop. Nothing here raises or warns: any doubt leaves the
call to the general way, which then says what is wrong.
"""

from typing import Any

import numpy as np

from .._core.exact.layer import Gaussian
from .._engines.cpu import CpuEngine
from .._libraries.numpy import NUMPY

_WORKING = (np.dtype(np.float64), np.dtype(np.float32))
_MOST_ENTRIES = 2**12  # of the means


def _rows(x: Any, mean: np.ndarray, own: tuple[int, ...]) -> np.ndarray | None:
    """Return x with a row for each point or one for all, if it is a plain array like the means."""
    if type(x) is not np.ndarray or x.dtype is not mean.dtype or not x.flags.c_contiguous:
        return None
    if x.shape == own:
        return x[None]
    return x if x.shape == mean.shape[:-1] + own else None


def plain_gaussian(
    engine: CpuEngine, m: int, mean: Any, cov: Any, std: Any, check: bool
) -> Gaussian | None:
    """Return the inputs of a model with m of them, if they are plain and valid."""
    if type(mean) is not np.ndarray or mean.dtype not in _WORKING or mean.ndim > 2:
        return None
    points = _rows(mean, mean, (m,))
    if points is None or not 0 < mean.size <= _MOST_ENTRIES or (cov is None) == (std is None):
        return None
    if std is None:
        matrix = _rows(cov, mean, (m, m))
        if matrix is None or (check and not NUMPY.all_true([engine.valid_input(matrix)])):
            return None
        return Gaussian(points, None, matrix)
    if type(std) in (float, int):
        if not 0 <= std < 1e30:
            return None
        scale = np.empty((1, m), mean.dtype)
        scale.fill(std)
        return Gaussian(points, scale, None)
    rows = _rows(std, mean, (m,))
    if rows is None or not rows.min() >= 0:
        return None
    return Gaussian(points, rows, None)
