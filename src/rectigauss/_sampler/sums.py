"""Weighted sums over each replicate's draws, and the means and variances that follow from them.

Every statistic builds on these sums. Their spread between the replicates gives a standard error.
"""

from typing import NamedTuple

from .._core.ops import Array, Ops
from .models.base import Sample


class ReplicateSums(NamedTuple):
    """Weighted sums of the outputs y less `shift`, and of their control variates g.

    Attributes:
        shift: (n, q). It is near the mean of y, so that the variance is no small difference.
        weight: (n, 1, replicates). The sum of the weights alone.
        nonfinite_weight: (n, q, replicates). That of the draws at which an output was not finite.
        y, g, yy, gg, yg: (n, q, replicates). The sums of y, of g, and of their products.
    """

    shift: Array
    weight: Array
    nonfinite_weight: Array
    y: Array
    g: Array
    yy: Array
    gg: Array
    yg: Array

    def mean_of(self, ops: Ops, sums: Array) -> Array:
        """Return the plain weighted mean over all replicates, from the sums of each."""
        return ops.xp.sum(sums, axis=-1) / ops.xp.sum(self.weight, axis=-1)

    def squares_about(self, centre: Array) -> Array:
        """Return the sums of squares of y about `shift` + `centre`."""
        return self.yy - centre[..., None] * (2.0 * self.y - centre[..., None] * self.weight)


def without_nonfinite(ops: Ops, sample: Sample, sums: ReplicateSums | None) -> Sample:
    """Replace each value of y that is not finite by one near the mean, and note its weight.

    The draw then adds next to nothing to that output's moments, and still serves the others.
    """
    xp = ops.xp
    if xp.isfinite(xp.sum(sample.y)):
        return sample
    finite = xp.isfinite(sample.y)
    if sums:
        stand_in = sums.shift[..., None]
    else:
        flat = xp.reshape(sample.y, (*finite.shape[:2], -1))
        stand_in = ops.pick(flat, xp.argmax(xp.isfinite(flat), axis=-1, keepdims=True), -1)
        stand_in = xp.where(xp.isfinite(stand_in), stand_in, 0.0)
    y = xp.where(finite, sample.y, stand_in[..., None])
    return sample._replace(y=y, nonfinite_weights=xp.where(finite, 0.0, sample.weights))


def added(ops: Ops, sums: ReplicateSums | None, sample: Sample) -> ReplicateSums:
    """Return the sums with a sample added. None stands for no draws so far."""
    xp = ops.xp
    weights = sample.weights
    if sums:
        shift = sums.shift
    # The shift is the mean of each replicate's first draw, in a form that is exact if they are all
    # equal.
    else:
        gaps = xp.vecdot(sample.y[..., 0] - sample.y[..., :1, 0], weights[..., 0])
        shift = sample.y[..., 0, 0] + gaps / ops.nonzero(xp.sum(weights[..., 0], axis=-1))
    y = sample.y - shift[..., None, None]
    weighted_y = y * weights
    zeros = xp.zeros_like(y[..., 0])
    nonfinite = sample.nonfinite_weights
    new = ReplicateSums(
        shift=shift,
        weight=zeros[:, :1, :] + xp.sum(weights, axis=-1),
        nonfinite_weight=zeros if nonfinite is None else xp.sum(nonfinite, axis=-1),
        y=xp.vecdot(y, weights),
        g=xp.vecdot(sample.g, weights),
        yy=xp.vecdot(weighted_y, y),
        gg=xp.vecdot(sample.g * weights, sample.g),
        yg=xp.vecdot(weighted_y, sample.g),
    )
    if not sums:
        return new
    return ReplicateSums(shift, *(a + b for a, b in zip(sums[1:], new[1:], strict=True)))


class Fit(NamedTuple):
    """An estimate, its standard error, and the coefficient that its control variate was given."""

    value: Array
    error: Array
    coefficient: Array


def controlled(
    ops: Ops, y: Array, g: Array, g_mean: Array, weight: Array, default: float, limit: Array | float
) -> Fit:
    """Estimate the mean of y from the replicates' sums of y, of g and of the weights.

    This is the regression estimator of Owen (2013), Monte Carlo theory, methods and examples,
    section 8.9. The true mean of g is `g_mean`. The coefficient of g is fitted to the replicates,
    from 0 to `limit`. It is `default` where they do not differ in g.
    """
    xp = ops.xp
    total = xp.sum(weight, axis=-1, keepdims=True)
    y_seen = xp.sum(y, axis=-1, keepdims=True) / total
    g_seen = xp.sum(g, axis=-1, keepdims=True) / total
    y_gaps = (y - y_seen * weight) / total
    g_gaps = (g - g_seen * weight) / total
    size = xp.max(xp.abs(g_gaps), axis=-1)
    varies = size > 4 * float(xp.finfo(y.dtype).eps) * xp.abs(g_seen[..., 0])
    unit = g_gaps / ops.nonzero(size)[..., None]  # No square then leaves the range of the dtype.
    slope = xp.vecdot(y_gaps, unit) / ops.nonzero(xp.vecdot(g_gaps, unit))
    coefficient = ops.clip(xp.where(varies, slope, default), 0.0, limit)
    # The fit spends two degrees of freedom. Two more turn the scale of Student's t into its
    # standard deviation.
    inflation = (weight.shape[-1] / (weight.shape[-1] - 4)) ** 0.5
    error = inflation * ops.norm(y_gaps - coefficient[..., None] * g_gaps)[..., 0]
    return Fit(y_seen[..., 0] - coefficient * (g_seen[..., 0] - g_mean), error, coefficient)


class MomentFit(NamedTuple):
    """The mean less the shift, and the variance, of each output. All arrays are (n, q).

    Attributes:
        equal: Whether all draws so far are the same.
        coefficient_limit: 0 where y varies in under half of the replicates, since a control would
            fit so few events too well. Elsewhere it is 2.
    """

    mean: Fit
    variance: Fit
    equal: Array
    coefficient_limit: Array


def _all_equal(ops: Ops, within: Array, weight: Array, y: Array, yy: Array) -> Array:
    """Return whether the draws behind these sums have a std of at most `within`."""
    slack = 1 - 32 * float(ops.xp.finfo(y.dtype).eps)
    return slack * yy - y * (y / ops.nonzero(weight)) <= within**2 * weight


def fit_moments(ops: Ops, sums: ReplicateSums, g_variance: Array, within: Array) -> MomentFit:
    """Estimate each output's mean and variance. Draws that differ by under `within` are equal."""
    xp = ops.xp
    equal = _all_equal(ops, within, *(xp.sum(x, axis=-1) for x in (sums.weight, sums.y, sums.yy)))
    is_flat = _all_equal(ops, within[..., None], sums.weight, sums.y, sums.yy)
    limit = 2.0 * xp.astype(
        2 * xp.count_nonzero(is_flat, axis=-1) <= sums.y.shape[-1], within.dtype
    )
    mean = controlled(ops, sums.y, sums.g, xp.zeros_like(within), sums.weight, 1.0, limit)
    squares = sums.squares_about(mean.value)
    variance = controlled(ops, squares, sums.gg, g_variance, sums.weight, 1.0, limit)
    return MomentFit(mean, variance._replace(value=ops.at_least(variance.value, 0.0)), equal, limit)


def unexplained(ops: Ops, sums: ReplicateSums) -> Array:
    """Return the standard deviation of y - g."""
    square = sums.mean_of(ops, sums.yy + sums.gg - 2.0 * sums.yg)
    return ops.xp.sqrt(ops.at_least(square - sums.mean_of(ops, sums.y - sums.g) ** 2, 0.0))
