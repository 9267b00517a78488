"""The residual R(h, k, rho) = Cov(relu(h + Z1), relu(k + Z2)) - rho Phi(h) Phi(k).

    R = int_0^rho (rho - r) phi2(h, k; r) dr = sum_{n >= 2} rho^n a_n(h) a_n(k)

This is Theorems 2 and 3 of Thompson and McCrory (2026), in a form in which nothing cancels. The
series is the formula of Mehler (1866). Small |rho| takes that, and large |rho| takes expansion.py.
"""

import functools
import itertools
import math
from typing import NamedTuple

from ..ops import Array, Arrays, Ops, Rule
from . import expansion
from .bivariate import bvn_cdf, conditionals, gap_of
from .normal import cdf, density, lower_tails
from .tables import Tables

# In a library that can select entries cheaply, a tile sums a short series that serves |rho| up to
# this. The pairs beyond it are then computed separately.
_SHORT_REACH = 9 / 32
_FEW = 2**14  # With fewer pairs than this, one length of series serves all of them faster.


def _series_length(tables: Tables, reach: float) -> int:
    """Return how many terms, from n = 2 on, serve |rho| <= reach."""
    return tables.series_lengths[math.ceil(reach * tables.series_bins)]


def _series_coefficients(ops: Ops, h: Array, count: int) -> Array:
    """Return a_2(h), ..., a_{count + 1}(h) along a new first axis, by the Hermite recurrence."""
    tables = ops.tables(h)
    first = density(ops, h) * math.sqrt(0.5)

    def step(state: Arrays, forward: float, backward: float) -> tuple[Arrays, Array]:
        return (forward * h * state[0] - backward * state[1], state[0]), state[0]

    return ops.recur(
        step, (first, first), tables.series_forward[:count], tables.series_backward[:count]
    )[1]


def _tile_series(ops: Ops, reach: float, h: Array, k: Array, rho: Array) -> Array:
    """Sum the series for a column h and a row k, whose pairs share each unit's coefficients."""
    count = _series_length(ops.tables(h), reach)
    rows = h.shape[-2]
    if h.mT.shape[:-1] == k.shape[:-1]:
        both = _series_coefficients(ops, ops.xp.concat([h.mT, k], axis=-1), count)
        left = both[..., :rows].mT
        right = both[..., rows:]
    else:
        left, right = (_series_coefficients(ops, x, count) for x in (h, k))
    return rho * ops.power_series(left, right, rho)


def _pair_series(ops: Ops, reach: float, h: Array, k: Array, rho: Array) -> Array:
    """Sum the series for pairs that share no unit.

    a_n(h) is phi(h) u_{n-2} times a constant, where

        u_{n+1} = step_n h u_n - u_{n-1}

    is a Hermite polynomial, scaled to keep that form. Those of k hold the power of rho too.
    """
    xp = ops.xp
    tables = ops.tables(h)
    h, k, rho = xp.broadcast_arrays(h, k, rho)
    count = _series_length(tables, reach)
    slant = rho * k
    decline = -rho * rho

    def add(state: Arrays, step: float, weight: float) -> Arrays:
        total, u, u_before, v, v_before = state
        u_next = step * h
        v_next = step * slant
        u_next *= u
        u_next -= u_before
        v_next *= v
        v_next = ops.multiply_add(decline, v_before, v_next)
        return ops.multiply_add(weight * u, v, total), u_next, u, v_next, v

    zero = xp.zeros_like(rho)
    one = xp.ones_like(rho)
    state = zero, one, zero, one, zero
    total = ops.fold(add, state, tables.pair_steps[:count], tables.pair_weights[:count])[0]
    return rho * rho * xp.exp(-0.5 * (h * h + k * k)) * total


