"""R(h, k, rho): what is left of Cov(relu(h + Z1), relu(k + Z2)) after rho Phi(h) Phi(k).

    R = int_0^rho (rho - r) phi2(h, k; r) dr = sum_{n >= 2} rho^n a_n(h) a_n(k)

It is the whole of Theorems 2 and 3 with nothing left to cancel. Small |rho| takes the series, and
the rest the expansion of expansion.py.
"""

import functools
import itertools
import math

from ..ops import Array, Arrays, Ops, Rule
from . import expansion
from .bivariate import bvn_cdf, conditionals, gap_of
from .normal import cdf, density, lower_tails
from .tables import Tables

_SHORT_REACH = 9 / 32  # where pairs can be picked out, those beyond it take a longer series apart
_FEW = 2**14  # pairs, for which the steps of several series would cost more than their entries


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


def _tile_series(ops: Ops, reach: float, h: Array, k: Array, rho: Array) -> Array:
    """For a column h and a row k, whose pairs share the coefficients of each unit."""
    count, rows = _series_length(ops.tables(h), reach), h.shape[-2]
    if h.mT.shape[:-1] == k.shape[:-1]:
        both = _series_coefficients(ops, ops.xp.concat([h.mT, k], axis=-1), count)
        left, right = both[..., :rows].mT, both[..., rows:]
    else:
        left, right = (_series_coefficients(ops, x, count) for x in (h, k))
    return rho * ops.power_series(left, right, rho)


def _pair_series(ops: Ops, reach: float, h: Array, k: Array, rho: Array) -> Array:
    """For pairs that share nothing. a_n(h) is phi(h) u_{n-2} times a constant, where

        u_{n+1} = step_n h u_n - u_{n-1}

    is a Hermite polynomial, scaled to keep that form. Those of k hold the power of rho too.
    """
    xp, tables = ops.xp, ops.tables(h)
    h, k, rho = xp.broadcast_arrays(h, k, rho)
    count, slant, decline = _series_length(tables, reach), rho * k, -rho * rho

    def add(state: Arrays, step: float, weight: float) -> Arrays:
        total, u, u_before, v, v_before = state
        u_next, v_next = step * h, step * slant
        u_next *= u
        u_next -= u_before
        v_next *= v
        v_next = ops.multiply_add(decline, v_before, v_next)
        return ops.multiply_add(weight * u, v, total), u_next, u, v_next, v

    zero, one = xp.zeros_like(rho), xp.ones_like(rho)
    state = zero, one, zero, one, zero
    total = ops.fold(add, state, tables.pair_steps[:count], tables.pair_weights[:count])[0]
    return rho * rho * xp.exp(-0.5 * (h * h + k * k)) * total


def _picked(ops: Ops, least: float, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    """R for |rho| above `least`, where each pair takes the method and the length that it needs."""
    reach, size = ops.tables(h).series_reach, ops.xp.abs(rho)
    value, pair = expansion.limit_part(ops, h, k, rho, *tails), expansion.arranged(ops, h, k, rho)
    counts = (size > reach) & expansion.counts(ops, *pair)
    ops.put(value, counts, lambda x, *pair: x + expansion.integral(ops, *pair), (value, *pair))
    edges = [_SHORT_REACH, (_SHORT_REACH + reach) / 2] if math.prod(size.shape) > _FEW else []
    for low, high in itertools.pairwise([least, *(x for x in edges if x > least), reach]):
        series = functools.partial(_pair_series, ops, high)
        ops.put(value, (size > low) & (size <= high), series, (h, k, rho))
    return value


def _value_with_tails(ops: Ops, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    xp, arguments = ops.xp, (h, k, rho, *tails)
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
_WITH_TAILS = Rule(
    "residual_with_tails",
    _value_with_tails,
    lambda ops, h, k, rho, *tails: (*residual_partials(ops, h, k, rho), *[None] * len(tails)),
)


def residual(ops: Ops, h: Array, k: Array, rho: Array, *tails: Array) -> Array:
    """R for |rho| <= 1 and |h|, |k| <= `far`, beyond which it counts as 0.

    A caller that has them passes the `lower_tails` of h and then those of k.
    """
    return ops.apply(_WITH_TAILS if tails else _RESIDUAL, h, k, rho, *map(ops.detach, tails))
