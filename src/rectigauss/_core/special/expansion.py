"""R of residual.py beyond its series, from |rho| = 1 down. kernels/residual.h has the same method.

For rho > 0 and h >= k, which symmetry can always arrange,

    R = rho Phi(-h) Phi(k) - g(-h) g(k) + int_rho^1 (r - rho) phi2(h, k; r) dr.

The first part is Theorem 3 of the paper. With a = |h - k| / 2, b = (h + k) / 2,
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

_CHUNK = 8  # terms between two looks at the bound


def limit_part(ops: Ops, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    """The part before the integral, from the `lower_tails` of h and of k."""
    xp, (cdf_h, ramp_h, cdf_k, ramp_k) = ops.xp, tails
    product, size = cdf_h * cdf_k, xp.abs(rho)
    value, ramps, side = xp.minimum(cdf_h, cdf_k), xp.minimum(ramp_h, ramp_k), h * k
    value -= product
    value -= product
    ramps *= xp.minimum(xp.abs(h), xp.abs(k))
    value = value * size
    value -= ramps
    value *= xp.astype(side * rho > 0, rho.dtype)  # which is quicker than a choice
    value += size * product
    value -= ramp_h * ramp_k
    return value


def arranged(ops: Ops, h: Array, k: Array, rho: Array) -> Arrays:
    """a, b and |rho|."""
    half_h, half_k = 0.5 * h, (0.5 * k) * ops.xp.copysign(ops.xp.ones_like(rho), rho)
    return ops.xp.abs(half_h - half_k), half_h + half_k, ops.xp.abs(rho)


def counts(ops: Ops, a: Array, b: Array, size: Array) -> Array:
    """Where the integral is not negligible. It falls like exp(-z^2 / 2)."""
    return a * a * (1.0 + size) < 2 * ops.tables(a).cutoff * (1.0 - size)


class _Terms(NamedTuple):
    """The series before one of its terms. The last three hold the factor before the integral."""

    total: Array
    moment: Array
    power: Array  # the coefficient of the exponential in F
    once: Array  # that of the exponential over 1 + y s
    twice: Array  # that of F


def _add_terms(ops: Ops, terms: _Terms, pair: Arrays, start: int, stop: int) -> _Terms:
    (square, x, minus_y), table = pair, ops.tables(terms.total).reciprocals[2 * start : 2 * stop]

    def add(now: _Terms, by_power: float, by_moment: float) -> _Terms:
        # In place where an array is new, which spares an eager library half of its time.
        moment, power = square * now.moment, by_power * x
        moment -= 1.0
        moment *= -by_moment
        power *= now.power
        total = ops.multiply_add(now.moment - moment, now.twice, now.total)
        once = ops.multiply_add(minus_y, now.once, power)
        return _Terms(total, moment, power, once, ops.multiply_add(minus_y, now.twice, once))

    return ops.fold(add, terms, table[::2], table[1::2])


def _finished(ops: Ops, terms: _Terms, pair: Arrays, allowed: Array, start: int) -> Array:
    """The sum, of which each pair takes as many chunks as it needs."""
    terms, stop = _add_terms(ops, terms, pair, start, start + _CHUNK), start + _CHUNK
    if 2 * stop >= len(ops.tables(allowed).reciprocals):
        return terms.total

    def rest(allowed: Array, *picked: Array) -> Array:
        return _finished(ops, _Terms(*picked[:5]), picked[5:], allowed, stop)

    # The weight of a term is its moment less the next, and so less than its moment.
    more = ops.xp.abs(terms.twice * terms.moment) > allowed
    ops.put(terms.total, more, rest, (allowed, *terms, *pair))
    return terms.total


def integral(ops: Ops, a: Array, b: Array, size: Array) -> Array:
    """For the results of `arranged`, where it `counts`."""
    xp, tables, gap = ops.xp, ops.tables(a), 1.0 - size
    y = gap / (1.0 + size)
    root_y, far = xp.sqrt(y), -0.5 * b * b
    z, scale = a / root_y, xp.exp(far - 0.5 * a * a)
    square = z * z
    lead = (1 / math.pi) * gap * root_y * scale * xp.exp(-0.5 * square)
    terms = _Terms(xp.zeros_like(lead), 1.0 - z * mills_ratio(ops, z), lead, lead, lead)
    pair = square, far * y, -y
    if not ops.adaptive:
        return _add_terms(ops, terms, pair, 0, tables.fixed_terms).total
    return _finished(ops, terms, pair, ops.at_most(tables.tail_error * scale, tables.pair_error), 0)


def residual(ops: Ops, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    """R with no branch, for |rho| beyond `long_reach`."""
    pair = arranged(ops, h, k, rho)
    rest = ops.xp.where(counts(ops, *pair), integral(ops, *pair), 0.0)
    return limit_part(ops, h, k, rho, *tails) + rest