def _picked(ops: Ops, least: float, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    """Return R for |rho| above `least`. Each pair takes the method and the length that it needs."""
    reach = ops.tables(h).series_reach
    size = ops.xp.abs(rho)
    value = expansion.limit_part(ops, h, k, rho, *tails)
    pair = expansion.arranged(ops, h, k, rho)
    counts = (size > reach) & expansion.counts(ops, *pair)
    ops.put(value, counts, lambda x, *pair: x + expansion.integral(ops, *pair), (value, *pair))
    edges = [_SHORT_REACH, (_SHORT_REACH + reach) / 2] if math.prod(size.shape) > _FEW else []
    for low, high in itertools.pairwise([least, *(x for x in edges if x > least), reach]):
        series = functools.partial(_pair_series, ops, high)
        ops.put(value, (size > low) & (size <= high), series, (h, k, rho))
    return value


def _value_with_tails(ops: Ops, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    xp = ops.xp
    arguments = (h, k, rho, *tails)
    tile = rho.ndim > 1 and h.shape[-1] == k.shape[-2] == 1 < k.shape[-1]
    if not ops.adaptive:
        reach = ops.tables(h).long_reach
        value = (_tile_series if tile else _pair_series)(ops, reach, h, k, rho)
        return ops.patch(xp.abs(rho) > reach, lambda: expansion.residual(ops, *arguments), value)
    if not tile:
        return _picked(ops, -1.0, *xp.broadcast_arrays(*arguments))
    value = _tile_series(ops, _SHORT_REACH, h, k, rho)
    ops.put(
        value, xp.abs(rho) > _SHORT_REACH, functools.partial(_picked, ops, _SHORT_REACH), arguments
    )
    return value


def _value(ops: Ops, h: Array, k: Array, rho: Array) -> Array:
    return _value_with_tails(ops, h, k, rho, *lower_tails(ops, h), *lower_tails(ops, k))


class ResidualPartials(NamedTuple):
    by_h: Array
    by_k: Array
    by_rho: Array


def residual_partials(ops: Ops, h: Array, k: Array, rho: Array) -> ResidualPartials:
    """Return the derivatives of R."""
    # With C = R + rho Phi(h) Phi(k), the theorem of Price (1958) gives dC/drho = Phi2, and
    #     dC/dh = Cov(H(h + Z1), relu(k + Z2))
    #           = k Phi2 + phi(k) Phi(omega_h) + rho phi(h) Phi(omega_k) - Phi(h) g(k).
    # That cancels for large k, so it is taken at -|h| and -|k|.
    sign_h = ops.sign(h > 0, h)
    sign_k = ops.sign(k > 0, k)
    h = sign_h * h
    k = sign_k * k
    rho = sign_h * sign_k * rho  # R is the same after this reflection.
    _, omega_h, omega_k = conditionals(ops, h, k, rho, gap_of(ops, rho))
    cdf_h = cdf(ops, h)
    cdf_k = cdf(ops, k)
    by_rho = bvn_cdf(ops, h, k, rho) - cdf_h * cdf_k
    along_h = density(ops, h) * (cdf(ops, omega_k) - cdf_k)
    along_k = density(ops, k) * (cdf(ops, omega_h) - cdf_h)
    return ResidualPartials(
        sign_h * (k * by_rho + along_k + rho * along_h),
        sign_k * (h * by_rho + along_h + rho * along_k),
        sign_h * sign_k * by_rho,
    )


_RESIDUAL = Rule("residual", _value, residual_partials)
_WITH_TAILS = Rule(
    "residual_with_tails",
    _value_with_tails,
    lambda ops, h, k, rho, *tails: (*residual_partials(ops, h, k, rho), *[None] * len(tails)),
)


def residual(ops: Ops, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    """Return R for |rho| <= 1 and |h|, |k| <= `far`, beyond which it counts as 0.

    A caller that has them passes the `lower_tails` of h and then those of k.
    """
    return ops.apply(_WITH_TAILS if tails else _RESIDUAL, h, k, rho, *map(ops.detach, tails))
