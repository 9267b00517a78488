"""The distributions of the components u, each of which has a mean of 0 and a variance of 1.

The draws z are always normal, so that the weights, a proposal and the control of an interval serve
every distribution. A component takes the value that has the same probability below it as its z,
which is called its normal score.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._core.ops import Array, Ops


def normal_tails(z: Array) -> Array:
    """Return Phi(-|z|), as the CPU kernel of this name does."""
    from scipy.special import ndtr

    return ndtr(-np.abs(z))


@dataclass(frozen=True)
class Marginal:
    """One standardised distribution. Two are equal if they have the same shape.

    Attributes:
        name: What a budget calls it.
        shape: Anything that tells it from other distributions.
        quantile: The function that takes Phi(-|z|) and z to u. It is None where u is z itself.
        kurtosis: It is infinite where the tails are too heavy for a square in the control variate.
        nodes: The two values, above and below 0, at which the control variate is fitted.
        tail_width: For heavy tails, the width of the rare wide draws. Otherwise it is 0.
    """

    name: str = field(compare=False)
    shape: object
    quantile: Callable[[Array, Array], Array] | None = field(default=None, compare=False)
    skewness: float = field(default=0.0, compare=False)
    kurtosis: float = field(default=3.0, compare=False)
    nodes: tuple[float, float] = field(default=(math.sqrt(3), -math.sqrt(3)), compare=False)
    is_bounded: bool = field(default=False, compare=False)
    is_symmetric: bool = field(default=True, compare=False)
    tail_width: float = field(default=0.0, compare=False)

    def values(self, ops: Ops, z: Array) -> Array:
        """Return the values that have the normal scores z."""
        return self.quantile(ops.kernel_or(normal_tails)(z), z) if self.quantile else z


def _rectangular(tail: Array, z: Array) -> Array:
    return np.copysign(math.sqrt(3) * (1 - 2 * tail), z)


def _triangular(tail: Array, z: Array) -> Array:
    return np.copysign(math.sqrt(6) * (1 - np.sqrt(2 * tail)), z)


def _arcsine(tail: Array, z: Array) -> Array:
    return np.copysign(math.sqrt(2) * np.cos(math.pi * tail), z)


def _bounded(name: str, quantile: Callable[[Array, Array], Array], kurtosis: float) -> Marginal:
    node = math.sqrt(kurtosis)  # This is the node of the three-point Gauss rule.
    return Marginal(name, name, quantile, kurtosis=kurtosis, nodes=(node, -node), is_bounded=True)


NORMAL = Marginal("normal", "normal")
# The shape of a lognormal error depends on the point, so its component is a normal score: see
# effects.py.
LOGNORMAL = Marginal("lognormal", "lognormal", is_symmetric=False)
NAMED = {
    "normal": NORMAL,
    "rectangular": _bounded("rectangular", _rectangular, 1.8),
    "triangular": _bounded("triangular", _triangular, 2.4),
    "arcsine": _bounded("arcsine", _arcsine, 1.5),
    "lognormal": LOGNORMAL,
}
NAMES = tuple(NAMED)


@dataclass(frozen=True)
class Marginals:
    """The distribution of each of k components."""

    each: tuple[Marginal, ...]

    @property
    def k(self) -> int:
        return len(self.each)

    @functools.cached_property
    def _axes(self) -> dict[Marginal, list[int]]:
        """List the components of each distribution whose values are not their scores."""
        axes: dict[Marginal, list[int]] = {}
        for axis, marginal in enumerate(self.each):
            if marginal.quantile:
                axes.setdefault(marginal, []).append(axis)
        return axes

    def values(self, ops: Ops, z: Array) -> Array:
        """Return the components for z, (n, k or more, draws). Any later rows stay as they are."""
        u = z.copy() if self._axes else z
        for marginal, axes in self._axes.items():
            u[:, axes] = marginal.values(ops, z[:, axes])
        return u
