"""The residual covariance of two smooth units, or of their derivatives of any orders a and b:

    P_ab = Cov(f^(a)(W_i), f^(b)(W_j)) - Sigma_ij E f^(a+1)(W_i) E f^(b+1)(W_j)
         = sum_{n >= 2} rho^n c_n(i) c_n(j),     c_n = sigma^n E f^(a+n)(W) / sqrt(n!).

The series converges even at |rho| = 1. Each node adds r^n, with r = sigma / t < 1, times the
Hermite coefficients of a fixed function, which bounds what is left after any term. A pair takes
terms until that bound is small. One that would need too many takes mixture_closed.py instead.
"""

import functools
import math
from typing import Any, NamedTuple

from ..ops import Array, Arrays, Ops, Partials, Rule
from .mixture import Mixture, Shape, density_derivatives, expectation, nodes
from .mixture_closed import closed_form

_CHUNK = 8  # terms between two checks of the bound
_SINGLE_NODE_TERMS = 24  # With one node, the closed form costs no more than a longer series.
_SATURATED = 1e-3  # the largest fraction of its own size that a series may omit


class _SeriesState(NamedTuple):
    """Where the recurrence for one unit's coefficients stands, at each node of the mixture."""

    # The node's share of the next coefficient c_n: w t^(1 - m) r^n phi^(m + n - 2)(h) / sqrt(n!).
    # The node has the weight w, and m is the order of D_m in mixture.py.
    now: Array
    ahead: Array  # the same with the next derivative of phi
    bound: Array  # a bound on the norm of the coefficients from c_n on, over the unit's scale


class _UnitSeries:
    """The Hermite coefficients of one unit of a pair."""

    def __init__(self, ops: Ops, mixture: Mixture, order: int, mu: Array, variance: Array) -> None:
        xp = ops.xp
        s, weight, t, h = nodes(ops, mixture, mu, variance)
        self.ops = ops
        self.xp = xp
        self.h = h
        self.m = mixture.order + order
        self.r = xp.sqrt(variance)[None, ...] / t
        self.variance_ratio = (s / t) ** 2 if mixture.shape == Shape.GATE else None
        lead = weight * t ** (1 - self.m) * self.r * self.r * math.sqrt(0.5)
        *_, now, ahead = density_derivatives(ops, h, self.m + 2)
        # docs/internals/mathematics.md derives these bounds.
        if mixture.shape == Shape.STEP:
            size = 0.5 / ops.at_most(s, 1.0)
        else:
            size = 0.4 if self.variance_ratio is None else 0.8
        decay = xp.exp(-0.25 * h * h)
        self.start = _SeriesState(lead * now, lead * ahead, weight * size * self.r * decay)
        # This is about the size of c_1 for a saturated unit.
        self.level = xp.sum(weight * decay * decay, axis=0)

    def bound(self, state: _SeriesState, terms: int = 0) -> Array:
        """Bound the coefficients that are left after this many more terms."""
        return self.xp.sum(state.bound * self.r**terms if terms else state.bound, axis=0)

    def advance(self, state: _SeriesState, first: Any) -> tuple[Array, _SeriesState]:
        """Return a chunk of coefficients from n = `first` on, stacked, and the state after it."""

        def step(pair: Arrays, offset: float) -> tuple[Arrays, Array]:
            now, ahead = pair
            n = 1.0 * first + offset
            after = -self.h * ahead - (n + (self.m - 1.0)) * now
            factor = self.r * (n + 1.0) ** -0.5
            terms = now if self.variance_ratio is None else now - self.variance_ratio * after
            return (factor * ahead, factor * after), self.xp.sum(terms, axis=0)

        (now, ahead), chunk = self.ops.recur(step, (state.now, state.ahead), range(_CHUNK))
        return chunk, _SeriesState(now, ahead, state.bound * self.r**_CHUNK)


