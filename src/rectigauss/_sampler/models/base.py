"""What the sampler integrates: outputs y at draws of z, each beside a control g of known moments.

Arrays have the n points first and any draws last. There are q outputs, and z has k dimensions.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._core.ops import Array, Arrays, Ops
from ..._core.trees import mapped
from ..draws import RUNS
from .rounding import Noise


class Known(NamedTuple):
    """What is known of each point apart from its present draws."""

    finite: Array  # (n,). Any other point draws nothing, and its results are NaN
    forward: Array  # (n, q): the outputs at z = 0, from which y deviates
    linear: Array  # (n, q, k): the control's Jacobian, with rows of length 1
    control_variance: Array  # (n, q)
    rounding: Array  # (n, q): draws that differ by less are equal
    constant: Array  # (n, q): whether equal draws may be believed at once
    varied: Array  # (n, q): whether earlier draws differed, so that equal ones are never believed
    flips: Array  # (n,): whether a step is within reach, which the control cannot stand for
    noise: Noise | None = None


class Integrand(ABC):
    """`state` is a tree of arrays with a row for each point, which its own `prepare` has made."""

    entries = 2**19  # of the draws, or of the outputs at those draws, to hand over at once
    partial = False  # whether an output may be NaN or infinite at some draws

    def piece_size(self, width: int, room: int = 0) -> int:
        """The draws of each run to hand over at once, at so many entries each: a power of 2."""
        return 1 << max(0, (max(self.entries, room) // RUNS // width).bit_length() - 1)

    @abstractmethod
    def outputs(self, ops: Ops, state: Any, z: Array) -> Arrays:
        """y and g, each (n, q, draws). z is (n or 1, k + 1, draws), with ones in its last row."""

    @abstractmethod
    def control_cov(self, ops: Ops, state: Any) -> Array:
        """(n, q, q). The control's mean is 0."""


def in_tiles(
    ops: Ops, function: Callable[[Any, Array], Arrays], state: Any, z: Array, n: int, room: int
) -> Arrays:
    """`function(state, z)` for n points, on at most `room` draws at a time."""
    count = z.shape[-1]
    draws = count if count <= room else 1 << room.bit_length() - 1
    points = max(1, room // draws)

    def joined(parts: list[Arrays], axis: int) -> Arrays:
        return mapped(lambda *x: ops.xp.concat(x, axis=axis), *parts) if parts[1:] else parts[0]

    def row(first: int) -> Arrays:
        part = operator.itemgetter((slice(first, min(n, first + points)), ...))
        few, own = mapped(part, state), z if z.shape[0] == 1 else part(z)
        pieces = (own[..., start : min(count, start + draws)] for start in range(0, count, draws))
        return joined([function(few, piece) for piece in pieces], -1)

    return joined([row(first) for first in range(0, n, points)], 0)
