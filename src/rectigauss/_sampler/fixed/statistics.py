"""The moments of outputs at fixed draws, and their standard errors, which have no derivative.

Outputs are laid out as (n, q, N). Each is split into its least-squares line in the components and a
residual. The line's moments are known, so it is a control variate, and a linear model is exact.
"""

from typing import NamedTuple

from ..._core.exact.layer import symmetric_with_variance
from ..._core.ops import Array, Ops, Results
from .design import Design

# What the draws miss lies about this many standard deviations out. It moves a second moment by that
# much more than it moves the mean.
_LEVER = 3.0


def times(ops: Ops, x: Array, matrix: Array) -> Array:
    """Return x @ matrix as one product, which is faster than one for each point."""
    flat = ops.xp.reshape(x, (x.shape[0] * x.shape[1], x.shape[2]))
    return ops.xp.reshape(ops.matmul(flat, matrix), (*x.shape[:2], matrix.shape[1]))


def _length(ops: Ops, contrasts: Array) -> Array:
    return ops.norm(ops.detach(contrasts))[..., 0]


class Split(NamedTuple):
    """Values that are mean + slopes @ regressors + residual.

    Attributes:
        mean, variance, mean_error, variance_error: (n, q).
        slopes: (n, q, j).
        line, residual: (n, q, N). The first is slopes @ regressors.
    """

    mean: Array
    variance: Array
    mean_error: Array
    variance_error: Array
    slopes: Array
    line: Array
    residual: Array

    @classmethod
    def of(cls, ops: Ops, design: Design, y: Array) -> "Split":
        # We subtract one output from all, so that the rounding of a large mean does not reach the
        # slopes.
        shift = ops.detach(y[..., :1])
        y = y - shift
        j = design.regressors.shape[0]
        fitted = times(ops, y, design.fit)
        slopes = fitted[..., :j]
        mean = fitted[..., j : j + 1]
        line = times(ops, slopes, design.regressors)
        residual = y - line - mean
        # The product of the residual and the line has a weighted mean of 0. We keep it, since it
        # adds to the error of the variance.
        squares = times(ops, residual * (2.0 * line + residual), design.averaging)
        return cls(
            mean=(shift + mean)[..., 0],
            variance=ops.xp.sum(slopes * slopes, axis=-1) + squares[..., 0],
            mean_error=_length(ops, fitted[..., j + 1 :]),
            variance_error=_length(ops, squares[..., 1:]),
            slopes=slopes,
            line=line,
            residual=residual,
        )

    def covariance_with(self, ops: Ops, design: Design, other: "Split") -> Array:
        weighted = self.residual * design.weights[None, ...]
        return ops.matmul(self.slopes, other.slopes.mT) + ops.matmul(weighted, other.residual.mT)


def _error(ops: Ops, design: Design, terms: Array) -> Array:
    """Return the standard error of the weighted mean of terms (n, q, N)."""
    return _length(ops, times(ops, ops.detach(terms), design.averaging[:, 1:]))


def moments(ops: Ops, design: Design, y: Split, hidden: Array) -> Results:
    """Return the moments. `hidden` is an error of each mean that the draws cannot show."""
    xp = ops.xp
    cov = y.variance[..., None]
    if cov.shape[1] > 1:
        cov = symmetric_with_variance(ops, y.covariance_with(ops, design, y), y.variance)
    variance = ops.detach(y.variance)
    std_error = y.variance_error / ops.nonzero(
        xp.sqrt(variance) + xp.sqrt(variance + y.variance_error)
    )
    return {
        "mean": y.mean,
        "cov": cov,
        "mean_error": xp.hypot(y.mean_error, hidden),
        "std_error": xp.hypot(std_error, _LEVER * hidden),
    }


def cross_covariance(ops: Ops, design: Design, x: Split, y: Split, hidden: Array) -> Results:
    """Return Cov(x, y), (n, m, q). With that of x and that of y it forms a valid covariance."""
    xp = ops.xp
    n, m, draws = x.line.shape
    deviation = x.line + x.residual
    terms = deviation[:, :, None, :] * y.residual[:, None, ...]
    terms = terms + x.residual[:, :, None, :] * y.line[:, None, ...]
    q = terms.shape[2]
    error = xp.reshape(_error(ops, design, xp.reshape(terms, (n, m * q, draws))), (n, m, q))
    std = xp.sqrt(ops.detach(x.variance))[..., None]
    return {
        "cross_cov": x.covariance_with(ops, design, y),
        "cross_cov_error": xp.hypot(error, _LEVER * std * hidden[:, None, :]),
    }


def interval(ops: Ops, design: Design, y: Array, coverage: float) -> Results:
    """Return the symmetric coverage interval, from the weighted quantiles of y.

    The error of an end is that of the probability below it, carried through the quantiles, as in
    Woodruff (1952), Confidence intervals for medians and other position measures.
    """
    xp = ops.xp
    order = xp.argsort(ops.detach(y), axis=-1)
    ascending = ops.pick(y, order, -1)
    weights = ops.pick(xp.broadcast_to(design.weights[None, ...], y.shape), order, -1)
    levels = ops.running_sum(weights) - 0.5 * weights

    def neighbours(level: Array | float) -> Array:
        above = xp.sum(xp.astype(levels < level, order.dtype), axis=-1, keepdims=True)
        above = ops.clip(above, 1, y.shape[-1] - 1)
        return xp.concat([above - 1, above], axis=-1)

    def quantile(level: Array | float) -> Array:
        ends, values = (ops.pick(x, neighbours(level), -1) for x in (levels, ascending))
        fraction = (level - ends[..., :1]) / ops.nonzero(ends[..., 1:] - ends[..., :1])
        return values[..., :1] + ops.clip(fraction, 0.0, 1.0) * (values[..., 1:] - values[..., :1])

    def error(level: float, end: Array) -> Array:
        level_error = _error(ops, design, xp.astype(y <= end, y.dtype))[..., None]
        one_draw = xp.max(ops.pick(weights, neighbours(level), -1), axis=-1, keepdims=True)
        reach = 2.0 * xp.hypot(level_error, 0.5 * one_draw)
        width = 0.5 * xp.maximum(quantile(level + reach) - end, end - quantile(level - reach))
        is_beyond = (level < levels[..., :1]) | (level > levels[..., -1:])
        return ops.detach(xp.where(is_beyond, xp.inf, width))

    tail = (1 - coverage) / 2
    low = quantile(tail)
    high = quantile(1 - tail)
    larger = xp.maximum(error(tail, low), error(1 - tail, high))
    return {"low": low[..., 0], "high": high[..., 0], "interval_error": larger[..., 0]}
