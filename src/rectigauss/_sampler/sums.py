"""Means, variances and their standard errors from weighted draws, with a control.

The draws come in independent runs. Arrays of draws are (n, q, runs, draws of a run), and their
weights (n or 1, 1, runs, draws of a run). Sums are kept for each run, and their spread gives
the errors.
"""

import operator
from collections.abc import Iterator
from typing import NamedTuple

from .._core.ops import Array, Arrays, Ops
from .._core.trees import mapped


class Sums(NamedTuple):
    """Weighted sums of the outputs y less `shift`, and of the control g, whose mean is 0."""

    shift: Array  # (n, q): near the mean of y, so that its variance is no small difference
    mass: Array  # (n, 1, runs), of the weights alone
    lost: Array  # (n, q, runs), of the weights of the draws at which an output was not finite
    y: Array  # (n, q, runs)
    g: Array
    yy: Array
    gg: Array
    yg: Array  # (n, q), over all runs
    y_products: Array  # (n, q, q), over all runs
    g_products: Array


def _centre(ops: Ops, y: Array, weights: Array) -> Array:
    """The weighted mean, which is exact where all values are the same."""
    total = ops.nonzero(ops.xp.sum(weights, axis=-1))
    return y[..., 0] + ops.xp.vecdot(y - y[..., :1], weights) / total


def filled(ops: Ops, sums: Sums | None, y: Array, defined: Array) -> Array:
    """Replace each value of y, (n, q, draws), that is not `defined` by one near its output's mean.

    The draw then adds next to nothing to that output's moments, and still serves the others.
    """
    xp = ops.xp
    if sums:
        return xp.where(defined, y, sums.shift[..., None])
    first = ops.pick(y, xp.argmax(defined, axis=-1, keepdims=True), -1)
    return xp.where(defined, y, xp.where(xp.isfinite(first), first, 0.0))


def added(
    ops: Ops, sums: Sums | None, y: Array, g: Array, weights: Array, lost: Array | None
) -> Sums:
    """With more draws. `lost` holds the weights of any values that have been `filled`."""
    xp, flat, (n, _, runs, _) = ops.xp, (*y.shape[:2], -1), y.shape
    shift = sums.shift if sums else _centre(ops, y[..., 0], weights[..., 0])
    y = y - shift[..., None, None]
    weighted_y, weighted_g = y * weights, g * weights
    mass = xp.broadcast_to(xp.sum(weights, axis=-1), (n, 1, runs))

    def terms() -> Iterator[Array]:
        yield xp.zeros_like(mass) + mass
        yield xp.zeros_like(y[..., 0]) if lost is None else xp.sum(lost, axis=-1)
        yield from (xp.vecdot(x, weights) for x in (y, g))
        yield from (xp.vecdot(weighted_y, y), xp.vecdot(weighted_g, g))
        yield xp.vecdot(xp.reshape(weighted_y, flat), xp.reshape(g, flat))
        for weighted, x in ((weighted_y, y), (weighted_g, g)):
            yield ops.matmul(xp.reshape(weighted, flat), xp.reshape(x, flat).mT)

    # In place and one at a time, since a matrix of many outputs is large.
    return Sums(shift, *(terms() if sums is None else map(operator.iadd, sums[1:], terms())))


def equal(ops: Ops, sums: Sums, rounding: Array) -> Arrays:
    """Whether the draws are equal to within `rounding` over all runs, and within each."""
    xp, eps = ops.xp, float(ops.xp.finfo(rounding.dtype).eps)

    def within(mass: Array, y: Array, yy: Array) -> Array:
        return (1 - 32 * eps) * yy - y * (y / ops.nonzero(mass)) <= rounding[..., None] ** 2 * mass

    runs = sums.mass, sums.y, sums.yy
    return within(*(xp.sum(x, axis=-1, keepdims=True) for x in runs))[..., 0], within(*runs)


class Fit(NamedTuple):
    value: Array
    error: Array
    coefficient: Array


