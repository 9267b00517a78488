"""A function evaluated as the pick-freeze method needs it for Sobol indices, in NumPy.

A draw is two independent values of the components, A and B, so z has twice their number of axes.
C_i is A with component i taken from B. The sample holds A and then B as draws of their own,
each with half of the weight. Its `changes` hold y(C_i) - y(A), as (k, n, q, replicates, count).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops
from ..draws import WeightedDraws, Widths, even_widths
from ..inputs import Inputs
from .base import Outputs, PointSetup, Sample
from .function import FunctionModel, FunctionState


class PickFreezeState(NamedTuple):
    """`control_shares` is (n, 2, k, q): the control's variance times its two kinds of index."""

    function: FunctionState
    control_shares: Array


@dataclass(frozen=True)
class PickFreeze(FunctionModel):
    with_ridge: bool = False

    @property
    def widths(self) -> Widths:
        return even_widths(2 * self.marginals.unbounded)

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.marginals.k + 2

    def prepare(self, ops: Ops, inputs: Inputs) -> PointSetup:
        setup = super().prepare(ops, inputs)
        shares = self.control.variance_shares(setup.state.coefficients)
        return setup._replace(state=PickFreezeState(setup.state, shares))

    def sample(self, ops: Ops, state: PickFreezeState, draws: WeightedDraws) -> Sample:
        k = self.marginals.k
        at_a = self.marginals.values(ops, draws.z[:, [*range(k), -1]])[:, :, None]
        at_b = self.marginals.values(ops, draws.z[:, k:])[:, :, None]
        size = max(1, self.max_entries // at_a.size)
        parts = []
        for first in range(-2, k, size):  # -2 stands for A, and -1 for B.
            picked = np.arange(first, min(k, first + size))[:, None]
            from_b = (picked == -1) | (picked == np.arange(k + 1)[:, None, None])
            u = np.where(from_b, at_b, at_a).reshape(len(at_a), k + 1, -1)
            parts.append(self.at_components(ops, state.function, u))
        shape = *parts[0].y.shape[:2], k + 2, *draws.weights.shape[2:]
        y, g = (np.moveaxis(np.dstack(x).reshape(shape), 2, 0) for x in zip(*parts, strict=True))
        # The loop counts the values at A and B that are not finite, and judges their probability.
        changes = Outputs(np.nan_to_num(y[2:] - y[0], False, 0, 0, 0), g[2:] - g[0])
        weights = np.concatenate([draws.weights / 2] * 2, axis=-1)
        y, g = (np.concatenate(x[:2], axis=-1) for x in (y, g))
        return Sample(draws.z, weights, draws.order, y, g, changes)
