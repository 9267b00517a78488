"""The shortcut for a network with normal inputs: a CPU kernel that samples a whole point."""

import functools
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from .._core.activations.base import Function
from .._core.exact.layer import Gaussian
from .._core.ops import Affine, Array, Arrays, Results
from .._engines.cpu import CpuEngine
from .._engines.cpu_networks import described, whole_layers
from .._engines.tasks import Shapes
from .draws import Draws
from .loop import Plan
from .statistics.interval import Interval
from .statistics.moments import MeanAndCovariance


@functools.lru_cache(4)
def scrambles(dimension: int, seed: int) -> Array:
    """Return the `scrambles` of `EstimateJob` in kernels/cpu/api.h."""
    draws = Draws((1.0,) * dimension, (seed,))
    both = [np.dstack(x.scramble()) for x in (draws, draws.restarted())]
    return np.ascontiguousarray(np.stack(both).mT)


@functools.lru_cache(16)
def _job(plan: Plan, q: int) -> tuple[Shapes, tuple[float, ...]]:
    """Return the shapes of the kernel's results, and the fields of `Stopping` in api.h."""
    level = sum(x.level for x in plan.statistics if isinstance(x, Interval))
    ends = level, level and NormalDist().inv_cdf(level)
    rule = plan.stopping
    interval_only = MeanAndCovariance() not in plan.statistics
    fields = rule.tolerance, *ends, rule.min_draws, rule.max_draws, interval_only
    return MeanAndCovariance().shapes(0, q) | plan.shapes(0, q), fields


def estimate(
    engine: CpuEngine,
    plan: Plan,
    functions: Sequence[Function],
    layers: Sequence[Affine],
    low_parts: Arrays,
    given: Gaussian,
) -> Results:
    """Return the moments and any interval that the plan asks for. The kernel works in float64."""
    limits = np.finfo(given.mean.dtype)
    inputs = [x if x is None else x.astype(np.float64, copy=False) for x in given.per_point]
    n = max([len(x) for x in inputs if x is not None])
    q = len(layers[-1][1])
    shapes, stopping = _job(plan, q)
    results = {name: np.zeros((n, *shape)) for name, shape in shapes.items()}
    network = [*map(described, functions)], whole_layers(layers, low_parts)
    draws = scrambles(min(layers[0][0].shape), plan.seed)
    arguments = *network, inputs, draws, stopping, (float(limits.eps), float(limits.max)), results
    engine.launch("estimate", results["mean"].dtype, arguments)
    if limits.bits == 64:
        return results
    with np.errstate(over="ignore"):  # The status already reports a result that overflows.
        return {name: x.astype(limits.dtype) for name, x in results.items()}
