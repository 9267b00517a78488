"""Phi2(h, k; rho), the bivariate normal distribution function, to relative accuracy.

Write gap = 1 - |rho| and u0^2 = gap / (2 - gap). Let alpha and beta be |h - k| and |h + k| over
sqrt(8), exchanged when rho < 0, and

    I(l, r) = exp(-(h^2 + k^2) / 4) / pi * int_l^r exp(-alpha^2 / u^2 - beta^2 u^2) / (1 + u^2) du.

Then Phi2 = Phi(h) Phi(k) + I(u0, 1) for rho >= 0, and P(-k < Z < h) + I(0, u0) for rho < 0. Every
term is positive. kernels/bivariate.h is the same method.

I is the integral of Drezner and Wesolowsky (1990), with u^2 = (1 - r) / (1 + r) for the correlation
r.
"""

import math
from typing import NamedTuple

from ..ops import Array, Arrays, Ops, Partials, Rule
from .normal import SHORT, bounded, cdf, density, short_interval, tail_fraction


def _quadrature(
    ops: Ops, alpha: Array, beta: Array, floor: Array, low: Array, high: Array
) -> Array:
    """Return pi I(low, high) for high <= 8 low, by Gauss-Legendre quadrature in sqrt(u)."""
    xp = ops.xp
    rule = ops.tables(alpha).bvn_rule
    start = xp.sqrt(low)
    width = (high - low) / (xp.sqrt(high) + start)

    def add(total: Array, node: float, weight: float) -> Array:
        v = start + node * width
        u = v * v
        w = beta * u - alpha / u
        return total + weight * v * xp.exp(-floor - w * w) / (1.0 + u * u)

    return 2.0 * width * ops.fold(add, xp.zeros_like(width), rule[::2], rule[1::2])


def _expansion(ops: Ops, alpha: Array, beta: Array, low: Array, high: Array) -> Array:
    """Return the integral of I without its factor, for high <= 1/8 and beta high < 1.

    exp(-alpha^2 / u^2) has an edge that no rule resolves, so expand the rest in u^2 and integrate
    each power against it exactly. Integration by parts gives each moment from the one before.
    """
    xp = ops.xp
    tables = ops.tables(alpha)

    def edge(u: Array) -> tuple[Array, Array]:
        x = ops.at_most(math.sqrt(2) * alpha / u, tables.tail_limit)
        value = u * xp.exp(-0.5 * x * x)
        return value, value / (1.0 + x * tail_fraction(ops, x))

    top, upper = edge(high)
    bottom, lower = edge(low)
    ratio = (low / high) ** 2
    decay = 2.0 * (alpha / high) ** 2
    x = -((beta * high) ** 2)
    y = high * high

    def add(state: Arrays, over_n: float, over_odd: float) -> Arrays:
        total, moment, bottom, power, coefficient = state
        bottom = bottom * ratio
        power = power * x * over_n
        moment = (top - bottom - decay * moment) * over_odd
        coefficient = power - y * coefficient
        return total + coefficient * moment, moment, bottom, power, coefficient

    first = upper - lower
    one = xp.ones_like(x)
    table = tables.reciprocals[: 2 * tables.bvn_terms]
    return ops.fold(add, (first, first, bottom, one, one), table[::2], table[1::2])[0]


