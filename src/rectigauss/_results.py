"""The named tuples that the public functions return."""

from typing import NamedTuple, Self

from ._arguments.carriers import compiling
from ._core.ops import Array
from ._libraries import library_of
from ._libraries.numpy import NUMPY


class _Remembering:
    """What `to_frame` must know of the call. It is no field, so callers unpack what they did."""

    _inputs: tuple[str, ...] | None = None  # the model's names, whose order need not be the points'
    _sums = 0  # for `joint`, how many share a group's numbers
    _weighted = False  # whether those are weighted sums, and not the points themselves

    def _named(self, names: tuple[str, ...] | None) -> Self:
        if names is not None and not compiling():
            self._inputs = names
        return self


class _Moments(NamedTuple):
    mean: Array
    cov: Array


class Moments(_Remembering, _Moments):
    """A mean, (..., q), and a covariance, (..., q, q)."""

    @property
    def var(self) -> Array:
        """The variances, (..., q)."""
        library = library_of(self.cov) or NUMPY
        with library.scope(self.cov):
            return library.diagonal(self.cov) * 1.0

    @property
    def std(self) -> Array:
        """The standard deviations, (..., q). The derivative of one that is 0 is taken as 0."""
        library, var = library_of(self.cov) or NUMPY, self.var
        with library.scope(var):
            return library.xp.where(
                var == 0, 0.0, library.xp.sqrt(library.xp.where(var == 0, 1.0, var))
            )

    @property
    def corr(self) -> Array:
        """The correlations, (..., q, q), with NaN wherever a variance is 0."""
        return (library_of(self.cov) or NUMPY).each_matrix(_correlations, self.cov)


def _correlations(cov: Array) -> Array:
    library, std = library_of(cov) or NUMPY, Moments(None, cov).std
    xp = library.xp
    with library.scope(std):
        bound = std[..., :, None] * std[..., None, :]
        corr = library.clip(cov / xp.where(bound > 0, bound, 1.0), -1.0, 1.0)
        identity = xp.broadcast_to(library.eye(std.shape[-1], std), corr.shape)
        return xp.where(bound > 0, xp.where(identity > 0, 1.0, corr), xp.nan)


class _Estimate(NamedTuple):
    mean: Array
    cov: Array
    mean_error: Array
    std_error: Array
    draws: Array
    converged: Array
    low: Array | None = None
    high: Array | None = None
    interval_error: Array | None = None


class Estimate(_Remembering, _Estimate):
    """Moments that may have been sampled, with their standard errors.

    Attributes:
        mean: (..., q).
        cov: (..., q, q).
        mean_error: (..., q). The standard error of `mean`.
        std_error: (..., q). That of `std`.
        draws: (...). How many draws each point took.
        converged: (...). Whether all errors of a point are within the tolerance.
        low: (..., q). The lower end of the coverage interval, or None if none was asked for.
        high: (..., q). Its upper end.
        interval_error: (..., q). The larger of the standard errors of the two ends.
    """

    @property
    def var(self) -> Array:
        """The variances, (..., q)."""
        return Moments(self.mean, self.cov).var

    @property
    def std(self) -> Array:
        """The standard deviations, (..., q)."""
        return Moments(self.mean, self.cov).std

    @property
    def corr(self) -> Array:
        """The correlations, (..., q, q), with NaN wherever a variance is 0."""
        return Moments(self.mean, self.cov).corr


class _Budget(NamedTuple):
    sensitivity: Array
    contribution: Array
    nonlinear: Array


class Budget(_Remembering, _Budget):
    """Where the variance of each output comes from.

    `contribution`, summed over the inputs, and `nonlinear` add up to the variance.

    Attributes:
        sensitivity: (..., m, q). J, the derivative of the output's mean by the input's mean.
        contribution: (..., m, q). J times (cov @ J), entry by entry. Correlation between inputs
            can make an entry negative.
        nonlinear: (..., q). The variance that no linear model of the inputs explains.
    """


class _SobolIndices(NamedTuple):
    first_order: Array
    total_order: Array
    first_order_error: Array
    total_order_error: Array
    draws: Array
    converged: Array


class SobolIndices(_Remembering, _SobolIndices):
    """Parts of each output's variance, from 0 to 1. They are NaN where that variance is 0.

    Attributes:
        first_order: (..., m, q). The part that knowing an input would remove, on average.
        total_order: (..., m, q). The part that would be left if all other inputs were known. It
            exceeds the first by the input's interactions with those.
        first_order_error: (..., m, q). The standard error of `first_order`.
        total_order_error: (..., m, q). That of `total_order`.
        draws: (...). How many draws each point took. A draw evaluates the model twice, and once
            more for each uncertain input.
        converged: (...). Whether all errors of a point are within the tolerance.
    """
