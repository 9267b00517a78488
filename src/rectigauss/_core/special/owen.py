"""The function of Owen (1956): T(h, a) = int_0^a exp(-h^2 (1 + x^2) / 2) / (1 + x^2) dx / 2 pi."""

import math

from ..ops import Array, Ops, Partials, Rule
from .normal import SHORT, bounded, cdf, density, short_interval


def _quadrature(ops: Ops, h: Array, a: Array) -> Array:
    """Return T for h >= 0 and 0 <= a <= 1, by a Gauss rule over the range that contributes."""
    xp = ops.xp
    tables = ops.tables(h)
    end = ops.at_most(a, math.sqrt(2 * tables.depth) / ops.at_least(h, 1.0))
    decay = -0.5 * h * h

    def add(total: Array, node: float, weight: float) -> Array:
        square = (node * end) ** 2
        return total + weight * xp.exp(decay * square) / (1.0 + square)

    total = ops.fold(add, xp.zeros_like(end), tables.owen_rule[::2], tables.owen_rule[1::2])
    return xp.exp(decay) * (end * total / (2 * math.pi))


def _value(ops: Ops, h: Array, a: Array) -> Array:
    # For a > 1, T(h, a) + T(a h, 1 / a) = (Q(h) + Q(a h)) / 2 - Q(h) Q(a h), with Q(x) = Phi(-x).
    xp = ops.xp
    h, slope = xp.broadcast_arrays(bounded(ops, xp.abs(h)), xp.abs(a))
    steep = slope > 1
    far = bounded(ops, xp.where(h == 0, 0.0, slope) * h)
    inverse = 1.0 / ops.at_least(slope, 1.0)
    integral = _quadrature(ops, xp.where(steep, far, h), xp.where(steep, inverse, slope))
    near_tail = cdf(ops, -h)
    far_tail = cdf(ops, -far)
    value = xp.where(
        steep, 0.5 * (near_tail + far_tail) - near_tail * far_tail - integral, integral
    )
    return xp.where(a < 0, -value, value)


def _partials(ops: Ops, h: Array, a: Array) -> Partials:
    # Under the integral sign, dT/dh = -phi(h) (Phi(a h) - 1/2). dT/da is the integrand.
    xp = ops.xp
    huge = math.sqrt(float(xp.finfo(a.dtype).max)) / 2
    h = bounded(ops, h)
    a = ops.clip(a, -huge, huge)
    x = bounded(ops, a * h)
    probability = xp.where(xp.abs(x) < SHORT, short_interval(ops, 0.5 * x, x), cdf(ops, x) - 0.5)
    return -density(ops, h) * probability, density(ops, h) * density(ops, x) / (1.0 + a * a)


_OWEN = Rule("owens_t", _value, _partials)


def owens_t(ops: Ops, h: Array, a: Array) -> Array:
    return ops.apply(_OWEN, h, a)
