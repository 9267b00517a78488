"""A function evaluated as the pick-freeze method needs it for Sobol indices, in NumPy.

A draw is two independent values of the components, A and B, so z has twice their number of axes.
C_i is A with the components of group i taken from B. The sample holds A and then B as draws of
their own, each with half of the weight. Its `extra` holds y(C_i) - y(A) and the same for g, each as
(groups, n, q, replicates, count). Only the groups that have a component are evaluated.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops
from ..draws import WeightedDraws, Widths, even_widths
from ..inputs import ReducedInputs
from .base import Outputs, PointSetup, Sample
from .function import FunctionModel, FunctionState


class PickFreezeState(NamedTuple):
    """The state of the function, and the exact Sobol variances of its control variate.

    `control_shares` is (n, 2, groups, q), with the first-order parts and then the total ones.
    """

    function: FunctionState
    control_shares: Array


@dataclass(frozen=True, eq=False)
class PickFreeze(FunctionModel):
    """The model for Sobol indices. `members` flags each group's components, (groups, k)."""

    with_ridge: bool = False
    members: Array = None

    @functools.cached_property
    def evaluated(self) -> Array:
        """The groups that have a component. The arrays need at least one."""
        found = np.flatnonzero(self.members.any(axis=1))
        return found if len(found) else np.zeros(1, int)

    @functools.cached_property
    def widths(self) -> Widths:
        return even_widths(2 * self.marginals.each)

    @functools.cached_property
    def tail_widths(self) -> Widths:
        return tuple(x.tail_width for x in 2 * self.marginals.each)

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return len(self.evaluated) + 2

    def prepare(self, ops: Ops, inputs: ReducedInputs) -> PointSetup:
        setup = super().prepare(ops, inputs)
        members = self.members[self.evaluated]
        shares = self.control.variance_shares(setup.state.coefficients, members)
        return setup._replace(state=PickFreezeState(setup.state, shares))

    def sample(self, ops: Ops, state: PickFreezeState, draws: WeightedDraws) -> Sample:
        k = self.marginals.k
        at_a = self.marginals.values(ops, draws.z[:, [*range(k), -1]])[:, :, None]
        at_b = self.marginals.values(ops, draws.z[:, k:])[:, :, None]
        size = max(1, self.max_entries // at_a.size)
        # The second axis runs over A, B and then each C_i.
        from_b = np.zeros((k + 1, self.evaluations, 1), bool)
        from_b[:, 1] = True
        from_b[:k, 2:, 0] = self.members[self.evaluated].T
        parts = []
        for first in range(0, self.evaluations, size):
            u = np.where(from_b[:, first : first + size], at_b, at_a).reshape(len(at_a), k + 1, -1)
            parts.append(self.at_components(ops, state.function, u))
        shape = *parts[0].y.shape[:2], self.evaluations, *draws.weights.shape[2:]
        y, g = (np.moveaxis(np.dstack(x).reshape(shape), 2, 0) for x in zip(*parts, strict=True))
        # We clear the changes that are not finite. The loop still counts such values at A and B,
        # and judges their probability.
        changes = Outputs(np.nan_to_num(y[2:] - y[0], False, 0, 0, 0), g[2:] - g[0])
        weights = np.concatenate([draws.weights / 2] * 2, axis=-1)
        y, g = (np.concatenate(x[:2], axis=-1) for x in (y, g))
        return Sample(draws.z, weights, draws.order, y, g, changes)
