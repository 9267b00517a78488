"""Importance sampling for a point that is slow to converge.

The error of such a point comes mostly from a rare event. We fit a Gaussian, the proposal, to the
draws from which the error arose. Later draws come from that proposal, and are weighted for it.
"""

from typing import NamedTuple

from .._core.ops import Array, Ops
from .._core.roots import ordered_eigenvectors
from .._core.trees import mapped
from .draws import LEADING, WeightedDraws
from .models.base import Sample
from .probes import Probes
from .stopping import Progress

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
        return WeightedDraws(xp.concat([moved, others], axis=1), weights, shared.order)

    def reaching(self, ops: Ops, probes: Probes, shared_widths: Array) -> Probes:
        """Return the probes with the mean and the variance that these draws have along them."""
        xp = ops.xp
        before = shared_widths[:, : self.shift.shape[1], :] * probes.leading
        after = self.widths * ops.matmul(self.axes.mT, probes.leading)
        variance = probes.variance + xp.sum(after * after - before * before, axis=1, keepdims=True)
        return probes._replace(mean=ops.matmul(self.shift.mT, probes.leading), variance=variance)


def _influence(ops: Ops, sample: Sample, progress: Progress) -> Array:
    """Return how far each draw moves the least certain of the means and the stds, (n, draws)."""
    xp = ops.xp
    each = ..., None, None
    mean, variance = mapped(lambda x: x[each], (progress.fit.mean, progress.fit.variance))
    y = sample.y - (progress.sums.shift[each] + mean.value)
    scale = ops.nonzero(variance.value)
    on_mean = (y - mean.coefficient * sample.g) * (mean.error / scale)
    control_square = sample.g * sample.g - progress.setup.control_variance[each]
    on_variance = (y * y - variance.value - variance.coefficient * control_square) / scale
    squares = on_mean**2 + (on_variance * (0.25 * variance.error / scale)) ** 2
    squares = xp.sum(xp.where(progress.often_nonfinite[each], 0.0, squares), axis=1)
    return xp.reshape(xp.sqrt(squares) * sample.weights[:, 0, ...], (y.shape[0], -1))


def fitted(ops: Ops, sample: Sample, progress: Progress, shared_widths: Array) -> Proposal:
    """Return each point's proposal, from the moments of its draws, weighted by their influence.

    We take the second moments about 0, so a proposal is wider along the direction in which it has
    moved. It is nowhere narrower than the input. No importance weight is then large, and other rare
    events are still drawn. If a few draws hold all the influence, their moments are mostly noise,
    and the proposal stays near the `shared_widths`.
    """
    xp = ops.xp
    r = min(LEADING, sample.z.shape[1] - 1)
    z = xp.concat([sample.z[:, :r, :], sample.z[:, -1:, :]], axis=1)
    shares = _influence(ops, sample, progress)[:, None, :]
    shares = shares / xp.sum(shares, axis=-1, keepdims=True)
    trust = 1.0 / (1.0 + 2 * r * xp.sum(shares * shares, axis=-1, keepdims=True))
    moments = ops.matmul(shares * z[:, :r, :], z.mT)
    before = shared_widths[:, :r, :] ** 2 / _STRETCH * ops.eye(r + 1, z)[None, :r, :]
    moments = before + trust * (moments - before)
    moments = xp.where(xp.isfinite(moments), moments, before)
    variances, axes = ordered_eigenvectors(ops, moments[..., :-1])
    widths = xp.sqrt(_STRETCH * ops.at_least(variances, 1.0))
    return Proposal(moments[..., -1:], axes, widths[..., None])
