"""Straight to the CPU kernel for the plainest call, where Python would cost more than the work.

It declines whatever needs a conversion, a broadcast or an error message.
"""

from typing import Any

import numpy as np

from ._backends import cpu
from ._core.ops import Arrays
from ._core.piecewise import PiecewiseLinear
from ._model import MLP, functions_of

_MOST_POINTS = 64  # beyond this the general route's cost no longer shows


def propagate(model: Any, mean: Any, cov: Any, std: Any, check: bool) -> Arrays | None:
    """The results for `mean` (m,) or (n, m), with `cov` or `std` for all points or for each."""
    if type(model) is not MLP or type(mean) is not np.ndarray or (cov is None) == (std is None):
        return None
    backend, functions, dtype = cpu.find(), functions_of(model), mean.dtype
    if isinstance(backend, str) or dtype not in (np.float64, np.float32) or len(functions) != 1:
        return None
    (function,), (first, last) = functions, model.layers
    if not isinstance(function, PiecewiseLinear) or function.linear:
        return None
    if any(type(x) is not np.ndarray for x in (*first, *last)):
        return None
    m, lead = len(first[0]), mean.shape[:-1]
    if mean.shape[-1:] != (m,) or len(lead) > 1 or not 0 < mean.size <= _MOST_POINTS * m:
        return None
    if type(std) is float and 0 <= std < 1e38:
        std = np.full(m, std, dtype)
    spread, core = (std, (m,)) if cov is None else (cov, (m, m))
    if type(spread) is not np.ndarray or spread.dtype != dtype:
        return None
    if spread.shape not in (core, lead + core):
        return None
    spread = spread.reshape(-1, *core)
    if check and not (spread >= 0 if cov is None else backend.valid_input(spread)).all():
        return None
    with np.errstate(all="ignore"):
        a, c, b, d = (x.astype(dtype, copy=False) for x in (*first, *last))
    layers = (a.reshape(m, -1), c.reshape(-1)), (b.reshape(len(b), -1), d.reshape(-1))
    if mean.size // m * d.size**2 > 2**20:
        return None
    forms = (spread, None) if cov is None else (None, spread)
    results = backend.network(function, *layers, mean.reshape(-1, m), *forms, False)
    return results if lead else tuple(x[0] for x in results)
