"""One source of uncertainty, as a caller describes it."""

import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .._sampler.marginals import NORMAL
from .._sampler.scipy_distributions import Distribution
from . import distributions, percentages
from .distributions import Parsed


@dataclass(frozen=True, eq=False)
class Effect:
    """One source of uncertainty, such as noise, a calibration, or the model's own error.

    Every call that takes an uncertainty takes `effects`, a dictionary of these by name. Effects
    are independent of each other, have a mean of 0, and add.

    Args:
        std: Its standard deviation, in any form that `propagate` takes. A dictionary may leave out
            the inputs that the effect does not touch. A per cent keeps the sign of the value, so a
            gain moves a negative reading down as it moves a positive one up.
        cov: Its covariance, in place of `std` and `corr`.
        corr: Its correlation between inputs: a matrix, or one number for all pairs. With `corr=1`
            one variable moves all inputs. A labelled matrix may leave inputs out.
        distribution: "normal", "rectangular", "triangular", "arcsine", "lognormal", or any
            continuous SciPy distribution: one for all inputs, a list, or a dictionary by name.
            With a `std` it gives the shape alone. Without one, a SciPy distribution keeps its own
            spread, and its mean must be 0 or the input's mean.
        shared: Its correlation between points, which only `joint` uses. It is False, True, one
            label for each point, or for a normal effect an n x n correlation matrix. Points with
            equal labels share the error.
        on: "input", or "output" to add the error to the model's result. A per cent is then a part
            of the prediction at the point.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([2.0, 1.0], 0.0)], input_names=["T", "p"])  # 2 T + p
    >>> effects = {
    ...     "noise": rg.Effect(std={"T": 0.1}),
    ...     "gain": rg.Effect(std="1%", corr=1),
    ...     "model": rg.Effect(std=0.4, on="output"),
    ... }
    >>> rg.propagate(model, [15.0, 10.0], effects=effects).std
    array([0.6])
    >>> rg.budget(model, [15.0, 10.0], effects=effects).effects
    {'noise': array([0.04]), 'gain': array([0.16]), 'model': array([0.16])}
    """

    std: Any = None
    _: KW_ONLY
    cov: Any = None
    corr: Any = None
    distribution: Any = "normal"
    shared: Any = False
    on: str = "input"
    _distributions: Parsed = field(init=False, repr=False)
    # What effects.py has read of it last, under a key that says for which contents and inputs.
    _last_read: dict[Any, Any] = field(init=False, repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse at once whatever is wrong for any model."""
        if not isinstance(self.on, str) or self.on not in ("input", "output"):
            raise ValueError(f"on is {self.on!r}; expected 'input' or 'output'")
        if self.cov is not None and self.std is not None:
            raise ValueError("the size of an effect is either cov or std; got both")
        if self.cov is not None and self.corr is not None:
            raise ValueError("corr goes with std; cov already holds the correlations")
        if is_number(self.corr) and not -1 <= self.corr <= 1:
            raise ValueError(f"corr is {self.corr}; expected a matrix, or a number from -1 to 1")
        _check_std(self.std)
        parsed = distributions.parsed("distribution", self.distribution)
        object.__setattr__(self, "_distributions", parsed)
        each = [parsed] if isinstance(parsed, Distribution) else parsed
        each = list(each.values()) if isinstance(each, dict) else each
        if self.std is None and self.cov is None and not any([x.std for x in each]):  # noqa: C419
            raise ValueError(
                "the effect has no size; give std or cov, or a SciPy distribution with a spread"
            )
        if not isinstance(self.shared, bool):
            _check_shared(self.shared, each)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle then holds public names alone, and opens in every later release.
        keywords = "cov", "corr", "distribution", "shared", "on"
        return functools.partial(Effect, **{x: getattr(self, x) for x in keywords}), (self.std,)


def is_number(x: Any) -> bool:
    return type(x) in (float, int) or (isinstance(x, numbers.Real) and not isinstance(x, bool))


def _check_std(std: Any) -> None:
    if isinstance(std, percentages.HOLDERS) and percentages.has_percentage(std):
        percentages.parts("std", std)
    for x in std.values() if isinstance(std, Mapping) else [std]:
        if is_number(x) and -math.inf < x < 0:
            raise ValueError(f"std has {x}, and a standard deviation cannot be negative")


def _check_shared(shared: Any, each: list[Distribution]) -> None:
    if isinstance(shared, np.bool):
        return
    is_sequence = hasattr(shared, "__len__") and not isinstance(shared, str | bytes | Mapping | set)
    if not is_sequence:
        raise TypeError(
            f"shared is {shared!r}; expected False, True, one label for each point, or a "
            "correlation matrix between the points"
        )
    if is_matrix(shared) and any(x.marginal != NORMAL for x in each):
        raise ValueError(
            "shared is a correlation matrix between points, which only a normal effect may have; "
            "give labels, or True"
        )


def is_matrix(shared: Any) -> bool:
    """Tell a correlation matrix between points from a label for each point."""
    if hasattr(shared, "shape"):
        return len(shared.shape) > 1
    return len(shared) > 0 and isinstance(next(iter(shared)), list | np.ndarray)
