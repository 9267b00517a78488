"""The shortcut for a network with normal inputs: a CPU kernel that samples a whole point."""

import functools
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from .._core.activations.base import Function
from .._core.exact.layer import Affine, Gaussian
from .._core.ops import Array, Arrays
from .._core.trees import mapped
from .._engines.cpu import CpuEngine
from .._engines.cpu_networks import described, whole_layers
from .draws import Draws
from .loop import Plan
from .statistics.base import Results
from .statistics.interval import Interval
from .statistics.moments import MeanAndCovariance


@functools.lru_cache(4)
def scrambles(dimension: int, seed: int) -> Array:
    """Return the `scrambles` of `EstimateJob` in kernels/cpu/api.h."""
    draws = Draws((1.0,) * dimension, (seed,))
    both = [np.dstack(x.scramble()) for x in (draws, draws.restarted())]
    return np.ascontiguousarray(np.stack(both).mT)


def estimate(
    engine: CpuEngine,
    plan: Plan,
    functions: Sequence[Function],
    layers: Sequence[Affine],
    remainders: Arrays,
    given: Gaussian,
) -> Results:
    """Return the moments and any interval that the plan asks for. The kernel works in float64."""
    limits = np.finfo(given.mean.dtype)
    inputs = mapped(
        lambda x: x.astype(np.float64, copy=False), (given.mean, given.scale, given.matrix)
    )
    n = max(len(x) for x in inputs if x is not None)
    q = len(layers[-1][1])
    shapes = MeanAndCovariance().shapes(0, q) | plan.shapes(0, q)
    results = {name: np.zeros((n, *shape)) for name, shape in shapes.items()}
    level = sum(x.level for x in plan.statistics if isinstance(x, Interval))
    stopping = (  # These are the fields of `Stopping` in api.h.
        plan.stopping.tolerance,
        level,
        level and NormalDist().inv_cdf(level),
        plan.stopping.min_draws,
        plan.stopping.max_draws,
        MeanAndCovariance() not in plan.statistics,
    )
    network = [*map(described, functions)], whole_layers(layers, remainders)
    draws = scrambles(min(layers[0][0].shape), plan.seed)
    arguments = *network, inputs, draws, stopping, (float(limits.eps), float(limits.max)), results
    engine.launch("estimate", results["mean"].dtype, arguments)
    with np.errstate(over="ignore"):  # The status reports that.
        return {name: x.astype(limits.dtype, copy=False) for name, x in results.items()}
