"""A function and its limits as one model, whose only output says whether a draw is a hit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops
from ..._core.trees import mapped
from ..draws import Widths
from ..inputs import ReducedInputs
from ..marginals import Marginals
from ..models.base import HostFunction, Model, Outputs, PointSetup, with_ones
from ..models.function import values_at
from .mixture import GaussianMixture


class Limits(NamedTuple):
    """The limits of each point's outputs, each (n, q). An infinite one means none."""

    lower: Array
    upper: Array

    def margin(self, y: Array, scale: Array) -> Array:
        """Return how far outputs y, (n, q, draws), are beyond their limits at the worst.

        It is in units of `scale`, (n, q), and is positive only outside. It is NaN if an output with
        a limit is, unless another output is outside.
        """
        parts = []
        for limit, sign in ((self.lower, -1.0), (self.upper, 1.0)):
            is_set = np.isfinite(limit)
            outputs = np.flatnonzero(is_set.any(axis=0))
            beyond = (y[:, outputs] - limit[:, outputs, None]) * (sign / scale[:, outputs, None])
            if not is_set[:, outputs].all():
                beyond = np.where(is_set[:, outputs, None], beyond, -np.inf)
            parts.append(beyond)
        beyond = np.hstack(parts)
        worst = beyond.max(axis=1, initial=-np.inf)
        if np.isnan(worst).any():
            known = np.fmax.reduce(beyond, axis=1)
            worst = np.where(known > 0, known, worst)
        return worst


class LimitState(NamedTuple):
    """What is known of each point.

    Attributes:
        scale: (n, q). About the std of each output, so that their margins can be compared.
        flipped: (n,). Whether inside is the rarer side.
        rounding: (n,). How many stds the function's rounding may move the limits.
    """

    inputs: ReducedInputs
    limits: Limits
    scale: Array
    flipped: Array
    rounding: Array

    def oriented(self, y: Array) -> Array:
        """Return the margin of outputs y, with the sign that makes it positive at a hit."""
        margin = self.limits.margin(y, self.scale)
        if not self.flipped.any():
            return margin
        # An output on its limit is inside.
        inside = np.where(margin == 0, np.finfo(float).tiny, -margin)
        return np.where(self.flipped[:, None], inside, margin)


@dataclass(frozen=True)
class LimitModel(Model):
    """Its output is 1 at a hit and 0 elsewhere, with no control variate.

    `search_budget` is the most evaluations that the searches may spend on one point.
    """

    f: HostFunction
    marginals: Marginals
    search_budget: int

    may_be_nonfinite = True

    @property
    def widths(self) -> Widths:
        """The draws are standard, since the mixture does any widening."""
        return (1.0,) * self.marginals.k

    def values(self, ops: Ops, inputs: ReducedInputs, z: Array) -> Array:
        """Return the function's outputs, (n, q, draws), for z with its row of ones."""
        return values_at(ops, self.f, inputs, self.marginals.values(ops, z))

    def prepare(self, state: LimitState, proposal: GaussianMixture, spent: Array) -> PointSetup:
        zeros = np.zeros((len(spent), 1))
        return PointSetup(
            state,
            finite=np.ones(len(spent), bool),
            centre=zeros,
            slope_direction=None,
            control_variance=zeros,
            equal_within=zeros,
            provably_constant=zeros > 0,
            has_step=zeros[:, 0] > 0,
            probes=None,
            proposal=proposal,
            spent=spent,
        )

    def outputs(self, ops: Ops, state: LimitState, z: Array) -> Outputs:
        margin = state.oriented(self.values(ops, state.inputs, z))[:, None]
        return Outputs(np.heaviside(margin, 0.0), np.zeros(margin.shape))

    def control_cov(self, ops: Ops, state: LimitState) -> Array:
        return np.zeros((len(state.flipped), 1, 1))


class Margin(NamedTuple):
    """The margin as a search calls it. It adds its evaluations to `spent`, (n,), in place."""

    ops: Ops
    model: LimitModel
    state: LimitState
    spent: Array

    def __call__(self, points: Array, z: Array) -> Array:
        """Return the margins of some points at z, (points or 1, k, count), as (points, count).

        A point that has used up its budget gets NaN, which ends any search.
        """
        count = z.shape[-1]
        margins = np.full((len(points), count), np.nan)
        allowed = self.spent[points] + count <= self.model.search_budget
        if allowed.any():
            self.spent[points[allowed]] += count
            state = mapped(lambda x: x[points[allowed]], self.state)
            z = with_ones(z if len(z) == 1 or allowed.all() else z[allowed])
            margins[allowed] = state.oriented(self.model.values(self.ops, state.inputs, z))
        return margins
