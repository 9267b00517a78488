"""A continuous SciPy distribution as a `Marginal`, with the mean and the std that it had.

SciPy has two kinds: the frozen, such as `stats.t(7)`, and the newer, such as `stats.Normal()`.
"""

import functools
import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.ops import Array
from .._libraries.numpy import NUMPY
from .marginals import LOGNORMAL, NAMED, Marginal, normal_tails

# We look at the quantiles with these normal scores, to either side.
_SCORES = np.array([0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 13, 16, 20])
_NODE_SCORE = 2.5  # No node of the control variate lies beyond this score.
_HEAVY = 10.0  # A tail that falls more slowly than this power gets some very wide draws.
_TOO_HEAVY_TO_SQUARE = 8.5  # Sampling the variance of a square needs a finite eighth moment.
_LARGEST_OFFSET = 1e10  # With a mean of more stds than this, the quantiles keep under six digits.


class Distribution(NamedTuple):
    """A shape, with the mean and the std that came with it. A bare name has neither."""

    marginal: Marginal
    mean: float | None = None
    std: float | None = None


class _Methods(NamedTuple):
    """What we ask of either kind. `moments` returns the skewness and the kurtosis."""

    name: str
    below: Callable[[Array], Array]
    above: Callable[[Array], Array]
    mean: Any
    variance: Any
    support: Any
    moments: Callable[[], tuple[float, float]]


def _class_names(given: Any) -> set[str]:
    return {kind.__name__ for kind in type(given).__mro__ if kind.__module__.startswith("scipy.")}


def is_from_scipy(given: Any) -> bool:
    """Return whether this is one of SciPy's distributions of one variable, usable or not."""
    kinds = {"rv_generic", "rv_frozen", "_ProbabilityDistribution"}
    return "scipy.stats" in sys.modules and bool(kinds & _class_names(given))


