"""R(h, k, rho): what is left of Cov(relu(h + Z1), relu(k + Z2)) after rho Phi(h) Phi(k).

    R = int_0^rho (rho - r) phi2(h, k; r) dr = sum_{n >= 2} rho^n a_n(h) a_n(k)

It is the whole of Theorems 2 and 3 with nothing left to cancel. Small |rho| takes the series, and
the rest the Drezner-Wesolowsky integral.
"""

import math

from .bivariate import bvn_cdf, conditionals, gap_of
from .normal import cdf, density
from .ops import Array, Arrays, Ops, Rule
from .tables import Tables

# Where pairs can be picked out, a longer series costs more than it spares the quadrature. Where
# they cannot, one pair beyond the series sends its whole tile there.
_ADAPTIVE_REACH = 9 / 32
_FIXED_REACH = 23 / 32


def _series_length(tables: Tables, reach: float) -> int:
    """How many terms, from n = 2 on, serve |rho| <= reach."""
    return tables.series_lengths[math.ceil(reach * tables.series_bins)]


def _series_coefficients(ops: Ops, h: Array, count: int) -> Array:
    """a_2(h), ..., a_{count + 1}(h) along a new first axis, by the Hermite recurrence."""
    tables, first = ops.tables(h), density(ops, h) * math.sqrt(0.5)

    def step(state: Arrays, forward: float, backward: float) -> tuple[Arrays, Array]:
        return (forward * h * state[0] - backward * state[1], state[0]), state[0]

    return ops.recur(
        step, (first, first), tables.series_forward[:count], tables.series_backward[:count]
    )[1]


def _quadrature(ops: Ops, h: Array, k: Array, rho: Array, tier: int) -> Array:
    """R by Gauss-Legendre in v, where v^8 = u^2 = (1 - r) / (1 + r), on the range that counts."""
    xp, tables = ops.xp, ops.tables(h)
    k, rho = xp.where(rho < 0, -k, k), xp.abs(rho)
    a, b = xp.abs(h - k), xp.abs(h + k)
    start = (1.0 - rho) / (1.0 + rho)
    high = tables.clip / ops.at_least(b, tables.clip)
    low = ops.at_least(ops.at_least(xp.sqrt(start), a / tables.clip), tables.floor * high)
    low = xp.sqrt(xp.sqrt(ops.at_most(low, high)))
    width = xp.sqrt(xp.sqrt(high)) - low
    a, b = -0.125 * a * a, -0.125 * b * b
    rule = tables.tier_rules[tables.tier_starts[tier] : tables.tier_starts[tier + 1]]

    def add(total: Array, node: float, weight: float) -> Array:
        v = low + node * width
        square = v * v
        u2 = (square * square) ** 2
        return (
            total + weight * v * square * (u2 - start) * xp.exp(a / u2 + b * u2) / (1.0 + u2) ** 2
        )

    total = ops.fold(add, xp.zeros_like(width), rule[::2], rule[1::2])
    return 4 / math.pi * (1.0 + rho) * xp.exp(a + b) * width * total


def _value(ops: Ops, h: Array, k: Array, rho: Array) -> Array:
    xp, tables = ops.xp, ops.tables(h)
    size = xp.abs(rho)
    reach = _ADAPTIVE_REACH if ops.adaptive else _FIXED_REACH
    count = _series_length(tables, reach)
    left, right = _series_coefficients(ops, h, count), _series_coefficients(ops, k, count)
    value = rho * ops.power_series(left, right, rho)
    hard = size > reach
    if not ops.adaptive:
        return ops.patch(
            hard, lambda: _quadrature(ops, h, k, rho, len(tables.tier_limits) - 1), value
        )
    h, k, rho, size, hard = xp.broadcast_arrays(h, k, rho, size, hard)
    h, k, rho, size = h[hard], k[hard], rho[hard], size[hard]
    results = xp.zeros_like(rho)
    for tier, limit in enumerate(tables.tier_limits):
        chosen = (size > reach) & (size <= limit)
        if xp.any(chosen):
            results[chosen] = _quadrature(ops, h[chosen], k[chosen], rho[chosen], tier)
        reach = limit
    value[hard] = results
    return value


def _reflected(ops: Ops, h: Array, k: Array, rho: Array) -> Arrays:
    """-|h|, -|k| and the rho at which R is the same, then the two signs that took them there."""
    sign_h, sign_k = ops.sign(h > 0, h), ops.sign(k > 0, k)
    return sign_h * h, sign_k * k, sign_h * sign_k * rho, sign_h, sign_k


def residual_partials(ops: Ops, h: Array, k: Array, rho: Array) -> Arrays:
    """The derivatives of R by h, k and rho."""
    # With C = R + rho Phi(h) Phi(k), Price's theorem gives dC/drho = Phi2, and
    #     dC/dh = Cov(H(h + Z1), relu(k + Z2))
    #           = k Phi2 + phi(k) Phi(omega_h) + rho phi(h) Phi(omega_k) - Phi(h) g(k).
    # That cancels for large k, so it is taken at -|h| and -|k|.
    h, k, rho, sign_h, sign_k = _reflected(ops, h, k, rho)
    _, omega_h, omega_k = conditionals(ops, h, k, rho, gap_of(ops, rho))
    cdf_h, cdf_k = cdf(ops, h), cdf(ops, k)
    by_rho = bvn_cdf(ops, h, k, rho) - cdf_h * cdf_k
    along_h = density(ops, h) * (cdf(ops, omega_k) - cdf_k)
    along_k = density(ops, k) * (cdf(ops, omega_h) - cdf_h)
    return (
        sign_h * (k * by_rho + along_k + rho * along_h),
        sign_k * (h * by_rho + along_h + rho * along_k),
        sign_h * sign_k * by_rho,
    )


_RESIDUAL = Rule("residual", _value, residual_partials)


def residual(ops: Ops, h: Array, k: Array, rho: Array) -> Array:
    """R for |rho| <= 1 and |h|, |k| <= `far`, beyond which it counts as 0."""
    return ops.apply(_RESIDUAL, h, k, rho)
