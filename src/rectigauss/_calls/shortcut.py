"""A shortcut for a `propagate` whose arguments are already what the CPU kernel takes.

For one point, reading the arguments in general takes several times as long as the kernel does.
Filters and optimisers make such calls in a loop. Any doubt about the arguments leaves the call to
the general way, which then says what is wrong.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments.align.unused import unused_inputs
from .._arguments.convert.arrays import CommonArrays
from .._arguments.read.plain import compiling
from .._arguments.read.uncertainty import GivenUncertainty
from .._core.exact.layer import Gaussian, HiddenLayer, Wanted
from .._core.ops import Affine, Results
from .._engines.cpu import CpuEngine
from .._libraries.numpy import NUMPY, cpu_engine
from .._model.mlp import MLP, batch_for, lone_activation, working_layers
from .underflow import TINY, warn_of_underflow

_WORKING = (np.dtype(np.float64), np.dtype(np.float32))
# Results that may have more entries go the general way, which checks that they fit in memory.
_MOST_RESULT_ENTRIES = 2**24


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
    if points is None or mean.size == 0 or (cov is None) == (std is None):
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


def plain_propagation(
    model: Any, mean: Any, cov: Any, std: Any, wanted: Wanted, check: bool
) -> Results | None:
    """Compute a call on plain NumPy arrays, or return None for any other call."""
    if type(mean) is not np.ndarray or type(model) is not MLP or compiling():
        return None
    engine = cpu_engine()
    if isinstance(engine, str) or (activation := lone_activation(model)) is None:
        return None
    (a, c), (b, d) = model.layers
    if not type(a) is type(c) is type(b) is type(d) is np.ndarray:
        return None
    if mean.size * d.size**2 > _MOST_RESULT_ENTRIES or unused_inputs(model.layers):
        return None
    inputs = plain_gaussian(engine, len(a), mean, cov, std, check)
    if inputs is None:
        return None
    layers: Sequence[Affine] = model.layers
    if not (
        a.dtype is c.dtype is b.dtype is d.dtype is mean.dtype
        and (a.ndim, c.ndim, b.ndim, d.ndim) == (2, 1, 2, 1)
    ):
        with NUMPY.scope(mean):
            layers, low_parts = working_layers(model, CommonArrays(NUMPY, {}, mean), precise=2)
        inputs = Gaussian(inputs.mean, inputs.scale, inputs.matrix, *low_parts)
    results = engine.network(
        HiddenLayer(activation, *layers), inputs, wanted, flags_precision=False
    )
    if mean.itemsize == 4:
        variance = results["cov"].diagonal(0, 1, 2)
        if not variance.min() >= TINY:
            batch = batch_for(model, mean, GivenUncertainty(cov, std, None))
            warn_of_underflow(model, batch, variance)
    return results if mean.ndim == 2 else {name: x[0] for name, x in results.items()}
