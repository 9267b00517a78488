"""Why a point has stopped drawing, and the warning for points that fall short."""

from enum import IntEnum

import numpy as np

from .._core.ops import Array


class Status(IntEnum):
    """Why a point has stopped drawing, or why it goes on.

    A point that is SEARCHING or SLOW draws more, and keeps that status if the draws run out.
    `explained` says what the others mean. kernels/cpu/sampler/rounds.h uses the same numbers.
    """

    NOT_FINITE = 0
    CONVERGED = 1
    OVERFLOWED = 2
    ROUNDED = 3
    UNDEFINED = 4
    SEARCHING = 5
    SLOW = 6
    UNRESOLVED = 7
    UNDERFLOWED = 8


def underflowing(variance: Array) -> Array:
    """Flag each point that has a variance in float64 above 0 and too small for float32."""
    return ((variance > 0) & (variance < np.finfo(np.float32).tiny)).any(axis=-1)


def overflowing(variance: Array) -> Array:
    """Flag each point that has a variance in float64 too large for float32."""
    return (variance > np.finfo(np.float32).max).any(axis=-1)


class NotConverged(RuntimeWarning):
    """Some points have no result within the tolerance. `causes` has a text for each status."""

    causes: dict[Status, str]


def explained(
    status: Array, nonfinite: Array, tolerance: float, max_draws: int
) -> dict[Status, str]:
    """Return what to say of the points that have each status, for those that occur."""
    nonfinite = nonfinite[status == Status.UNDEFINED]
    least = f"{nonfinite.min(initial=1):.2g}"
    most = f"{nonfinite.max(initial=0):.2g}"
    causes = {
        Status.SLOW: f"reached {max_draws=} before their errors were within {tolerance=:g}. They "
        "have converged=False, and state their errors like the others",
        Status.SEARCHING: f"reached {max_draws=} with an output that was the same in every draw. "
        f"It counts as constant only after 16 / tolerance = {16 / tolerance:.0f} draws, so they "
        "have converged=False, and may have missed a rare event",
        Status.UNDEFINED: "have draws at which the function gives NaN or infinity, with a "
        f"probability of {least if least == most else f'{least} to {most}'}. Their results are NaN "
        "for each such output",
        Status.ROUNDED: "have a spread that is near the rounding of the function or of its "
        "inputs, as happens in float32. They have converged=False: compute in float64, or take "
        "off a large offset",
        Status.OVERFLOWED: "have a variance that overflows. They have converged=False",
        Status.UNDERFLOWED: "have a variance that underflows in float32, so it is 0 or has few "
        "digits. They have converged=False: compute in float64, or in a smaller unit of the output",
        Status.UNRESOLVED: "have an output that is constant to within rounding, so its indices are "
        "not known. They have converged=False, and state their errors",
    }
    return {cause: text for cause, text in causes.items() if (status == cause).any()}
