"""Expands R of residual.py about |rho| = 1. kernels/residual.h has the same method.

For rho > 0 and h >= k, which symmetry can always arrange,

    R = rho Phi(-h) Phi(k) - g(-h) g(k) + int_rho^1 (r - rho) phi2(h, k; r) dr.

The first part is Theorem 3 of Thompson and McCrory (2026).
 With a = |h - k| / 2, b = (h + k) / 2,
y = (1 - rho) / (1 + rho) and z^2 = a^2 / y, the integral is

    (1 + rho) / pi y^(3/2) exp(-(a^2 + b^2) / 2) int_0^1 (1 - t^2) exp(-z^2 / 2 t^2) F(t^2) dt,

where F(s) = exp(-b^2 y s / 2) / (1 + y s)^2. Each power of t^2 in F is integrated exactly: by
parts, its moment follows from the one before. F is completely monotone, so what its series omits is
less than the next term.
"""

import math
from typing import NamedTuple

from ..ops import Array, Arrays, Ops
from .normal import mills_ratio

_CHUNK = 8  # terms between two checks of the bound


def limit_part(ops: Ops, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    """Return the part of R before the integral, from the `lower_tails` of h and then of k."""
    xp = ops.xp
    cdf_h, ramp_h, cdf_k, ramp_k = tails
    product = cdf_h * cdf_k
    size = xp.abs(rho)
    value = xp.minimum(cdf_h, cdf_k)
    ramps = xp.minimum(ramp_h, ramp_k)
    side = h * k
    value -= product
    value -= product
    ramps *= xp.minimum(xp.abs(h), xp.abs(k))
    value = value * size
    value -= ramps
    value *= xp.astype(side * rho > 0, rho.dtype)  # A product is faster than `where`.
    value += size * product
    value -= ramp_h * ramp_k
    return value


class ArrangedPair(NamedTuple):
    a: Array
    b: Array
    size: Array  # |rho|


def arranged(ops: Ops, h: Array, k: Array, rho: Array) -> ArrangedPair:
    """Return the variables of the integral. For a negative rho, k changes its sign first."""
    half_h = 0.5 * h
    half_k = (0.5 * k) * ops.xp.copysign(ops.xp.ones_like(rho), rho)
    return ArrangedPair(ops.xp.abs(half_h - half_k), half_h + half_k, ops.xp.abs(rho))


def counts(ops: Ops, a: Array, b: Array, size: Array) -> Array:
    """Flag the pairs whose integral is not negligible. It falls like exp(-z^2 / 2)."""
    return a * a * (1.0 + size) < 2 * ops.tables(a).cutoff * (1.0 - size)


class _ExpansionState(NamedTuple):
    """The state of the series before one term.

    The last three hold the factor before the integral.
    """

    total: Array
    moment: Array
    power: Array  # the coefficient of the exponential in F
    once: Array  # that of the exponential over 1 + y s
    twice: Array  # that of F


def _add_terms(
    ops: Ops, terms: _ExpansionState, pair: Arrays, start: int, stop: int
) -> _ExpansionState:
    square, x, minus_y = pair
    table = ops.tables(terms.total).reciprocals[2 * start : 2 * stop]

    def add(now: _ExpansionState, by_power: float, by_moment: float) -> _ExpansionState:
        # We work in place on each new array, which spares an eager library half of its time.
        moment = square * now.moment
        power = by_power * x
        moment -= 1.0
        moment *= -by_moment
        power *= now.power
        total = ops.multiply_add(now.moment - moment, now.twice, now.total)
        once = ops.multiply_add(minus_y, now.once, power)
        return _ExpansionState(
            total, moment, power, once, ops.multiply_add(minus_y, now.twice, once)
        )

    return ops.fold(add, terms, table[::2], table[1::2])


def _finished(ops: Ops, terms: _ExpansionState, pair: Arrays, allowed: Array, start: int) -> Array:
    """Sum the rest of the series. Each pair takes as many chunks as it needs."""
    terms = _add_terms(ops, terms, pair, start, start + _CHUNK)
    stop = start + _CHUNK
    if 2 * stop >= len(ops.tables(allowed).reciprocals):
        return terms.total

    def rest(allowed: Array, square: Array, x: Array, minus_y: Array, *state: Array) -> Array:
        return _finished(ops, _ExpansionState(*state), (square, x, minus_y), allowed, stop)

    # The weight of a term is its moment less the next, and so less than its moment.
    more = ops.xp.abs(terms.twice * terms.moment) > allowed
    ops.put(terms.total, more, rest, (allowed, *pair, *terms))
    return terms.total


def integral(ops: Ops, a: Array, b: Array, size: Array) -> Array:
    """Return the integral, from the results of `arranged`. It is right only where it `counts`."""
    xp = ops.xp
    tables = ops.tables(a)
    gap = 1.0 - size
    y = gap / (1.0 + size)
    root_y = xp.sqrt(y)
    far = -0.5 * b * b
    z = a / root_y
    scale = xp.exp(far - 0.5 * a * a)
    square = z * z
    lead = (1 / math.pi) * gap * root_y * scale * xp.exp(-0.5 * square)
    terms = _ExpansionState(xp.zeros_like(lead), 1.0 - z * mills_ratio(ops, z), lead, lead, lead)
    pair = square, far * y, -y
    if not ops.adaptive:
        return _add_terms(ops, terms, pair, 0, tables.fixed_terms).total
    return _finished(ops, terms, pair, ops.at_most(tables.tail_error * scale, tables.pair_error), 0)


def residual(ops: Ops, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    """Return R for |rho| beyond `long_reach`, without a branch on any value."""
    pair = arranged(ops, h, k, rho)
    rest = ops.xp.where(counts(ops, *pair), integral(ops, *pair), 0.0)
    return limit_part(ops, h, k, rho, *tails) + rest
