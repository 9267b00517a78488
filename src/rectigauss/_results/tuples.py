"""The named tuples that the public functions return."""

import functools
from typing import Any, NamedTuple, TypeVar, cast

from .._arguments.read.plain import compiling
from .._core.ops import Array
from .._libraries import library_of
from .._libraries.numpy import NUMPY

_Result = TypeVar("_Result", bound=tuple)


def _remembering(kind: type[_Result]) -> type[_Result]:
    """Rebuild a named tuple's class so that its instances can have attributes.

    A subclass would do that too, but PyTorch 2.6 does not recognise one as a named tuple.
    """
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


@_remembering
class Moments(NamedTuple):
    """The mean and the covariance of q outputs, as a named tuple.

    The axis of the outputs stays when q = 1.

    Attributes
    ----------
    mean : array, shape (..., q)
        The means.
    cov : array, shape (..., q, q)
        The covariances. Each matrix is symmetric, and positive semidefinite to rounding.

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> mean, cov = rg.propagate(model, [[0], [5], [9]], std=1)
    >>> mean.shape, cov.shape
    ((3, 1), (3, 1, 1))
    """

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
        library = library_of(self.cov) or NUMPY
        var = self.var
        with library.scope(var):
            return library.sqrt(var)

    @property
    def corr(self) -> Array:
        """The correlations, (..., q, q), with NaN wherever a variance is 0."""
        return (library_of(self.cov) or NUMPY).each_matrix(_correlations, self.cov)

    @property
    def cross_cov(self) -> Array:
        """The covariance of the inputs with the outputs, (..., m, q), if `cross=True` was given."""
        return _of_cross(self, "cross_cov")


class UnitMoments(NamedTuple):
    """The means and the variances of independent units, as a named tuple.

    Attributes
    ----------
    mean : array
        The means, in the shape of the arguments of `unit_moments`.
    var : array
        The variances, in the same shape.

    Examples
    --------
    >>> import rectigauss as rg
    >>> rg.unit_moments([-1e3, 1e3], 4)
    UnitMoments(mean=array([   0., 1000.]), var=array([0., 4.]))
    """

    mean: Array
    var: Array


def _correlations(cov: Array) -> Array:
    library = library_of(cov) or NUMPY
    std = Moments(None, cov).std
    xp = library.xp
    with library.scope(std):
        bound = std[..., :, None] * std[..., None, :]
        corr = library.clip(cov / xp.where(bound > 0, bound, 1.0), -1.0, 1.0)
        identity = xp.broadcast_to(library.eye(std.shape[-1], std), corr.shape)
        return xp.where(bound > 0, xp.where(identity > 0, 1.0, corr), xp.nan)


@_remembering
class Estimate(NamedTuple):
    """Moments that may have been sampled, with their standard errors, as a named tuple.

    A point that holds NaN or infinity gets NaN, no draws, and ``converged`` false.

    Attributes
    ----------
    mean : array, shape (..., q)
        The means of the outputs.
    cov : array, shape (..., q, q)
        Their covariances. Each matrix is symmetric and positive semidefinite.
    mean_error : array, shape (..., q)
        The standard error of `mean`, which is 0 for an exact result.
    std_error : array, shape (..., q)
        The standard error of `std`.
    draws : array, shape (...)
        How many draws each point took.
    converged : array, shape (...)
        Whether all errors of a point are within the tolerance.
    low : array, shape (..., q), or None
        The lower end of the coverage interval, if one was asked for.
    high : array, shape (..., q), or None
        The upper end of that interval.
    interval_error : array, shape (..., q), or None
        The larger of the standard errors of the two ends.

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> out = rg.estimate(model, [0], std=1)  # This one is exact.
    >>> print(out.std.round(3), out.std_error, out.draws, out.low)
    [0.603] [0.] 0 None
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

    @property
    def cross_cov(self) -> Array:
        """The covariance of the inputs with the outputs, (..., m, q), if `cross=True` was given."""
        return _of_cross(self, "cross_cov")

    @property
    def cross_cov_error(self) -> Array:
        """The standard error of `cross_cov`."""
        return _of_cross(self, "cross_cov_error")


# `with_cross` stores these as a tuple, in the order that pickles of earlier releases have.
_CROSS_ATTRIBUTES = "cross_cov", "cross_cov_error"


def _of_cross(result: Any, name: str) -> Array:
    if (arrays := getattr(result, "_cross", None)) is None:
        raise AttributeError(
            "this result has no cross_cov. Pass cross=True, and read it from the result itself: "
            "one that is rebuilt from its fields has lost it"
        )
    return arrays[_CROSS_ATTRIBUTES.index(name)]


@_remembering
class Budget(NamedTuple):
    """Where the variance of each output comes from, as a named tuple.

    `nonlinear` and the shares in `effects` add up to the variance. The contributions add up to the
    shares of the effects on the inputs.

    The tuple has three fields. Its properties survive a pickle. A budget that is rebuilt from its
    fields, as by ``jax.jit``, has lost them, and reading one raises AttributeError.

    Attributes
    ----------
    sensitivity : array, shape (..., m, q)
        J, the derivative of the output's mean by the input's mean. Where an input is not normal, it
        is the slope of the best linear predictor of the output.
    contribution : array, shape (..., m, q)
        Each input's part of the variance, which is ``J * (cov @ J)``. Correlation between inputs
        can make an entry negative.
    nonlinear : array, shape (..., q)
        The variance that no linear model of the inputs explains. It is never negative.

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> parts = rg.budget(model, [[0], [9]], std=1)
    >>> parts.contribution[:, 0, 0].round(3), parts.nonlinear[:, 0].round(3)
    (array([0., 1.]), array([0.363, 0.   ]))
    """

    sensitivity: Array
    contribution: Array
    nonlinear: Array

    @property
    def effects(self) -> dict[str, Array]:
        """Each effect's share of the variance, (..., q), by its name."""
        return _of_budget(self, "effects")

    @property
    def effects_error(self) -> dict[str, Array]:
        """The standard error of each effect's share."""
        return _of_budget(self, "effects_error")

    @property
    def sensitivity_error(self) -> Array:
        """The standard error of `sensitivity`. Every error is 0 for an exact budget."""
        return _of_budget(self, "sensitivity_error")

    @property
    def contribution_error(self) -> Array:
        """The standard error of `contribution`."""
        return _of_budget(self, "contribution_error")

    @property
    def nonlinear_error(self) -> Array:
        """The standard error of `nonlinear`."""
        return _of_budget(self, "nonlinear_error")

    @property
    def draws(self) -> Array:
        """How many draws each point took, (...)."""
        return _of_budget(self, "draws")

    @property
    def converged(self) -> Array:
        """Whether all errors of a point are within the tolerance, (...)."""
        return _of_budget(self, "converged")


