"""Sobol indices, from the samples of models/pick_freeze.py.

With c near the mean of y, Saltelli and others (2010), table 2 (b) and (f), give

    E (y(B) - c) (y(C_i) - y(A)) = S_i Var y    for the first-order index, and
    E (y(C_i) - y(A))^2 / 2 = T_i Var y         for the total index.

The same products of the control variate have known means, and take out most of the noise.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.ops import Array, Ops, Results
from ..._engines.tasks import Shapes
from ..models.base import Model, Outputs, PointSetup, Sample
from ..models.pick_freeze import PickFreeze
from ..sobol import REPLICATES
from ..stopping import Progress
from ..sums import Fit, ReplicateSums, controlled
from .base import Statistic

_NAMES = "first_order", "total_order", "first_order_error", "total_order_error"


def _products(changes: Array, at_b: Array, weights: Array) -> Array:
    """Return each replicate's sums for S and then for T, as (2, groups, n, q, replicates)."""
    weighted = changes * weights
    return np.stack([np.vecdot(weighted, at_b), 0.5 * np.vecdot(weighted, changes)])


@dataclass(frozen=True)
class SobolStatistic(Statistic):
    """Estimates the first-order and the total Sobol index of each of the `groups`.

    Its own sums are the `_products` of y and of g, with the axis of points first.
    """

    groups: int

    draws_output_errors = True
    first_round = 64  # With 16 draws a replicate, too many rare kinks were missed.

    def shapes(self, m: int, q: int) -> Shapes:
        return dict.fromkeys(_NAMES, (self.groups, q))

    def entries(self, m: int, q: int, max_draws: int) -> int:
        return 8 * REPLICATES * q * (self.groups + 2)

    def update(
        self, ops: Ops, own: Outputs | None, sample: Sample, setup: PointSetup, sums: ReplicateSums
    ) -> Outputs:
        at_b = np.s_[..., sample.y.shape[-1] // 2 :]
        weights = 2 * sample.weights[at_b]
        # We centre y on its mean less that of the control, whose own centre is 0. Otherwise the
        # products of the two would differ even if y equalled g.
        centre = (sums.shift + sums.mean_of(ops, sums.y - sums.g))[..., None, None]
        y = np.moveaxis(_products(sample.extra.y, sample.y[at_b] - centre, weights), 2, 0)
        g = np.moveaxis(_products(sample.extra.g, sample.g[at_b], weights), 2, 0)
        return Outputs(y + own.y, g + own.g) if own else Outputs(y, g)

    def _fit(self, ops: Ops, own: Outputs, progress: Progress) -> Fit:
        """Return both kinds of index with their sampling errors, each (n, 2, groups, q).

        An index is a ratio. Its error is that of the numerator less the index times the variance.
        """
        each = np.s_[:, None, None]
        sums = progress.sums
        known = progress.setup.state.control_shares
        variance = ops.nonzero(progress.fit.variance.value)[each]
        options = sums.weight[each], 1.0, progress.fit.coefficient_limit[each]
        guess = np.clip(controlled(ops, own.y, own.g, known, *options).value / variance, 0, 1)
        y = own.y - guess[..., None] * sums.squares_about(progress.fit.mean.value)[each]
        g = own.g - guess[..., None] * sums.gg[each]
        rest = controlled(
            ops, y, g, known - guess * progress.setup.control_variance[each], *options
        )
        error = np.maximum(rest.error, progress.variance_floor[each])
        return Fit(np.clip(guess + rest.value / variance, 0, 1), error / variance, guess)

    def status(self, ops: Ops, own: Outputs, progress: Progress) -> Array:
        allowed = np.maximum(
            2 * progress.std_rounding / ops.nonzero(progress.std), progress.tolerance
        )
        too_large = self._fit(ops, own, progress).error.max(axis=(1, 2)) > allowed
        return progress.status(ops, progress.fit.equal | ~too_large)

    def results(self, ops: Ops, own: Outputs, progress: Progress, model: Model) -> Results:
        """Return the indices: 0 for a group with no uncertainty, NaN for a constant output."""
        fit = self._fit(ops, own, progress)
        rounding = 2 * progress.std_rounding / ops.nonzero(progress.std)
        assert isinstance(model, PickFreeze)
        found = np.zeros((len(rounding), len(_NAMES), self.groups, rounding.shape[1]))
        found[:, :2, model.evaluated] = fit.value
        found[:, 2:, model.evaluated] = np.hypot(fit.error, rounding[:, None, None])
        found *= model.members.any(axis=1, keepdims=True)
        varies = progress.varied & (progress.std > 0) & np.isfinite(progress.std)
        found = np.where(varies[:, None, None], found, np.nan)
        return dict(zip(_NAMES, found.swapaxes(0, 1), strict=True))
