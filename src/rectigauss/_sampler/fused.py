"""`estimate` of a network on the CPU kernels, which take whole points and work in float64."""

import functools
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from .._core.activations import sampled, smooth
from .._core.activations.base import Function
from .._core.activations.heaviside import Heaviside
from .._core.activations.piecewise import PiecewiseLinear
from .._core.exact.layer import Affine, Gaussian
from .._core.ops import Array, Arrays
from .._engines.cpu import CpuEngine, whole_layer
from .draws import Sobol
from .host import HOST
from .loop import LOST, result_shapes
from .stopping import Stopping

# In the order of `Kind` in kernels/cpu/api.h.
_KINDS = (
    PiecewiseLinear,
    Heaviside,
    smooth.Tanh,
    smooth.Sigmoid,
    smooth.Softplus,
    smooth.Silu,
    smooth.Gelu,
    sampled.GeluTanh,
    sampled.Elu,
    sampled.Softsign,
)


@functools.lru_cache(64)
def _described(f: Function) -> tuple[Any, ...]:
    """The fields of `Function` in api.h."""
    hinges = np.array(f.hinges, np.float64) if isinstance(f, PiecewiseLinear) else None
    alpha, gain = (f.alpha, f.gain) if isinstance(f, sampled.Elu) else (0, 0)
    return _KINDS.index(type(f)), hinges, *map(float, ((*f.turns, 0)[0], alpha, gain))


@functools.lru_cache(4)
def scrambles(dimension: int, seed: int) -> Array:
    """Those of `EstimateJob` in api.h."""
    draws = Sobol(HOST, dimension, (seed,))
    both = [np.concatenate(x.scrambled(), axis=-1) for x in (draws, draws.for_a_focus())]
    return np.ascontiguousarray(np.stack(both).mT)


@functools.lru_cache(16)
def _rule(stopping: Stopping) -> tuple[Any, ...]:
    """The fields of `Stopping` in api.h."""
    level = (1 - stopping.coverage) / 2 if stopping.coverage else 0.0
    ends = level, level and NormalDist().inv_cdf(level)
    return stopping.tolerance, *ends, stopping.min_draws, stopping.max_draws, stopping.interval_only


def _wide(x: Array | None) -> Array:
    return None if x is None else x.astype(np.float64, copy=False)


def estimate(
    engine: CpuEngine,
    functions: Sequence[Function],
    layers: Sequence[Affine],
    remainders: Arrays,
    inputs: Gaussian,
    stopping: Stopping,
    seed: int,
) -> Arrays:
    """The results of the sampler, in the order of `result_shapes` and the dtype of the inputs."""
    weights = [(_wide(a), _wide(c)) for a, c in layers]
    for number, remainder in enumerate(remainders):
        whole = whole_layer(layers[number], remainder)
        weights[number] = whole[:-1], whole[-1]
    limits = np.finfo(inputs.mean.dtype)
    n, q = max(len(x) for x in inputs if x is not None), len(weights[-1][1])
    results = [np.empty((n, *shape)) for shape in result_shapes(q, stopping.coverage)]
    results[LOST][:] = 0  # a network loses no draws, so the kernel has no such result
    arguments = (
        [*map(_described, functions)],
        weights,
        tuple(map(_wide, inputs[:3])),
        scrambles(min(weights[0][0].shape), seed),
        _rule(stopping),
        (float(limits.eps), float(limits.max)),
        results[:LOST] + results[LOST + 1 :],
    )
    engine.launch("estimate", results[0].dtype, arguments)
    with np.errstate(over="ignore"):  # which the status reports
        return tuple([x.astype(limits.dtype, copy=False) for x in results])
