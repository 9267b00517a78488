"""The interface that every activation f supplies.

For Gaussian W with covariance Sigma, the covariance of f(W) is D Sigma D plus a residual, where D
holds the expected slopes E f'(W_i). The residual is positive semidefinite, and it vanishes where
f is linear. Computing the two apart is what keeps large means from cancelling.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from ..ops import Array, Arrays, Ops
from ..special.normal import bounded


class LayerMoments(NamedTuple):
    """The moments of single units, with the units along the last axis."""

    mean: Array
    slope: Array
    residual: Array  # the diagonal of the residual covariance
    parts: Arrays  # whatever `Activation.pairs` needs of each unit


class Function(ABC):
    """An activation that can be evaluated, and so sampled.

    Instances are immutable and hashable, so that a compiler can specialise on them.
    """

    is_continuous = True
    curvature = math.inf  # a bound on |f''| away from the kinks
    relative_curvature = math.inf  # a bound on |f'' / f'|

    @property
    def kinks(self) -> tuple[float, ...]:
        """Every x at which the slope of a continuous f may jump."""
        return ()

    @property
    def extrema(self) -> tuple[float, ...]:
        """Every x at which f may change between falling and rising."""
        return ()

    @abstractmethod
    def value(self, ops: Ops, x: Array) -> Array:
        """Return f(x)."""

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        """Return f(x + step) - f(x).

        A continuous f overrides this, to keep a small step's digits.
        """
        return self.value(ops, x + step) - self.value(ops, x)


class Activation(Function):
    """An activation that also has exact moments."""

    cost = 1  # working arrays for each pair, relative to ReLU
    has_cheap_pairs = False  # whether a pair costs little more alone than in a tile
    steep = False  # whether a covariance goes as the square root of 1 - |rho|

    @abstractmethod
    def units(self, ops: Ops, mu: Array, variance: Array) -> LayerMoments:
        """Return the moments of single units.

        Both arrays are (n, p) and finite, with variance >= 0.
        """

    def slope(self, ops: Ops, mu: Array, variance: Array) -> Array:
        """Return the `slope` of `units` alone."""
        return self.units(ops, mu, variance).slope

    @abstractmethod
    def pairs(self, ops: Ops, left: Arrays, right: Arrays, cov: Array) -> Array:
        """Return the residual covariance on a tile, from the `parts` of its rows and columns.

        `cov` is finite, but rounding may have left it beyond sigma_i sigma_j.
        """


class SafeStd(NamedTuple):
    live: Array  # whether sigma > 0
    sd: Array  # sigma, with 1 in place of 0


def deviation(ops: Ops, variance: Array) -> SafeStd:
    """Return the standard deviation in a form that is safe to divide by and to differentiate."""
    live = variance > 0
    return SafeStd(live, ops.xp.sqrt(ops.xp.where(live, variance, 1.0)))


def standardised(ops: Ops, offset: Array, live: Array, sd: Array) -> Array:
    """Return h = offset / sigma, clipped to where the tails underflow.

    At sigma = 0 it is the limit.
    """
    xp = ops.xp
    limit = ops.tables(offset).tail_limit
    inside = live & (xp.abs(offset) < limit * sd)
    h = bounded(ops, xp.where(inside, offset, 0.0) / sd)
    return xp.where(inside, h, limit * ops.direction(offset))


def correlation(ops: Ops, cov: Array, sd_i: Array, sd_j: Array) -> Array:
    # We divide twice, so that no step and no derivative leaves the range of a variance.
    rho = cov / sd_i / sd_j
    return ops.repair(rho, ops.clip(rho, -1.0, 1.0))
