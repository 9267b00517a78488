"""The named tuples that the public functions return."""

import functools
from typing import Any, NamedTuple, TypeVar, cast

from ._arguments.carriers import compiling
from ._core.ops import Array
from ._libraries import library_of
from ._libraries.numpy import NUMPY

_Result = TypeVar("_Result", bound=tuple)

# The names of each model that has given a result by input. A result that is rebuilt from its fields
# loses its own names, and `to_frame` then looks here for a sign that it would mislabel them.
ORDERS_IN_USE: set[tuple[str, ...]] = set()


def _remembering(kind: type[_Result]) -> type[_Result]:
    """The named tuple with room for attributes. To PyTorch 2.6, a subclass would be none."""
    namespace = {name: x for name, x in vars(kind).items() if name != "__slots__"}
    replace = namespace["_replace"]

    @functools.wraps(replace)
    def replace_fields(self: Any, /, **fields: Any) -> Any:
        result = replace(self, **fields)
        if not compiling():
            vars(result).update(vars(self))
        return result

    namespace |= {name: replace_fields for name in ("_replace", "__replace__") if name in namespace}
    return cast("type[_Result]", type(kind.__name__, (tuple,), namespace))


def remember(result: _Result, input_names: tuple[str, ...] | None, **more: Any) -> _Result:
    """Keeps what `to_frame` must know of the call. It is no field, so callers unpack what they did.

    The model's order of the inputs need not be that of the points' columns.
    """
    has_inputs = isinstance(result, Budget | SobolIndices)
    if (input_names or more or has_inputs) and not compiling():
        vars(result).update(input_names=input_names, **more)
        if has_inputs and input_names:
            ORDERS_IN_USE.add(input_names)
    return result


@_remembering
class Moments(NamedTuple):
    """A mean, (..., q), and a covariance, (..., q, q)."""

    mean: Array
    cov: Array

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


@_remembering
class Estimate(NamedTuple):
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

    mean: Array
    cov: Array
    mean_error: Array
    std_error: Array
    draws: Array
    converged: Array
    low: Array | None = None
    high: Array | None = None
    interval_error: Array | None = None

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


@_remembering
class Budget(NamedTuple):
    """Where the variance of each output comes from.

    `contribution`, summed over the inputs, and `nonlinear` add up to the variance.

    Attributes:
        sensitivity: (..., m, q). J, the derivative of the output's mean by the input's mean.
        contribution: (..., m, q). J times (cov @ J), entry by entry. Correlation between inputs
            can make an entry negative.
        nonlinear: (..., q). The variance that no linear model of the inputs explains.
    """

    sensitivity: Array
    contribution: Array
    nonlinear: Array


@_remembering
class SobolIndices(NamedTuple):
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

    first_order: Array
    total_order: Array
    first_order_error: Array
    total_order_error: Array
    draws: Array
    converged: Array
