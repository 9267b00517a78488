"""Finds out whether a function that returns float64 has rounded to float32 inside.

Such a function is a staircase, and so is a threshold, a tree or a display. What tells them apart is
the size of the steps. Only those as fine as float32's count as rounding. Coarser ones are a part of
the function, and are sampled like any other part.
"""

import math
from collections.abc import Callable

from ..._core.exact.validity import EPSILON
from ..._core.ops import Array, Ops

# Moves of z, each four times the last. The least change along them is at most four steps.
LADDER = tuple(sign * 4.0**power for power in range(-8, 3) for sign in (1, -1))
_STEPS_A_RUNG = 4
# Below this ratio of an input to its std, rounding the input adds under 1e-6 to a variance.
_LEAST_RATIO = 2.0**15
# Moves of an input, over its size. The first two stay within a quarter of float32's spacing, and
# the last two are sure to reach another float32.
_MOVES = (0.0, EPSILON / 8, -EPSILON / 8, 2 * EPSILON, -2 * EPSILON)


def least_change(ops: Ops, changes: Array) -> Array:
    """Return the smallest change along the last axis that is not 0, or infinity if none is."""
    return ops.xp.min(ops.xp.where(changes > 0, changes, math.inf), axis=-1)


def is_fine(step: Array, size: Array) -> Array:
    """Return whether the least change of an output of this size is like float32's own steps."""
    return step <= _STEPS_A_RUNG * EPSILON * size


def rounded_inputs(
    ops: Ops, f: Callable[[Array, Array], Array], mean: Array, ratio: Array, shape: tuple[int, int]
) -> Array:
    """Return, for each point and output, the largest `ratio` of an input that the output rounds.

    `mean` and `ratio`, which is |mean| / std, are (n, m), and the result has the `shape` (n, q). An
    output rounds an input if it ignores a small move to one side, and follows a larger one to both.
    `f` takes rows, and the number of each one's point.
    """
    xp = ops.xp
    found = xp.zeros(shape)
    points, inputs = xp.nonzero(ratio > _LEAST_RATIO)
    size = max(1, 2**21 // (len(_MOVES) * max(mean.shape[1], shape[1], 2**8)))
    for start in range(0, len(points), size):
        point = points[start : start + size]
        moved = inputs[start : start + size]
        rows = xp.repeat(mean[point, None], len(_MOVES), axis=1)
        rows[xp.arange(len(point)), :, moved] *= 1 + xp.asarray(_MOVES)
        y = f(rows.reshape(-1, mean.shape[1]), xp.repeat(point, len(_MOVES)))
        y = y.reshape(len(point), len(_MOVES), -1)
        changes = xp.abs(y[:, 1:] - y[:, :1])
        rounds = xp.any(changes[:, :2] == 0, axis=1) & xp.all(changes[:, 2:] > 0, axis=1)
        xp.maximum.at(found, point, rounds * ratio[point, moved][:, None])
    return found
