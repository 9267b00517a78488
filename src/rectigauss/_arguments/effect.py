"""One source of uncertainty, as a caller describes it."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, TypeGuard

import numpy as np

from .._sampler.marginals import NORMAL
from .._sampler.scipy_distributions import Distribution
from .read import distributions, percentages
from .read.distributions import Parsed
from .types import DistributionLike, HasShape, StdLike, TableLike


@dataclass(frozen=True, eq=False)
class Effect:
    """One source of uncertainty, such as noise, a calibration, or the model's own error.

    Every call that takes an uncertainty takes ``effects``, a dictionary of these by name. Effects
    are independent of each other, have a mean of 0, and add.

    Parameters
    ----------
    std : float, str, array_like, dict or table, shape (..., m), optional
        The standard deviation, in any form that `propagate` takes. A dictionary may leave out the
        inputs that the effect does not touch. A percentage keeps the sign of the value, so a gain
        moves a negative reading down as it moves a positive one up.
    cov : array_like or table, shape (..., m, m), optional
        The covariance, in place of `std` and `corr`.
    corr : float, array_like or table, shape (..., m, m), optional
        The correlations between the inputs, or one number for all pairs. With ``corr=1``, one
        variable moves all inputs. A labelled matrix may leave inputs out.
    distribution : str, SciPy distribution, list or dict, default "normal"
        The distribution for all inputs or for each, as in `estimate`. Beside `std` it gives the
        shape alone. Without one, a SciPy distribution keeps its own standard deviation, and its
        mean must be 0 or the input's mean.
    shared : bool, list or array_like, default False
        Which points have the same error, for `joint`. False means none, and True means all. With a
        label for each point, those with equal labels share it. A normal effect may also have a
        correlation matrix between the n points, shape (n, n).
    on : {"input", "output"}, default "input"
        "output" adds the error to the model's result. A percentage is then one of the prediction.

    Raises
    ------
    ValueError
        If the effect has no size or two, or if a number is out of its range.
    TypeError
        If `distribution` or `shared` is of no kind that is listed above.

    References
    ----------
    JCGM 100:2008. Guide to the expression of uncertainty in measurement. Clauses 3.2 and 4.3.

    Examples
    --------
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

    std: StdLike | None = None
    _: KW_ONLY
    cov: TableLike | None = None
    corr: TableLike | None = None
    distribution: DistributionLike = "normal"
    shared: bool | Sequence[Any] | HasShape = False
    on: Literal["input", "output"] = "input"
    _distributions: Parsed = field(init=False, repr=False)
    # What read/effects.py last made of this effect. The key holds its contents and the inputs.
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


def is_number(x: Any) -> TypeGuard[float]:
    return type(x) in (float, int) or (isinstance(x, numbers.Real) and not isinstance(x, bool))


def _check_std(std: Any) -> None:
    if percentages.has_percentage(std):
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
