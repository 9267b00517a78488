"""The standard normal density phi, its integral Phi, and the integral of that, g = phi + x Phi."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..ops import Array, Ops, Rule

PEAK = 1 / math.sqrt(2 * math.pi)
SHORT = 0.06  # `short_interval` is exact up to this width, in units of the density's local scale.


def bounded(ops: Ops, x: Array) -> Array:
    """Clip x to where the tails underflow, so that no product with it is inf * 0."""
    limit = ops.tables(x).tail_limit
    return ops.clip(x, -limit, limit)


def density(ops: Ops, x: Array) -> Array:
    return PEAK * ops.xp.exp(-0.5 * x * x)


def _polynomial(ops: Ops, coefficients: Sequence[float], y: Array) -> Array:
    def step(total: Array, coefficient: float) -> Array:
        total += coefficient
        total *= y
        return total

    return ops.fold(step, coefficients[0] * y, coefficients[1:-1]) + coefficients[-1]


def mills_ratio(ops: Ops, x: Array) -> Array:
    """Return Phi(-x) / phi(x) for 0 <= x <= 40."""
    tables = ops.tables(x)
    t = tables.tail_scale / (tables.tail_scale + x)
    return t * _polynomial(ops, tables.mills, 2.25 * t - 1.25)


def tail_fraction(ops: Ops, x: Array) -> Array:
    """Return the continued fraction Phi(-x) / g(-x) = x + 2 / (x + 3 / ...), for 0 <= x <= 40.

    With it g(-x) = phi(x) / (1 + x * fraction), so neither tail is a difference.
    """
    tables = ops.tables(x)
    t = tables.tail_scale / (tables.tail_scale + x)
    return x + t * _polynomial(ops, tables.tail, 2.25 * t - 1.25)


class Tails(NamedTuple):
    """Phi and g at one argument that is not positive."""

    cdf: Array
    ramp: Array


def lower_tails(ops: Ops, x: Array) -> Tails:
    """Return Phi(-|x|) and g(-|x|)."""
    x = ops.at_most(ops.xp.abs(x), ops.tables(x).tail_limit)
    fraction = tail_fraction(ops, x)
    ramp = density(ops, x) / (1.0 + x * fraction)
    return Tails(ops.xp.where(x == 0, 0.5, ramp * fraction), ramp)


def _cdf(ops: Ops, x: Array) -> Array:
    tail = lower_tails(ops, x).cdf
    return ops.xp.where(x > 0, 1.0 - tail, tail)


def _ramp(ops: Ops, x: Array) -> Array:
    return lower_tails(ops, x).ramp + ops.at_least(x, 0.0)


def cdf(ops: Ops, x: Array) -> Array:
    """Return Phi(x)."""
    return ops.apply(_CDF, x)


def ramp(ops: Ops, x: Array) -> Array:
    """Return g(x), which is E relu(x + Z) for a standard normal Z."""
    return ops.apply(_RAMP, x)


def tails(ops: Ops, x: Array) -> Tails:
    """Return Phi(x) and g(x) for x <= 0, with their derivatives, at the cost of one of them."""
    values = lower_tails(ops, ops.detach(x))
    return Tails(ops.apply(_KNOWN_CDF, x, values.cdf), ops.apply(_KNOWN_RAMP, x, values.ramp))


def short_interval(ops: Ops, centre: Array, width: Array) -> Array:
    """Integrate phi by its Taylor series, where |width| max(1, |centre|) <= SHORT."""
    c = centre * centre
    w = width * width
    series = ((c - 15.0) * c + 45.0) * c - 15.0
    series = ((c - 6.0) * c + 3.0) + series * w / 168.0
    series = (c - 1.0) + series * w / 80.0
    return density(ops, centre) * width * (1.0 + series * w / 24.0)


_CDF = Rule("cdf", _cdf, lambda ops, x: (density(ops, bounded(ops, x)),))
_RAMP = Rule("ramp", _ramp, lambda ops, x: (cdf(ops, x),))
_KNOWN_CDF, _KNOWN_RAMP = (
    Rule(
        f"known_{rule.name}",
        lambda ops, x, value: 1.0 * value,
        lambda ops, x, value, rule=rule: (*rule.partials(ops, x), None),
    )
    for rule in (_CDF, _RAMP)
)