def controlled(
    ops: Ops, y: Array, g: Array, known: Array, mass: Array, default: float, most: Array | float
) -> Fit:
    """The mean of y, from the runs' sums of y and g, the true mean of g, and the runs' weights.

    The coefficient of g is fitted to the runs, from 0 to `most`. It is `default` where they do not
    differ in g.
    """
    xp, runs, total = ops.xp, mass.shape[-1], ops.xp.sum(mass, axis=-1, keepdims=True)

    def centred(x: Array) -> Arrays:
        mean = xp.sum(x, axis=-1, keepdims=True) / total
        return mean[..., 0], (x - mean * mass) / total

    (y_mean, y), (g_mean, g) = centred(y), centred(g)
    size = xp.max(xp.abs(g), axis=-1)
    varies = size > 4 * float(xp.finfo(y.dtype).eps) * xp.abs(g_mean)
    unit = g / ops.nonzero(size)[..., None]
    fitted = xp.vecdot(y, unit) / ops.nonzero(xp.vecdot(g, unit))
    coefficient = ops.clip(xp.where(varies, fitted, default), 0.0, most)
    rest = y - coefficient[..., None] * g
    size = ops.nonzero(xp.max(xp.abs(rest), axis=-1, keepdims=True))
    rest /= size
    # Two degrees of freedom are spent, and two more make it the deviation of Student's t.
    error = size[..., 0] * xp.sqrt(xp.vecdot(rest, rest) * (runs / (runs - 4)))
    return Fit(y_mean - coefficient * (g_mean - known), error, coefficient)


class Moments(NamedTuple):
    mean: Fit  # less the shift
    variance: Fit  # which is not negative

    def std_error(self, ops: Ops) -> Array:
        variance, error, _ = self.variance
        return error / ops.nonzero(ops.xp.sqrt(variance) + ops.xp.sqrt(variance + error))


def largest_coefficient(ops: Ops, equal_runs: Array, like: Array) -> Array:
    """The control serves where y varies in half the runs: it would fit a few events too well."""
    varied = 2 * ops.xp.count_nonzero(equal_runs, axis=-1) <= equal_runs.shape[-1]
    return 2.0 * ops.xp.astype(varied, like.dtype)


def squares(sums: Sums, centre: Array) -> Array:
    """The sums of squares of y about a centre, which is taken from the shift."""
    centre = centre[..., None]
    return sums.yy - centre * (2.0 * sums.y - centre * sums.mass)


def moments(ops: Ops, sums: Sums, g_variance: Array, equal_runs: Array) -> Moments:
    xp, most = ops.xp, largest_coefficient(ops, equal_runs, g_variance)
    mean = controlled(ops, sums.y, sums.g, xp.zeros_like(g_variance), sums.mass, 1.0, most)
    variance = controlled(ops, squares(sums, mean.value), sums.gg, g_variance, sums.mass, 1.0, most)
    return Moments(mean, variance._replace(value=ops.at_least(variance.value, 0.0)))


def unexplained(ops: Ops, sums: Sums) -> Array:
    """The standard deviation of y - g."""
    mass, mean, both = (
        ops.xp.sum(x, axis=-1) for x in (sums.mass, sums.y - sums.g, sums.yy + sums.gg)
    )
    return ops.xp.sqrt(ops.at_least((both - 2.0 * sums.yg) / mass - (mean / mass) ** 2, 0.0))


def lost_probability(ops: Ops, sums: Sums) -> Arrays:
    """Return the probability that each output is not finite, (n, q), and its standard error."""
    shares = sums.lost / sums.mass
    runs = shares.shape[-1]
    mean = ops.xp.sum(shares, axis=-1) / runs
    gaps = shares - mean[..., None]
    return mean, ops.xp.sqrt(ops.xp.vecdot(gaps, gaps) / (runs * (runs - 1)))


def influence(
    ops: Ops, y: Array, g: Array, g_variance: Array, found: Moments, wanted: Array
) -> Array:
    """How far each draw of y less the shift, (n, q, draws), moves the least certain results.

    Only the outputs that are `wanted`, (n, q), count.
    """
    xp, (mean, variance) = ops.xp, mapped(lambda x: x[..., None], found)
    y, spread = y - mean.value, ops.nonzero(variance.value)
    of_mean = (y - mean.coefficient * g) * (mean.error / spread)
    square = y * y - variance.value - variance.coefficient * (g * g - g_variance[..., None])
    of_std = square / spread * (0.25 * variance.error / spread)
    return xp.sqrt(xp.sum(xp.where(wanted[..., None], of_mean**2 + of_std**2, 0.0), axis=1))
