"""Importance sampling for a point that is slow to converge.

The error of such a point comes mostly from a rare event. We fit a Gaussian, the proposal, to the
draws from which the error arose. Later draws come from that proposal, and are weighted for it.
"""

from typing import NamedTuple

from .._core.ops import Array, Ops
from .._core.roots import ordered_eigenvectors
from .._core.trees import mapped
from .draws import LEADING, WeightedDraws
from .models.base import PointSetup, Sample
from .probes import Probes
from .sums import MomentFit, ReplicateSums

_NONFINITE = 1e-6  # An output that is more often not finite has no say in a proposal.
_STRETCH = 1.2  # Every variance of a proposal is multiplied by this.


class Proposal(NamedTuple):
    """The r leading coordinates of z are shift + axes @ (widths * x), for standard normal x.

    `shift` and `widths` are (n, r, 1), and `axes` is (n, r, r).
    """

    shift: Array
    axes: Array
    widths: Array

    def applied(self, ops: Ops, shared: WeightedDraws, shared_widths: Array) -> WeightedDraws:
        """Turn draws that all points share, with widths (1, k, 1), into each point's own."""
        xp = ops.xp
        n, r, _ = self.shift.shape
        before = shared.z[:, :r, :]
        stretch = self.widths / shared_widths[:, :r, :]
        moved = self.shift + ops.matmul(self.axes, stretch * before)
        ratio = xp.exp(0.5 * xp.sum(before * before - moved * moved, axis=1, keepdims=True))
        ratio = ratio * xp.prod(stretch, axis=1, keepdims=True)
        others = xp.broadcast_to(shared.z[:, r:, :], (n, shared.z.shape[1] - r, moved.shape[2]))
        weights = shared.weights * xp.reshape(ratio, (n, *shared.weights.shape[1:]))
        return WeightedDraws(xp.concat([moved, others], axis=1), weights)

    def reaching(self, ops: Ops, probes: Probes, shared_widths: Array) -> Probes:
        """Return the probes with the mean and the variance that these draws have along them."""
        xp = ops.xp
        before = shared_widths[:, : self.shift.shape[1], :] * probes.leading
        after = self.widths * ops.matmul(self.axes.mT, probes.leading)
        variance = probes.variance + xp.sum(after * after - before * before, axis=1, keepdims=True)
        return probes._replace(mean=ops.matmul(self.shift.mT, probes.leading), variance=variance)


def error_moments(
    ops: Ops, sample: Sample, setup: PointSetup, sums: ReplicateSums, fit: MomentFit
) -> Array:
    """Sum the products of z's leading coordinates and its row of ones, as (n, r + 1, r + 1).

    Each draw counts by how far it moves the least certain of the means and the stds.
    """
    xp = ops.xp
    mean, variance = mapped(lambda x: x[..., None, None], (fit.mean, fit.variance))
    y = sample.y - (sums.shift[..., None, None] + mean.value)
    scale = ops.nonzero(variance.value)
    on_mean = (y - mean.coefficient * sample.g) * (mean.error / scale)
    control_square = sample.g * sample.g - setup.control_variance[..., None, None]
    square = y * y - variance.value - variance.coefficient * control_square
    on_std = square / scale * (0.25 * variance.error / scale)
    wanted = (sums.mean_of(ops, sums.nonfinite_weight) < _NONFINITE)[..., None, None]
    influence = xp.sqrt(xp.sum(xp.where(wanted, on_mean**2 + on_std**2, 0.0), axis=1))
    influence = xp.reshape(influence * sample.weights[:, 0, ...], (y.shape[0], -1))
    z = sample.z[:, : min(LEADING, sample.z.shape[1] - 1), :]
    z = xp.concat([z, sample.z[:, -1:, :]], axis=1)
    return ops.matmul(influence[:, None, :] * z, z.mT)


def fitted(ops: Ops, moments: Array) -> Proposal:
    """Return the proposal for the sum of `error_moments` over some draws.

    Second moments about 0 make it wider where it has moved, and it is nowhere narrower than the
    input. So no weight is large, and no other event is lost from view.
    """
    moments = moments[:, :-1, :] / moments[:, -1:, -1:]
    moments = ops.xp.where(ops.xp.isfinite(moments), moments, 0.0)
    variances, axes = ordered_eigenvectors(ops, moments[..., :-1])
    widths = ops.xp.sqrt(_STRETCH * ops.at_least(variances, 1.0))
    return Proposal(moments[..., -1:], axes, widths[..., None])