def _frozen_methods(given: Any) -> _Methods:
    """Leave out `loc` and `scale`, so that a large `loc` costs the quantiles no digits."""
    family = given.dist
    shapes = given.args[: family.numargs]
    keywords = {name: x for name, x in given.kwds.items() if name not in ("loc", "scale")}
    shown = [*map(_shown, shapes), *(f"{name}={_shown(x)}" for name, x in keywords.items())]

    def bound(method: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(_called, method, shapes, keywords)

    def moments() -> tuple[float, float]:
        skewness, excess = family.stats(*shapes, **keywords, moments="sk")
        return float(skewness), float(excess) + 3

    mean, variance = bound(family.stats)()
    name = type(family).__name__ if family.name == "Distribution" else family.name
    return _Methods(
        f"{name}({', '.join(shown)})" if shown else name,
        bound(family.ppf),
        bound(family.isf),
        mean,
        variance,
        bound(family.support)(),
        moments,
    )


def _shown(parameter: Any) -> str:
    return f"{parameter:g}" if np.ndim(parameter) == 0 else str(parameter)


def _called(method: Callable[..., Any], shapes: tuple, keywords: dict, *first: Any) -> Any:
    return method(*first, *shapes, **keywords)


def _newer_methods(given: Any) -> _Methods:
    def moments() -> tuple[float, float]:
        return float(given.skewness()), float(given.kurtosis())

    name = " ".join(str(given).split())
    return _Methods(
        name, given.icdf, given.iccdf, given.mean(), given.variance(), given.support(), moments
    )


@dataclass(frozen=True)
class _Quantile:
    """The standardised quantile function. It is constant in the tails that SciPy cannot invert."""

    below: Callable[[Array], Array]
    above: Callable[[Array], Array]
    mean: float
    std: float
    # The least probabilities of the upper and the lower tail.
    least_tails: tuple[float, float] = (0.0, 0.0)

    def __call__(self, tail: Array, z: Array) -> Array:
        values = np.empty(z.shape)
        upper = z > 0
        values[upper] = self.above(np.maximum(tail[upper], self.least_tails[0]))
        values[~upper] = self.below(np.maximum(tail[~upper], self.least_tails[1]))
        return (values - self.mean) / self.std


def _outward(quantile: _Quantile, side: int, bound: float) -> Array:
    """Return side * u at the `_SCORES` on one side, as far as SciPy's values make sense."""
    tails = normal_tails(_SCORES)
    values = np.full(len(tails), np.nan)
    for stop in range(len(tails), 0, -1):
        try:
            values[:stop] = side * quantile(tails[:stop], side * _SCORES[:stop])
            break
        except (ValueError, RuntimeError, OverflowError):  # The search for a far quantile failed.
            continue
    usable = np.isfinite(values) & (np.diff(values, prepend=-np.inf) >= -1e-9)
    # Once a value is at the bound nothing changes, and SciPy's search for later ones may fail.
    at_bound = np.abs(side * (bound - quantile.mean) / quantile.std - values) < 1e-11
    usable[1:] &= ~at_bound[:-1] | (_SCORES[1:] <= 5)
    return values[np.logical_and.accumulate(usable)]


def _tail_power(outward: Array) -> float:
    """Return the power by which the tail falls between the scores 4 and 6, or before."""
    last = min(len(outward) - 1, int(np.searchsorted(_SCORES, 6)))
    ends = [last - 2, last]
    near, far = outward[ends]
    if not 0 < near < far:
        return math.inf
    tails = normal_tails(_SCORES[ends])
    return math.log(tails[0] / tails[1]) / math.log(far / near)


def _marginal(option: str, methods: _Methods) -> Marginal:
    quantile = _Quantile(methods.below, methods.above, methods.mean, math.sqrt(methods.variance))
    low, high = methods.support
    sides = _outward(quantile, 1, high), _outward(quantile, -1, low)
    known = min(map(len, sides))
    if known <= np.searchsorted(_SCORES, 5):
        raise ValueError(f"{option} has {methods.name}, whose far quantiles SciPy cannot compute")
    inner = np.array([side[: np.searchsorted(_SCORES, 5)] for side in sides])
    for marginal in NAMED.values():
        expected = marginal.values(NUMPY, _SCORES[: inner.shape[1]])
        if marginal != LOGNORMAL and np.allclose(inner, expected, rtol=0, atol=1e-10):
            return marginal
    power = min(map(_tail_power, sides))
    skewness, kurtosis = methods.moments() if power > _TOO_HEAVY_TO_SQUARE else (0.0, math.inf)
    # Where it exists, we fit the control at the nodes of the three-point Gauss rule.
    if math.inf > kurtosis > skewness**2 + 1:
        reach = math.sqrt(kurtosis - 0.75 * skewness**2)
    else:
        skewness = 0.0
        kurtosis = math.inf
        reach = math.sqrt(3)
    limits = [x if x > 0 else 1.0 for x in inner[:, np.searchsorted(_SCORES, _NODE_SCORE)]]
    # Under draws of this width, the weighted square of a t variable has a variance.
    tail_width = max(2.0, 1.3 * math.sqrt(max(power, 2.2) / (max(power, 2.2) - 2)))
    least_tails = normal_tails(_SCORES[[len(side) - 1 for side in sides]])
    return Marginal(
        name=methods.name,
        shape=tuple(inner.round(10).flat),
        quantile=replace(quantile, least_tails=tuple(least_tails)),
        skewness=skewness,
        kurtosis=kurtosis,
        nodes=(min(reach + skewness / 2, limits[0]), -min(reach - skewness / 2, limits[1])),
        is_bounded=bool(np.isfinite(methods.support).all() and inner.max() < 3),
        is_symmetric=bool(np.allclose(inner[0], inner[1], rtol=0, atol=1e-10)),
        tail_width=tail_width if power < _HEAVY else 0.0,
    )


def from_scipy(option: str, given: Any) -> Distribution:
    """Standardise a distribution, or say why it cannot serve. `option` names it in an error."""
    kinds = _class_names(getattr(given, "dist", given))
    if kinds & {"rv_discrete", "DiscreteDistribution"}:
        raise TypeError(f"{option} has a discrete distribution; expected a continuous one")
    if "rv_generic" in _class_names(given):
        if given.numargs:
            raise TypeError(
                f"{option} has {given.name} without its parameters; write "
                f"scipy.stats.{given.name}({given.shapes})"
            )
        given = given()
    # SciPy warns of its own integrals and searches, whose results are judged here.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        is_frozen = "rv_generic" in kinds
        methods = _frozen_methods(given) if is_frozen else _newer_methods(given)
        mean, variance = given.stats() if is_frozen else (methods.mean, methods.variance)
        if np.ndim(mean) or np.ndim(variance):
            raise ValueError(
                f"{option} has a distribution whose parameters are arrays; pass a list with one "
                "distribution for each input"
            )
        if not (math.isfinite(mean) and 0 < variance < math.inf):
            raise ValueError(
                f"{option} has {methods.name}, which has no finite variance, or parameters that "
                "are not valid. An uncertainty needs a standard deviation"
            )
        if abs(methods.mean) > _LARGEST_OFFSET * math.sqrt(methods.variance):
            raise ValueError(
                f"{option} has {methods.name}, whose mean is so large that its quantiles lose "
                "their digits; centre it on 0"
            )
        return Distribution(_marginal(option, methods), float(mean), math.sqrt(variance))
