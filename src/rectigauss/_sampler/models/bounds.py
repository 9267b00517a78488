"""Interval bounds on a network's outputs, which can show that one of them is constant."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._core.activations.base import Function
from ..._core.activations.heaviside import Heaviside
from ..._core.ops import Affine, Array, Arrays, Ops

REACH = 6.0  # The sampler answers for what a network does within this many standard deviations.


class Bounds(NamedTuple):
    """Half the width of each output's range, (n, q), and whether any step can flip, (n,)."""

    radius: Array
    has_step: Array


def output_bounds(
    ops: Ops, functions: Sequence[Function], layers: Sequence[Affine], centres: Arrays, std: Array
) -> Bounds:
    """Bound the outputs while each first-layer unit moves by `REACH` times its `std`, (n, p, 1)."""
    xp = ops.xp
    middle = 0.0 * std
    radius = REACH * std
    has_step = xp.zeros_like(std[:, 0, 0], dtype=xp.bool)
    for f, centre, (weights, _) in zip(functions, centres, layers[1:], strict=True):
        ends = middle - radius, middle + radius
        extrema = (ops.clip(extremum - centre, *ends) for extremum in f.extrema)
        changes = f.change(ops, centre, xp.concat([*ends, *extrema], axis=-1))
        low = xp.min(changes, axis=-1, keepdims=True)
        high = xp.max(changes, axis=-1, keepdims=True)
        if isinstance(f, Heaviside):
            has_step = has_step | xp.any(high > low, axis=(1, 2))
        middle = ops.matmul(weights.mT, 0.5 * (high + low))
        radius = ops.matmul(xp.abs(weights.mT), 0.5 * (high - low))
    return Bounds(radius[..., 0], has_step)
