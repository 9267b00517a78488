"""Interval bounds on a network's outputs, which can show that one of them is constant."""

from collections.abc import Sequence

from ..._core.activations.base import Function
from ..._core.activations.heaviside import Heaviside
from ..._core.exact.layer import Affine
from ..._core.ops import Array, Arrays, Ops

_REACH = 6.0  # standard deviations


def output_bounds(
    ops: Ops, functions: Sequence[Function], layers: Sequence[Affine], centres: Arrays, sd: Array
) -> Arrays:
    """Half the width of each output's range, (n, q), and whether any step can flip, (n,).

    Each unit of the first layer moves by up to six times its `sd`, (n, p, 1).
    """
    xp, middle, radius = ops.xp, 0.0 * sd, _REACH * sd
    flips = xp.zeros_like(sd[:, 0, 0], dtype=xp.bool)
    for f, centre, (weights, _) in zip(functions, centres, layers[1:], strict=True):
        low, high = middle - radius, middle + radius
        turns = (ops.clip(turn - centre, low, high) for turn in f.turns)
        changes = f.change(ops, centre, xp.concat([low, high, *turns], axis=-1))
        low, high = (extreme(changes, axis=-1, keepdims=True) for extreme in (xp.min, xp.max))
        if isinstance(f, Heaviside):
            flips = flips | xp.any(high > low, axis=(1, 2))
        middle = ops.matmul(weights.mT, 0.5 * (high + low))
        radius = ops.matmul(xp.abs(weights.mT), 0.5 * (high - low))
    return radius[..., 0], flips