def _of_budget(budget: Budget, name: str) -> Any:
    """Return an attribute that `remember` has kept. An exact budget derives the rest on request."""
    known = vars(budget)
    if name in known:
        return known[name]
    if "sources" not in known:
        raise AttributeError(
            f"this budget has lost its {name}, as it does when it is rebuilt from its fields, "
            "passed out of jax.jit or torch.compile, or was stored by a release without them. "
            "Read it from the result of rectigauss.budget itself"
        )
    library = library_of(budget.nonlinear) or NUMPY
    xp = library.xp
    if name == "effects":
        return dict.fromkeys(known["sources"], xp.sum(budget.contribution, axis=-2))
    if name == "draws":
        return library.as_integers(xp.zeros_like(budget.nonlinear[..., 0]))
    if name == "converged":
        return xp.all(xp.isfinite(sum(budget.effects.values(), budget.nonlinear)), axis=-1)

    def no_error(x: Array) -> Array:
        return xp.where(xp.isfinite(x), xp.zeros_like(x), xp.nan)

    if name == "effects_error":
        return {effect: no_error(share) for effect, share in budget.effects.items()}
    return no_error(getattr(budget, name.removesuffix("_error")))


@_remembering
class Probability(NamedTuple):
    """How likely the outputs are to cross their limits, as a named tuple.

    Attributes
    ----------
    outside : array, shape (...)
        The probability that any output is beyond a limit.
    inside : array, shape (...)
        Its complement. The smaller of the two has full relative accuracy.
    error : array, shape (...)
        The standard error of both, which is never 0 for a sampled result. Where the network's
        weights prove that a probability is negligible, it is the bound on that probability.
    draws : array, shape (...)
        How often the model was evaluated for each point, the search included.
    converged : array, shape (...)
        Whether the error is within the tolerance, or with no crossing within the resolution.

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> out = rg.probability(model, [0], std=1, upper=2)
    >>> print(f"{out.inside:.2f}", out.converged)
    0.95 True
    """

    outside: Array
    inside: Array
    error: Array
    draws: Array
    converged: Array


@_remembering
class SobolIndices(NamedTuple):
    """The fractions of each output's variance that the inputs cause, as a named tuple.

    They lie from 0 to 1, and are NaN where the variance is 0. With ``groups``, there is a row for
    each group in place of each of the m inputs.

    Attributes
    ----------
    first_order : array, shape (..., m, q)
        The fraction that knowing an input would remove, on average.
    total_order : array, shape (..., m, q)
        The fraction that would be left if all other inputs were known. It exceeds the first by the
        input's interactions with those.
    first_order_error : array, shape (..., m, q)
        The standard error of `first_order`.
    total_order_error : array, shape (..., m, q)
        The standard error of `total_order`.
    draws : array, shape (...)
        How many draws each point took, which is at least 1,024 if it is sampled. A draw evaluates
        the model twice, and once more for each uncertain input or group.
    converged : array, shape (...)
        Whether all errors of a point are within the tolerance.

    Examples
    --------
    >>> import rectigauss as rg
    >>> out = rg.sobol_indices(lambda x: x[:, 0] * x[:, 1], [1, 0], std=1)
    >>> out.first_order[:, 0].round(1), out.total_order[:, 0].round(1)
    (array([0. , 0.5]), array([0.5, 1. ]))
    """

    first_order: Array
    total_order: Array
    first_order_error: Array
    total_order_error: Array
    draws: Array
    converged: Array
