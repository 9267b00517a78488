"""Computes P_ab of mixture_pairs.py as a sum over pairs of nodes.

This serves two units of large sigma with |rho| near 1, for which the series is too long.

Two blurred ramps have the residual covariance t_i t_j R(h, k, rho r_i r_j). Steps, gates and their
derivatives are derivatives of that by mu_i and mu_j, which are all closed.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..ops import Array, Arrays, Ops
from ..special.bivariate import bvn_cdf, conditionals
from ..special.double_length import exact_gap, shortfall
from ..special.normal import lower_tails
from ..special.residual import residual, residual_partials
from .mixture import Mixture, Shape, density_derivatives, nodes

Orders = tuple[int, int]


class _BlurredUnit(NamedTuple):
    """One unit at some of its nodes. A node that is far from the unit has no weight."""

    weight: Array
    s: Array
    t: Array
    h: Array
    lag: Array  # 1 - r
    g: list[Array]  # g(h) and its derivatives

    def node(self, number: Any) -> "_BlurredUnit":
        def pick(x: Array) -> Array:
            return x[number, ...][None, ...]

        weight, s, t, h, lag = map(pick, (self.weight, self.s, self.t, self.h, self.lag))
        return _BlurredUnit(weight, s, t, h, lag, [*map(pick, self.g)])


def _blurred_unit(
    ops: Ops, mixture: Mixture, order: int, mu: Array, variance: Array, sd: Array
) -> _BlurredUnit:
    xp = ops.xp
    s, weight, t, h = nodes(ops, mixture, mu, variance, coarse=True)
    near = xp.abs(h) <= ops.tables(h).far
    h = xp.where(near, h, 0.0)
    tail, ramp = lower_tails(ops, h)
    g = [ramp + ops.at_least(h, 0.0), xp.where(h > 0, 1.0 - tail, tail)]
    lag = s / t * s / (t + sd[None, ...])
    return _BlurredUnit(
        xp.where(near, weight, 0.0), s, t, h, lag, g + density_derivatives(ops, h, order)
    )


def _pinned(
    ops: Ops,
    left: _BlurredUnit,
    right: _BlurredUnit,
    rho: Array,
    gap: Array,
    orders: Sequence[Orders],
) -> list[Array]:
    """List the derivatives of t_i t_j R of the orders (a, b), where a >= 2.

    The second derivative of a ramp is a point mass at its kink. So two derivatives by h fix the
    left unit there, and leave phi(h) s g(omega). Leibniz's rule gives the higher ones. The product
    s t is never below a node, so its powers stay in range for any sigma.
    """
    if not orders:
        return []
    s, _, omega = conditionals(ops, left.h, right.h, rho, gap)
    tail, ramp = lower_tails(ops, omega)
    g = [
        ramp + ops.at_least(right.h - rho * left.h, 0.0) / s,
        ops.xp.where(omega > 0, 1.0 - tail, tail),
        *density_derivatives(ops, omega, max(map(sum, orders)) - 3),
    ]

    def derivative(a: int, b: int) -> Array:
        whole = sum(
            math.comb(a - 2, j)
            * left.g[a - j]
            * left.t ** (1 - a + j)
            * (-rho / (s * left.t)) ** j
            * g[b + j]
            for j in range(a - 1)
        )
        linear = left.g[a] * right.g[b] + rho * left.g[a + 1] * right.g[b + 1]
        return whole * (s * right.t) ** (1 - b) - linear * left.t ** (1 - a) * right.t ** (1 - b)

    return [derivative(a, b) for a, b in orders]


def _node_pair(
    ops: Ops,
    left: _BlurredUnit,
    right: _BlurredUnit,
    rho: Array,
    gap: Array,
    orders: Orders,
    gate: bool,
) -> Array:
    """Return the term of one pair of nodes, which has its own rho and gap, for orders a >= b."""
    a, b = orders
    h = left.h
    k = right.h
    from_left = [(a + 2, b), (a + 2, b + 2)] * gate + [(a, b)] * (a >= 2)
    pinned = _pinned(ops, left, right, rho, gap, from_left)
    if a >= 2:
        value = pinned[-1]
    elif a == 0:
        value = left.t * right.t * residual(ops, h, k, rho)
    elif b == 0:
        value = right.t * residual_partials(ops, h, k, rho).by_h
    else:
        value = bvn_cdf(ops, h, k, rho, gap) - left.g[1] * right.g[1] - rho * left.g[2] * right.g[2]
    if not gate:
        return value
    (by_right,) = _pinned(ops, right, left, rho, gap, [(b + 2, a)])
    return value - left.s**2 * pinned[0] - right.s**2 * (by_right - left.s**2 * pinned[1])


def closed_form(
    ops: Ops, mixture: Mixture, orders: Orders, arguments: Arrays, wanted: Array
) -> Array:
    """Return P_ab for a >= b. It is right only where it is `wanted`.

    The arguments are those of `pair_residual`.
    """
    xp = ops.xp
    mu_i, var_i, mu_j, var_j, cov = arguments
    var_i, var_j = (xp.where(v > 0, v, 1.0) for v in (var_i, var_j))
    sd_i = xp.sqrt(var_i)
    sd_j = xp.sqrt(var_j)
    shortfalls = shortfall(ops, var_i, sd_i) + shortfall(ops, var_j, sd_j)
    gap = exact_gap(ops, cov, sd_i, sd_j, shortfalls)[None, ...]
    sign = ops.sign(cov < 0, cov)
    a, b = (mixture.order + order for order in orders)
    gate = mixture.shape == Shape.GATE
    rows = _blurred_unit(ops, mixture, a + 2 * gate, mu_i, var_i, sd_i)
    right = _blurred_unit(ops, mixture, b + 2 * gate, mu_j, var_j, sd_j)

    def add_node(state: Any, number: Any) -> Any:
        left = rows.node(number)
        node_gap = gap + (1.0 - gap) * (left.lag + (1.0 - left.lag) * right.lag)
        rho = sign[None, ...] * (1.0 - node_gap)
        value = _node_pair(ops, left, right, rho, node_gap, (a, b), gate)
        return wanted, state[1] + xp.sum(left.weight * right.weight * value, axis=0)

    state = wanted, xp.zeros_like(wanted, dtype=cov.dtype)
    return ops.repeat(add_node, state, rows.s.shape[0], wait=mixture.logistic)[1]
