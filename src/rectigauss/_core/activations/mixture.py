"""Smooth activations as weighted sums over nodes s of a ramp, a step or a gate, each blurred by s.

    ramp: s g(x / s)        step: Phi(x / s)        gate: x Phi(x / s)

Blurring adds s^2 to a unit's variance. With t^2 = sigma^2 + s^2 and h = mu / t, write

    D_m = t^(1 - m) g^(m)(h),

the m-th derivative by mu of the mean of a ramp. The mean of a step is then D_1, and that of a gate
D_0 - s^2 D_2. kernels/mixture.h has the same mathematics.

The logistic function is such a sum of steps: Stefanski (1991), "A normal scale mixture
representation of the logistic distribution". The nodes are a Gauss rule for that mixture, in log s.
"""

import functools
from enum import IntEnum
from typing import NamedTuple

from ..ops import Array, Ops, Partials, Rule
from ..special.normal import bounded, density, lower_tails


class Shape(IntEnum):
    """The function that each node blurs. The numbers are those of `Shape` in kernels/mixture.h."""

    RAMP = 0
    STEP = 1
    GATE = 2


class Mixture(NamedTuple):
    """An activation as base + height * (the sum over nodes), with each node s times `width`."""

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
    """The values of each unit at each node. The nodes run along a new first axis."""

    s: Array
    weight: Array
    t: Array
    h: Array  # mu / t, clipped to where the tails underflow


def nodes(ops: Ops, mixture: Mixture, mu: Array, variance: Array, coarse: bool = False) -> Nodes:
    xp = ops.xp
    tables = ops.tables(mu)
    device = ops.device(mu)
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
    """List the first `count` of phi(h), phi'(h), phi''(h) and so on."""
    values = [peak := density(ops, h), -h * peak]
    for n in range(1, count - 1):
        values.append(-h * values[n] - n * values[n - 1])
    return values[: max(count, 0)]


def _expectation(mixture: Mixture, order: int, ops: Ops, mu: Array, variance: Array) -> Array:
    # We split f into its asymptote on mu's side and a remainder that decays. Only the remainder is
    # summed over the nodes, so a large mu causes no cancellation.
    xp = ops.xp
    s, weight, t, h = nodes(ops, mixture, mu, variance)
    m = mixture.order + order
    gate = mixture.shape == Shape.GATE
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
            terms = -ops.direction(mu)[None, ...] * lower_tails(ops, h).cdf
        else:
            line = xp.zeros_like(mu)
            terms = peaks[m - 2]
        terms = (terms - (s / t) ** 2 * peaks[m] if gate else terms) * t ** (1 - m)
    return (line if order else line + mixture.base) + xp.sum(weight * terms, axis=0)


@functools.cache
def _rule(mixture: Mixture, order: int) -> Rule:
    def partials(ops: Ops, mu: Array, variance: Array) -> Partials:
        # A Gaussian mean obeys the heat equation.
        first, second = (expectation(ops, mixture, order + n, mu, variance) for n in (1, 2))
        return first, 0.5 * second

    return Rule("expectation", functools.partial(_expectation, mixture, order), partials)


def expectation(ops: Ops, mixture: Mixture, order: int, mu: Array, variance: Array) -> Array:
    """Return E f^(order)(W), for a Gaussian W with this mean and variance."""
    return ops.apply(_rule(mixture, order), mu, variance)
