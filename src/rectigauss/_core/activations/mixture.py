"""Smooth activations as weighted sums over nodes s of a ramp, a step or a gate, each blurred by s.

    ramp: s g(x / s)        step: Phi(x / s)        gate: x Phi(x / s)

Blurring adds s^2 to a unit's variance. With t^2 = sigma^2 + s^2 and h = mu / t, write

    D_m = t^(1 - m) g^(m)(h),

the m-th derivative by mu of the mean of a ramp. The mean of a step is then D_1, and that of a gate
D_0 - s^2 D_2. kernels/mixture.h has the same mathematics.
"""

import functools
from enum import IntEnum
from typing import NamedTuple

from ..ops import Array, Ops, Rule
from ..special.normal import bounded, density, lower_tails


class Shape(IntEnum):
    """In the order of `Shape` in kernels/mixture.h."""

    RAMP = 0
    STEP = 1
    GATE = 2


class Mixture(NamedTuple):
    """base + height * (the sum over nodes), with each node s multiplied by `width`."""

    shape: Shape
    logistic: bool  # whether the nodes are those of the logistic function, or the one node s = 1
    width: float = 1.0
    height: float = 1.0
    base: float = 0.0

    @property
    def order(self) -> int:
        """The m of the leading D_m."""
        return int(self.shape == Shape.STEP)


class Nodes(NamedTuple):
    """Each unit at each node. The nodes run along a new first axis."""

    s: Array
    weight: Array
    t: Array
    h: Array  # bounded


def nodes(ops: Ops, mixture: Mixture, mu: Array, variance: Array, coarse: bool = False) -> Nodes:
    xp, tables, device = ops.xp, ops.tables(mu), ops.device(mu)
    if mixture.logistic:
        rule = tables.gate_rule if mixture.shape == Shape.GATE else tables.mixture_rule
        table = xp.asarray(tables.coarse_rule if coarse else rule, dtype=mu.dtype, device=device)
    else:
        table = xp.ones(2, dtype=mu.dtype, device=device)
    table = xp.reshape(table, (-1, 2) + (1,) * mu.ndim)
    s = mixture.width * table[:, 0, ...]
    t = xp.sqrt(variance[None, ...] + s * s)
    return Nodes(s, mixture.height * table[:, 1, ...], t, bounded(ops, mu[None, ...] / t))


def density_derivatives(ops: Ops, h: Array, count: int) -> list[Array]:
    """phi(h), phi'(h), and so on."""
    values = [peak := density(ops, h), -h * peak]
    for n in range(1, count - 1):
        values.append(-h * values[n] - n * values[n - 1])
    return values[: max(count, 0)]


def _expectation(mixture: Mixture, order: int, ops: Ops, mu: Array, variance: Array) -> Array:
    # The line that f follows on the side of mu is taken out, so that only tails are summed.
    xp, (s, weight, t, h) = ops.xp, nodes(ops, mixture, mu, variance)
    m, gate = mixture.order + order, mixture.shape == Shape.GATE
    peaks = density_derivatives(ops, h, m + 1)
    if m == 0:
        tail, ramp = lower_tails(ops, h)
        line = mixture.height * ops.at_least(mu, 0.0)
        terms = (
            variance[None, ...] / t * peaks[0] - xp.abs(mu)[None, ...] * tail if gate else t * ramp
        )
    else:
        if m == 1:
            line = mixture.height * (0.5 + 0.5 * ops.direction(mu))
            terms = -ops.direction(mu)[None, ...] * lower_tails(ops, h)[0]
        else:
            line, terms = xp.zeros_like(mu), peaks[m - 2]
        terms = (terms - (s / t) ** 2 * peaks[m] if gate else terms) * t ** (1 - m)
    return (line if order else line + mixture.base) + xp.sum(weight * terms, axis=0)


@functools.cache
def _rule(mixture: Mixture, order: int) -> Rule:
    def partials(ops: Ops, mu: Array, variance: Array) -> tuple[Array, Array]:
        # A Gaussian mean obeys the heat equation.
        first, second = (expectation(ops, mixture, order + n, mu, variance) for n in (1, 2))
        return first, 0.5 * second

    return Rule("expectation", functools.partial(_expectation, mixture, order), partials)


def expectation(ops: Ops, mixture: Mixture, order: int, mu: Array, variance: Array) -> Array:
    """The mean of a derivative of f, at a Gaussian of this mean and variance."""
    return ops.apply(_rule(mixture, order), mu, variance)