def _value(ops: Ops, h: Array, k: Array, rho: Array, gap: Array) -> Array:
    xp = ops.xp
    tables = ops.tables(h)
    h, k, rho, gap = xp.broadcast_arrays(bounded(ops, h), bounded(ops, k), rho, gap)
    negative = rho < 0
    mirrored = xp.where(negative, -k, k)
    alpha = xp.abs(h - mirrored) * math.sqrt(1 / 8)
    beta = xp.abs(h + mirrored) * math.sqrt(1 / 8)
    u0 = ops.at_least(xp.sqrt(gap / (2.0 - gap)), tables.tiny)
    left = xp.where(negative, tables.tiny, u0)
    right = xp.where(negative, u0, 1.0)

    # The exponent is max(h^2, k^2) / 2 + w^2, and w = beta u - alpha / u rises with u. Keep the
    # range on which it is within `depth` of its least value.
    least = ops.at_least(beta * left - alpha / left, 0.0)
    least = bounded(ops, ops.at_most(least, beta * right - alpha / right))
    square = least * least + tables.depth
    root = xp.sqrt(square) + xp.sqrt(square + 4.0 * alpha * beta)
    low = ops.clip(2.0 * alpha / root, left, right)
    high = ops.clip(root / ops.at_least(2.0 * beta, tables.tiny), low, right)
    split = ops.at_least(0.125 * high, low)
    edge = xp.exp(-0.25 * (h * h + k * k)) * _expansion(ops, alpha, beta, low, split)
    bulk = _quadrature(ops, alpha, beta, 0.5 * ops.at_least(h * h, k * k), split, high)
    integral = (bulk + xp.where(split > low, edge, 0.0)) / math.pi

    small = ops.at_most(h, k)
    large = ops.at_least(h, k)
    ceiling = cdf(ops, small)
    beyond = cdf(ops, -large)
    width = h + k
    centre = 0.5 * (large - small)
    short = width * ops.at_least(centre, 1.0) < SHORT
    between = xp.where(short, short_interval(ops, centre, width), ceiling - beyond)
    product = ceiling * xp.where(large > 0, 1.0 - beyond, cdf(ops, large))
    base = xp.where(negative, xp.where(width > 0, between, 0.0), product)
    value = xp.where(
        gap == 0, xp.where(negative, base, ceiling), ops.at_most(base + integral, ceiling)
    )
    return xp.where((gap >= 0) & ~xp.isnan(width), value, math.nan)


class Conditionals(NamedTuple):
    s: Array  # sqrt(1 - rho^2)
    omega_h: Array  # (h - rho k) / s
    omega_k: Array  # (k - rho h) / s


def conditionals(ops: Ops, h: Array, k: Array, rho: Array, gap: Array) -> Conditionals:
    """Standardise each limit, given that the other variable lies on its own limit.

    Where s = 0, the results are their limits as s tends to 0.
    """
    xp = ops.xp
    sign = ops.sign(rho < 0, rho)
    regular = gap > 0
    s = xp.sqrt(xp.where(regular, gap * (2.0 - gap), 1.0))

    def omega(x: Array, y: Array) -> Array:
        offset = (x - sign * y) + sign * gap * y
        limit = ops.tables(h).tail_limit * ops.direction(offset)
        return xp.where(regular, bounded(ops, offset / s), limit)

    return Conditionals(xp.where(regular, s, 0.0), omega(h, k), omega(k, h))


def _partials(ops: Ops, h: Array, k: Array, rho: Array, gap: Array) -> Partials:
    # Phi2 = int_{-inf}^h phi(x) Phi((k - rho x) / s) dx gives the first two. The identity of
    # Plackett (1954) gives the third, phi2, whose limit at s = 0 is 0 wherever it exists.
    xp = ops.xp
    h = bounded(ops, h)
    k = bounded(ops, k)
    s, omega_h, omega_k = conditionals(ops, h, k, rho, gap)
    nans = xp.where(gap >= 0, xp.zeros_like(gap), math.nan)
    by_h = density(ops, h) + nans
    by_k = density(ops, k) + nans
    by_rho = by_h * xp.where(s > 0, density(ops, omega_k) / xp.where(s > 0, s, 1.0), 0.0)
    return by_h * cdf(ops, omega_k), by_k * cdf(ops, omega_h), by_rho, None


def gap_of(ops: Ops, rho: Array) -> Array:
    """Return 1 - |rho|."""
    return 1.0 - ops.sign(rho < 0, rho) * rho


_WITH_GAP = Rule("bvn_cdf_with_gap", _value, _partials)
_PLAIN = Rule(
    "bvn_cdf",
    lambda ops, h, k, rho: _value(ops, h, k, rho, gap_of(ops, rho)),
    lambda ops, h, k, rho: _partials(ops, h, k, rho, gap_of(ops, rho))[:3],
)
RULES = (_PLAIN, _WITH_GAP)


def bvn_cdf(ops: Ops, h: Array, k: Array, rho: Array, gap: Array | None = None) -> Array:
    """Return Phi2(h, k; rho). `gap` is 1 - |rho|, if the caller has it to more digits than rho."""
    return ops.apply(_PLAIN, h, k, rho) if gap is None else ops.apply(_WITH_GAP, h, k, rho, gap)
