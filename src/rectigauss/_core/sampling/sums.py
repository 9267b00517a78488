"""Moments and their standard errors from weighted draws, with a control variate.

The draws come in independent runs. Arrays of draws are (n, q, runs, draws of a run), and their
weights (n or 1, 1, runs, draws of a run). Sums are kept for each run, and their spread gives
the errors.
"""

from typing import NamedTuple

from ..exact.validity import correlations
from ..ops import Array, Arrays, Ops
from ..trees import mapped


class Sums(NamedTuple):
    """Weighted sums of the outputs y and of the control g, whose mean is 0."""

    mass: Array  # (n, 1, runs), of the weights alone
    y: Array  # (n, q, runs)
    g: Array
    yy: Array
    gg: Array
    y_products: Array  # (n, q, q), over all runs
    g_products: Array


def added(ops: Ops, sums: Sums | None, y: Array, g: Array, weights: Array) -> Sums:
    """With more draws."""
    xp, flat = ops.xp, (*y.shape[:2], -1)

    def of(x: Array) -> Arrays:
        weighted = x * weights
        products = ops.matmul(xp.reshape(weighted, flat), xp.reshape(x, flat).mT)
        return xp.sum(weighted, axis=-1), xp.vecdot(weighted, x), products

    mass = xp.broadcast_to(xp.sum(weights, axis=-1), (y.shape[0], 1, y.shape[2]))
    new = Sums(mass, *(x for pair in zip(of(y), of(g), strict=True) for x in pair))
    return new if sums is None else mapped(xp.add, sums, new)


class Fit(NamedTuple):
    value: Array
    error: Array
    coefficient: Array


def controlled(ops: Ops, y: Array, g: Array, known: Array, mass: Array, default: float) -> Fit:
    """The mean of y, from the runs' sums of y and g, the true mean of g, and the runs' weights.

    The coefficient of g is fitted to the runs. It is `default` where they do not differ in g.
    """
    xp, runs, total = ops.xp, mass.shape[-1], ops.xp.sum(mass, axis=-1, keepdims=True)

    def centred(x: Array) -> Arrays:
        mean = xp.sum(x, axis=-1, keepdims=True) / total
        return mean[..., 0], (x - mean * mass) / total

    (y_mean, y), (g_mean, g) = centred(y), centred(g)
    size = xp.max(xp.abs(g), axis=-1)
    varies = size > 4 * float(xp.finfo(y.dtype).eps) * xp.abs(g_mean)
    unit = g / ops.nonzero(size)[..., None]
    fitted = ops.clip(xp.vecdot(y, unit) / ops.nonzero(xp.vecdot(g, unit)), 0.0, 2.0)
    coefficient = xp.where(varies, fitted, default)
    rest = y - coefficient[..., None] * g
    size = ops.nonzero(xp.max(xp.abs(rest), axis=-1, keepdims=True))
    # Two degrees of freedom are spent, and two more make it the deviation of Student's t.
    error = size[..., 0] * xp.sqrt(xp.sum((rest / size) ** 2, axis=-1) * (runs / (runs - 4)))
    return Fit(y_mean - coefficient * (g_mean - known), error, coefficient)


class Moments(NamedTuple):
    mean: Fit
    variance: Fit  # which is not negative

    def std_error(self, ops: Ops) -> Array:
        variance, error, _ = self.variance
        return error / ops.nonzero(ops.xp.sqrt(variance) + ops.xp.sqrt(variance + error))


def moments(ops: Ops, sums: Sums, g_variance: Array) -> Moments:
    mean = controlled(ops, sums.y, sums.g, ops.xp.zeros_like(g_variance), sums.mass, 1.0)
    centre = mean.value[..., None]
    squares = sums.yy - centre * (2.0 * sums.y - centre * sums.mass)
    variance = controlled(ops, squares, sums.gg, g_variance, sums.mass, 1.0)
    return Moments(mean, variance._replace(value=ops.at_least(variance.value, 0.0)))


def covariance(ops: Ops, sums: Sums, g_cov: Array, found: Moments) -> Array:
    xp, total = ops.xp, ops.xp.sum(sums.mass, axis=-1, keepdims=True)
    mean, gain = found.mean.value[..., None], xp.sqrt(found.variance.coefficient)[..., None]
    shift = mean * (2.0 * xp.sum(sums.y, axis=-1, keepdims=True) / total - mean).mT
    cov = sums.y_products / total - shift - gain * gain.mT * (sums.g_products / total - g_cov)
    return xp.where(
        ops.eye(cov.shape[-1], cov)[None, ...] > 0, found.variance.value[..., None], cov
    )


def influence(ops: Ops, y: Array, g: Array, g_variance: Array, found: Moments) -> Array:
    """How far each draw of y, (n, q, draws), moves the results that have the largest errors."""
    xp, (mean, variance) = ops.xp, mapped(lambda x: x[..., None], found)
    y, spread = y - mean.value, ops.nonzero(variance.value)
    of_mean = (y - mean.coefficient * g) * (mean.error / spread)
    square = y * y - variance.value - variance.coefficient * (g * g - g_variance[..., None])
    of_std = square / spread * (0.25 * variance.error / spread)
    return xp.sqrt(xp.sum(of_mean * of_mean + of_std * of_std, axis=1))


def semidefinite(ops: Ops, cov: Array) -> Array:
    """With the same variances, and no eigenvalue under 0, where the control may have left one."""
    xp, q = ops.xp, cov.shape[-1]
    if q == 1:
        return cov
    sd, corr = correlations(ops, cov)
    live = xp.isfinite(corr) & (sd[:, :, None] > 0) & (sd[:, None, :] > 0)
    values, vectors = xp.linalg.eigh(xp.where(live, corr, 0.0))
    factor = vectors * xp.sqrt(ops.at_least(values, 0.0))[:, None, :]
    factor = factor * (sd / ops.nonzero(xp.sqrt(xp.vecdot(factor, factor))))[:, :, None]
    return xp.where(
        ops.eye(q, cov)[None, ...] > 0, cov, ops.mirrored(ops.matmul(factor, factor.mT))
    )
