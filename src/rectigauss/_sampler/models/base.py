"""What a model supplies: its outputs y at the draws, each beside a control variate g.

The control variate is a simple stand-in for the model. Its mean is 0 and its covariance is known,
so only the difference between y and g is left to chance.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._core.ops import Array, Ops
from ..._core.trees import Tree, mapped
from ..draws import WeightedDraws, Widths
from ..probes import Probes
from .rounding import Rounding


class PointSetup(NamedTuple):
    """What a model knows of each point before the first draw.

    Attributes:
        state: The model's own arrays, in any nested tuples, with a row for each point.
        finite: (n,). A point that is not finite draws nothing, and its results are NaN.
        centre: (n, q). The model's outputs are this plus y.
        slope_direction: (n, q, k). The control's Jacobian, with rows of length 1.
        control_variance: (n, q).
        equal_within: (n, q). Draws that differ by less count as equal.
        provably_constant: (n, q). Whether equal draws may be believed at once.
        has_step: (n,). Whether a step of a network is within reach. No control stands for that.
        probes: See probes.py. They are None if no statistic needs the floors of floors.py.
        rounding: The rounding inside a function, or None for a network.
        proposal: Where the draws come from, or None for the model's own `widths`. It has the
            method `applied` of the `Proposal` in importance.py.
        spent: (n,). Evaluations outside the loop that count as draws, in NumPy. Or None.
    """

    state: Any
    finite: Array
    centre: Array
    slope_direction: Array
    control_variance: Array
    equal_within: Array
    provably_constant: Array
    has_step: Array
    probes: Probes | None
    rounding: Rounding | None = None
    proposal: Any = None
    spent: Array = None


class Outputs(NamedTuple):
    """The outputs and their control variates, each (n, q, draws)."""

    y: Array
    g: Array


class Sample(NamedTuple):
    """Some draws of each replicate, and what the model gave for them.

    Attributes:
        z, weights, order: As in `WeightedDraws`.
        y: (n, q, replicates, count).
        g: The same shape.
        extra: Whatever else a model gives for one statistic: see pick_freeze.py and regression.py.
        nonfinite_weights: Like y, with the weight of each value that was not finite. Or None.
    """

    z: Array
    weights: Array
    order: Array
    y: Array
    g: Array
    extra: Any = None
    nonfinite_weights: Array | None = None


class Model(ABC):
    """The interface of a model.

    A subclass also has a method `prepare`, which makes the `PointSetup`. The methods here take the
    `state` of that setup.

    Attributes:
        max_entries: The loop limits the draws of one sample so that no array is larger than this.
        evaluations: How often the model is evaluated for one draw.
        may_be_nonfinite: Whether an output can be NaN or infinite at a finite point's draws.
    """

    max_entries = 2**19
    evaluations = 1
    may_be_nonfinite = False

    @property
    @abstractmethod
    def widths(self) -> Widths:
        """How wide to draw each axis of z."""

    @property
    def tail_widths(self) -> Widths:
        """The `tail_widths` of `Draws`."""
        return ()

    @abstractmethod
    def outputs(self, ops: Ops, state: Any, z: Array) -> Outputs:
        """Evaluate the model and its control at z, which is laid out as in `WeightedDraws`."""

    @abstractmethod
    def control_cov(self, ops: Ops, state: Any) -> Array:
        """Return the exact covariance of the control variates, (n, q, q)."""

    def sample(self, ops: Ops, state: Any, draws: WeightedDraws) -> Sample:
        y, g = self.outputs(ops, state, draws.z)
        shape = *y.shape[:2], *draws.weights.shape[2:]
        return Sample(*draws, ops.xp.reshape(y, shape), ops.xp.reshape(g, shape))


class HostFunction(Protocol):
    """A function from rows (N, m) to (N, q) in NumPy. `row_index` says whose draw each row is.

    Attributes:
        epsilon: That of the narrowest dtype that the function is known to use.
        trusted: Whether it cannot round more than that, since it gives integers or is a network.
    """

    inputs: int
    outputs: int
    epsilon: float
    trusted: bool

    def __call__(self, rows: Array, row_index: Array | None) -> Array: ...


def with_ones(u: Array) -> Array:
    """Append the row of ones to components (n, k, draws) in NumPy."""
    return np.hstack([u, np.ones_like(u[:, :1])])


def rows_at_once(width: int) -> int:
    """Return how many rows of this width to give a function in one call."""
    return max(1, min(2**15, 2**21 // width))


def in_tiles(
    ops: Ops, function: Callable[[Any, Array], Tree], state: Any, z: Array, n: int, size: int
) -> Tree:
    """Return `function(state, z)` for n points, computed on at most `size` draws at a time."""
    count = z.shape[-1]
    draws = count if count <= size else 1 << size.bit_length() - 1
    points = max(1, size // draws)

    def joined(parts: list[Tree], axis: int) -> Tree:
        return mapped(lambda *x: ops.xp.concat(x, axis=axis), *parts) if parts[1:] else parts[0]

    def of_points(first: int) -> Tree:
        select = operator.itemgetter((slice(first, min(n, first + points)), ...))
        own_state = mapped(select, state)
        own_z = z if z.shape[0] == 1 else select(z)
        tiles = (own_z[..., start : min(count, start + draws)] for start in range(0, count, draws))
        return joined([function(own_state, tile) for tile in tiles], -1)

    return joined([of_points(first) for first in range(0, n, points)], 0)
