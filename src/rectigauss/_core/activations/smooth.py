"""tanh, the sigmoid, softplus, SiLU and GELU.

Each has its values, and a mixture for its moments.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from ..ops import Array, Arrays, Ops
from ..special.normal import SHORT, bounded, cdf, short_interval
from .base import Activation, LayerMoments
from .mixture import Mixture, Shape, expectation
from .mixture_pairs import pair_residual


class Smooth(Activation):
    """An activation whose moments come from its `mixture`."""

    mixture: ClassVar[Mixture]

    @property
    def cost(self) -> int:  # type: ignore[override]
        return 20 if self.mixture.logistic else 1  # The closed form has an array for each node.

    @property
    def steep(self) -> bool:  # type: ignore[override]
        return self.mixture.shape == Shape.STEP

    def units(self, ops: Ops, mu: Array, variance: Array) -> LayerMoments:
        mean, slope = (expectation(ops, self.mixture, order, mu, variance) for order in (0, 1))
        parts = mu, variance
        residual = self.pairs(ops, parts, parts, variance)
        return LayerMoments(mean, slope, ops.repair(residual, ops.at_least(residual, 0.0)), parts)

    def slope(self, ops: Ops, mu: Array, variance: Array) -> Array:
        return expectation(ops, self.mixture, 1, mu, variance)

    def pairs(self, ops: Ops, left: Arrays, right: Arrays, cov: Array) -> Array:
        return pair_residual(ops, self.mixture, (0, 0), (*left, *right, cov))


def _decay(ops: Ops, x: Array) -> Array:
    """Return exp(-|x|). At 0 it has the derivative from the left, as the branches on x > 0 do."""
    return ops.xp.exp(ops.xp.where(x > 0, -x, x))


def sigmoid(ops: Ops, x: Array) -> Array:
    decay = _decay(ops, x)
    return ops.xp.where(x > 0, 1.0, decay) / (1.0 + decay)


def tanh_change(ops: Ops, x: Array, step: Array, height: float = 1.0) -> Array:
    """Return height * (tanh(x + step) - tanh(x)), without cancellation."""
    xp = ops.xp
    side = ops.sign(x < 0, x)
    # Beyond this, exp(2 |x|) would leave its range. The step starts there, and what lies further
    # out counts as flat: it holds less than 1e-30.
    limit = 0.4 * math.log(xp.finfo(x.dtype).max)
    beyond = ops.at_least(xp.abs(x) - limit, 0.0)
    inward = (-2.0 * side) * step
    if not ops.adaptive or xp.any(beyond > 0):  # This changes no other entry.
        inward = xp.maximum(inward - 2.0 * beyond, xp.where(beyond > 0, 0.0 * beyond, -math.inf))
    growth = xp.exp(2.0 * ops.at_most(xp.abs(x), limit))
    divisor = (1.0 + growth) / xp.expm1(inward)
    divisor += 1.0
    return (-2.0 * height) * side / (1.0 + 1.0 / growth) / divisor


@dataclass(frozen=True)
class Tanh(Smooth):
    mixture = Mixture(Shape.STEP, logistic=True, width=0.5, height=2.0, base=-1.0)
    curvature = 0.77
    relative_curvature = 2.0

    def value(self, ops: Ops, x: Array) -> Array:
        return ops.xp.tanh(x)

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        return tanh_change(ops, x, step)


@dataclass(frozen=True)
class Sigmoid(Smooth):
    mixture = Mixture(Shape.STEP, logistic=True)
    curvature = 0.0963
    relative_curvature = 1.0

    def value(self, ops: Ops, x: Array) -> Array:
        return sigmoid(ops, x)

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        return tanh_change(ops, 0.5 * x, 0.5 * step, 0.5)


@dataclass(frozen=True)
class Softplus(Smooth):
    mixture = Mixture(Shape.RAMP, logistic=True)
    curvature = 0.25
    relative_curvature = 1.0

    def value(self, ops: Ops, x: Array) -> Array:
        return ops.xp.where(x > 0, x, 0.0) + ops.xp.log1p(_decay(ops, x))

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        xp = ops.xp
        short = xp.log1p(sigmoid(ops, x) * xp.expm1(ops.clip(step, -1.0, 1.0)))
        line = ops.at_least(step, -x) - ops.at_least(-x, 0.0)
        long = line + xp.log1p(_decay(ops, x + step)) - xp.log1p(_decay(ops, x))
        return xp.where(xp.abs(step) < 1, short, long)


@dataclass(frozen=True)
class Silu(Smooth):
    mixture = Mixture(Shape.GATE, logistic=True)
    curvature = 0.5
    extrema = (-1.2784645427610737,)

    def value(self, ops: Ops, x: Array) -> Array:
        # The bound makes x = -inf give 0 and not NaN.
        return ops.at_least(x, -1e3) * sigmoid(ops, x)

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        return step * sigmoid(ops, x + step) + x * tanh_change(ops, 0.5 * x, 0.5 * step, 0.5)


@dataclass(frozen=True)
class Gelu(Smooth):
    mixture = Mixture(Shape.GATE, logistic=False)
    curvature = 0.8
    extrema = (-0.7517915246935645,)

    def value(self, ops: Ops, x: Array) -> Array:
        return ops.at_least(x, -ops.tables(x).tail_limit) * cdf(ops, x)

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        xp = ops.xp
        side = ops.sign(x > 0, x)
        middle = bounded(ops, x + 0.5 * step)
        tail = cdf(ops, side * (x + step))
        short = xp.abs(step) * ops.at_least(xp.abs(middle), 1.0) <= SHORT
        probability = xp.where(
            short, short_interval(ops, middle, step), side * (tail - cdf(ops, side * x))
        )
        return step * xp.where(x > 0, 1.0 - tail, tail) + x * probability
