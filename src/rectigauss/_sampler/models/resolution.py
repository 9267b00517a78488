"""Finds out how much a function rounds, even if it returns float64 from float32 inside.

Such a function is a staircase, and so is a threshold, a tree or a display. What tells them apart is
the size of the steps. Only those as fine as float32's count as rounding. Coarser ones are a part of
the function, and are sampled like any other part.
"""

from collections.abc import Callable

import numpy as np

from ..._core.exact.validity import DOUBLE_EPSILON, EPSILON
from ..._core.ops import Array
from ..inputs import ReducedInputs
from .base import HostFunction, rows_at_once
from .rounding import Rounding

# These moves of u are tiny. They change a function in float64, and leave one unchanged whose
# float32 rounding matters.
NUDGES = (0.0, 2.0**-18, -(2.0**-18))
# Each of these moves is four times the last. So the least change of an output along them is at most
# four steps of its staircase.
_LADDER = (0.0, *(sign * 4.0**power for power in range(-8, 3) for sign in (1, -1)))
# Below this ratio of an input to its std, rounding the input adds under 1e-6 to a variance.
_LEAST_RATIO = 2.0**15
# These are relative moves of an input. After the 0, two stay within a quarter of float32's spacing,
# and two are sure to reach another float32.
_MOVES = EPSILON * np.array([0, 1 / 8, -1 / 8, 2, -2])


def along_diagonal(k: int, moves: tuple[float, ...]) -> Array:
    """Return u, (k, moves), for moves along a direction in which every component has a part."""
    return (np.arange(k)[:, None] + 2.0) ** -0.5 * moves


def measured_rounding(
    f: HostFunction, inputs: ReducedInputs, y: Array, along: Callable[[tuple[float, ...]], Array]
) -> Rounding:
    """Size the rounding, from the outputs y at the `NUDGES` and then on the control's stencil.

    `along` evaluates the function for more moves of `along_diagonal`.
    """
    size = np.min(np.abs(y), axis=-1, where=np.isfinite(y), initial=np.inf)
    size[size == np.inf] = 0.0
    ratios = np.where(inputs.std > 0, np.abs(inputs.mean) / inputs.std, 0.0)
    ratio = ratios.max(axis=-1, keepdims=True)
    relative = np.full(size.shape, f.epsilon)
    of_inputs = relative * ratio
    if not f.trusted and f.epsilon < EPSILON:
        step = _least_step(np.abs(y[..., 1:] - y[..., :1]), size, along)
        fine = step <= 4 * EPSILON * size
        # An output that never changes may be a constant, or may have lost all to rounding.
        relative[fine | (step == np.inf)] = EPSILON
        rounded_ratio = np.where(fine, ratio, _rounded_inputs(f, inputs, ratios))
        of_inputs = np.maximum(of_inputs, EPSILON * rounded_ratio)
    # The std of a rounding error is about a quarter of the spacing.
    quarter = 0.25 * (inputs.std > 0).any(axis=-1, keepdims=True)
    return Rounding(quarter * relative, np.zeros_like(size), quarter * of_inputs, size)


def _least_step(changes: Array, size: Array, along: Callable[[tuple[float, ...]], Array]) -> Array:
    """Return the least change of each output that ignores both nudges, and NaN for any other."""
    reach = changes.max(axis=-1)
    # Unless an output moves by enough, float64 would lose the nudges too.
    visible = NUDGES[1] * reach > 16 * DOUBLE_EPSILON * size
    stepped = (changes[..., :2] == 0).all(axis=-1) & (visible | (reach == 0))
    if not stepped.any():
        return np.full(size.shape, np.nan)
    y = along(_LADDER)
    changes = np.dstack([changes, np.abs(y[..., 1:] - y[..., :1])])
    return np.where(stepped, changes.min(axis=-1, where=changes > 0, initial=np.inf), np.nan)


def _rounded_inputs(f: HostFunction, inputs: ReducedInputs, ratios: Array) -> Array:
    """Return, for each point and output, the largest |mean| / std of an input that it rounds.

    An output rounds an input if it ignores a small move to one side, and follows a larger one to
    both sides.
    """
    found = np.zeros((len(ratios), f.outputs))
    candidates = np.argwhere(ratios > _LEAST_RATIO)
    size = max(1, rows_at_once(max(f.inputs, f.outputs)) // len(_MOVES))
    for start in range(0, len(candidates), size):
        point, moved = candidates[start : start + size].T
        rows = inputs.mean[point, None].repeat(len(_MOVES), axis=1)
        rows[np.arange(len(point)), :, moved] *= 1 + _MOVES
        row_index = (
            None if inputs.row_index is None else inputs.row_index[point].repeat(len(_MOVES))
        )
        y = f(rows.reshape(-1, f.inputs), row_index).reshape(len(point), len(_MOVES), -1)
        changes = np.abs(y[:, 1:] - y[:, :1])
        rounds = (changes[:, :2] == 0).any(axis=1) & (changes[:, 2:] > 0).all(axis=1)
        np.maximum.at(found, point, rounds * ratios[point, moved][:, None])
    return found