def _value(mixture: Mixture, orders: tuple[int, int], ops: Ops, *arguments: Array) -> Array:
    xp = ops.xp
    mu_i, var_i, mu_j, var_j, cov = arguments
    tables = ops.tables(cov)
    terms = tables.smooth_terms if mixture.logistic else _SINGLE_NODE_TERMS
    rows = _UnitSeries(ops, mixture, orders[0], mu_i, var_i)
    columns = _UnitSeries(ops, mixture, orders[1], mu_j, var_j)
    sd_i, sd_j = (xp.sqrt(xp.where(v > 0, v, 1.0)) for v in (var_i, var_j))
    rho = ops.clip(cov / sd_i / sd_j, -1.0, 1.0)
    left_over = rows.bound(rows.start, terms) * columns.bound(columns.start, terms)
    # A pair is hard if its series would be too long. That takes a |rho| above `least`, and we raise
    # a smaller one to it because a power that underflows is slow.
    least = tables.smooth_error ** (1.5 / terms)
    hard = ops.at_least(xp.abs(rho), least) ** (terms + 2) * left_over > tables.smooth_error

    # The covariance of two saturated units is far below the allowed error. We allow them less, so
    # that it keeps a few digits.
    level = xp.maximum(rows.level, columns.level)
    error = tables.smooth_error
    allowed = ops.clip(_SATURATED * level * level, _SATURATED * error * error, error)

    def unfinished(power: Array, left: _SeriesState, right: _SeriesState) -> Array:
        tail_bound = xp.abs(power * rho) * (rows.bound(left) * columns.bound(right))
        return xp.where(tail_bound > allowed, power, 0.0)

    def add_chunk(state: Any, number: Any) -> Any:
        # `power` is rho^(first - 1), or 0 for a pair that has finished.
        power, total, left, right = state
        first = 2 + number * _CHUNK
        a, left = rows.advance(left, first)
        b, right = columns.advance(right, first)
        total = total + power * ops.power_series(a, b, rho)
        return unfinished(power * stride, left, right), total, left, right

    stride = ((rho * rho) ** 2) ** 2
    power = unfinished(xp.where(hard, 0.0, rho), rows.start, columns.start)
    state = power, xp.zeros_like(power), rows.start, columns.start
    total = ops.repeat(add_chunk, state, terms // _CHUNK, wait=mixture.logistic)[1]
    if not ops.adaptive:
        return xp.where(hard, closed_form(ops, mixture, orders, arguments, hard), total)
    if xp.any(hard):
        chosen = tuple(x[hard] for x in xp.broadcast_arrays(*arguments))
        total[hard] = closed_form(ops, mixture, orders, chosen, hard[hard])
    return total


@functools.cache
def _rule(mixture: Mixture, a: int, b: int) -> Rule:
    def partials(ops: Ops, *arguments: Array) -> Partials:
        # The heat equation gives the derivative by a variance. The theorem of Price (1958) gives
        # that by the covariance.
        def pair(more_a: int, more_b: int) -> Array:
            return pair_residual(ops, mixture, (a + more_a, b + more_b), arguments)

        mu_i, var_i, mu_j, var_j, cov = arguments
        bend_i = expectation(ops, mixture, a + 2, mu_i, var_i)
        bend_j = expectation(ops, mixture, b + 2, mu_j, var_j)
        return (
            pair(1, 0),
            0.5 * pair(2, 0),
            pair(0, 1),
            0.5 * pair(0, 2),
            pair(1, 1) + cov * bend_i * bend_j,
        )

    return Rule("pair_residual", functools.partial(_value, mixture, (a, b)), partials)


def pair_residual(ops: Ops, mixture: Mixture, orders: tuple[int, int], arguments: Arrays) -> Array:
    """Return P_ab for the finite arguments (mu_i, Sigma_ii, mu_j, Sigma_jj, Sigma_ij)."""
    a, b = orders
    mu_i, var_i, mu_j, var_j, cov = arguments
    if a < b:
        return ops.apply(_rule(mixture, b, a), mu_j, var_j, mu_i, var_i, cov)
    return ops.apply(_rule(mixture, a, b), *arguments)
