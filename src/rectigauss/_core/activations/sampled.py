"""The activations that have no exact moments, and so can only be sampled."""

import math
from dataclasses import dataclass

from ..ops import Array, Ops
from .base import Function
from .smooth import sigmoid, tanh_change


@dataclass(frozen=True)
class Elu(Function):
    """The function gain x for x > 0, and gain alpha (exp(x) - 1) elsewhere."""

    alpha: float
    gain: float = 1.0
    extrema = (0.0,)  # ELU has its minimum at 0 if alpha is negative.
    kinks = (0.0,)

    @property
    def curvature(self) -> float:  # type: ignore[override]
        return abs(self.alpha * self.gain)

    def value(self, ops: Ops, x: Array) -> Array:
        return self.gain * ops.xp.where(x > 0, x, self.alpha * ops.xp.expm1(ops.at_most(x, 0.0)))

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        xp = ops.xp
        above = ops.at_least(x, 0.0)
        below = ops.at_most(x, 0.0)
        rise = xp.maximum(step + below, -above)
        fall = xp.minimum(step + above, -below)
        # exp(a) - exp(b) is taken from the larger of the two, so that neither factor overflows.
        gap = xp.exp(below + ops.at_least(fall, 0.0)) * xp.expm1(-xp.abs(fall))
        return self.gain * (rise + self.alpha * xp.copysign(gap, fall))


@dataclass(frozen=True)
class Softsign(Function):
    """The function x / (1 + |x|)."""

    curvature = 2.0
    relative_curvature = 2.0

    def value(self, ops: Ops, x: Array) -> Array:
        x = ops.clip(x, -1e30, 1e30)
        return x / (1.0 + ops.sign(x < 0, x) * x)

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        after = x + step
        size = 1.0 + ops.xp.abs(x)
        crossed = ops.at_most(after * ops.direction(x), 0.0)
        return (step / size + 2.0 * (x / size) * crossed) / (1.0 + ops.xp.abs(after))


_ROOT = math.sqrt(2 / math.pi)
_CUBIC = 0.044715


def _inner(ops: Ops, x: Array) -> Array:
    x = ops.clip(x, -1e3, 1e3)
    return _ROOT * x * (1.0 + _CUBIC * x * x)


@dataclass(frozen=True)
class GeluTanh(Function):
    """GELU's tanh form, x (1 + tanh(sqrt(2 / pi) (x + 0.044715 x^3))) / 2."""

    extrema = (-0.7524614220710163,)
    curvature = 0.8

    def value(self, ops: Ops, x: Array) -> Array:
        return ops.at_least(x, -1e3) * sigmoid(ops, 2.0 * _inner(ops, x))

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        # The factor (1 + tanh) / 2 is constant beyond |x| = 20, so its change is measured from
        # there.
        start = ops.clip(x, -20.0, 20.0)
        way = step + (x - start)
        after = x + step
        inner_step = _ROOT * way * (1.0 + _CUBIC * (start * start + after * (start + after)))
        gate_step = tanh_change(ops, _inner(ops, start), inner_step, 0.5)
        return step * sigmoid(ops, 2.0 * _inner(ops, after)) + x * gate_step
