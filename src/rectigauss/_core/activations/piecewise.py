"""Continuous piecewise-linear activations: a line plus one shifted ReLU for each knot."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..ops import Array, Arrays, Ops
from ..special import normal
from ..special.residual import residual
from .base import Activation, LayerMoments, correlation, deviation, standardised


class Hinge(NamedTuple):
    """One kink. The fused kernels read a table with these columns."""

    knot: float
    height: float  # f(knot)
    left: float  # the slope below the knot
    right: float  # the slope above it


@dataclass(frozen=True)
class PiecewiseLinear(Activation):
    """A continuous function that is linear between its ascending `knots`.

    `slopes` are those below, between and above the knots. `height` is the value at the first knot.
    """

    knots: tuple[float, ...]
    slopes: tuple[float, ...]
    height: float = 0.0
    has_cheap_pairs = True
    curvature = 0.0

    @property
    def kinks(self) -> tuple[float, ...]:
        return self.knots

    @property
    def hinges(self) -> tuple[Hinge, ...]:
        hinges = []
        height = self.height
        previous = self.knots[0]
        for knot, left, right in zip(self.knots, self.slopes[:-1], self.slopes[1:], strict=True):
            height += left * (knot - previous)
            hinges.append(Hinge(knot, height, left, right))
            previous = knot
        return tuple(hinges)

    @property
    def cost(self) -> int:  # type: ignore[override]
        return len(self.knots) ** 2

    @property
    def extrema(self) -> tuple[float, ...]:
        return self.knots if min(self.slopes) < 0 else ()

    @property
    def linear(self) -> bool:
        return self.slopes[1:] == self.slopes[:-1]

    def value(self, ops: Ops, x: Array) -> Array:
        xp = ops.xp

        def line(hinge: Hinge, slope: float) -> Array:
            return hinge.height + (slope * (x - hinge.knot) if slope else xp.zeros_like(x))

        value = line(self.hinges[0], self.slopes[0])
        for hinge in self.hinges:
            value = xp.where(x > hinge.knot, line(hinge, hinge.right), value)
        return xp.where(xp.isnan(x), x, value)

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        # Each linear segment adds its slope times the length of the step that lies on it.
        xp = ops.xp
        ends = (-math.inf, *self.knots, math.inf)
        total = None
        for low, high, slope in zip(ends[:-1], ends[1:], self.slopes, strict=True):
            if slope:
                start = ops.clip(x, low, high)
                length = step + (x - start)
                length = length if low == -math.inf else xp.maximum(length, low - start)
                length = length if high == math.inf else xp.minimum(length, high - start)
                length = length if slope == 1 else slope * length
                total = length if total is None else total + length
        return xp.zeros_like(step) if total is None else total

    def units(self, ops: Ops, mu: Array, variance: Array) -> LayerMoments:
        # We write each hinge as seen from mu's side of it, by relu(x) = x + relu(-x). It then adds
        # only a small normal tail to f(mu) and to f'(mu), so a large mu causes no cancellation. The
        # residual variance is a sum over pairs of hinges, of R(h, k, 1) = Phi(-h) Phi(k) - g(-h)
        # g(k) with h >= k. That factorises, so running sums over the ascending knots give it.
        xp = ops.xp
        live, sd = deviation(ops, variance)
        sigma = xp.where(live, sd, 0.0)
        segment_slope = xp.full_like(mu, self.slopes[0])
        tails = ramps = rest = cdf_sum = ramp_sum = xp.zeros_like(mu)
        parts = []
        for hinge in self.hinges:
            jump = hinge.right - hinge.left
            above = mu > hinge.knot
            h = standardised(ops, mu - hinge.knot, live, sd)
            sign = ops.sign(above, mu)
            tail, g = normal.tails(ops, sign * h)
            segment_slope = xp.where(above, hinge.right, segment_slope)
            tails = tails + jump * sign * tail
            ramps = ramps + jump * g
            cdf_down = jump * xp.where(above, tail, 1.0 - tail)
            ramp_down = jump * xp.where(above, g, g - h)
            rest = rest + jump * (
                xp.where(above, 1.0 - tail, tail) * (2.0 * cdf_sum + cdf_down)
                - xp.where(above, g + h, g) * (2.0 * ramp_sum + ramp_down)
            )
            cdf_sum = cdf_sum + cdf_down
            ramp_sum = ramp_sum + ramp_down
            near = live & (xp.abs(h) <= ops.tables(h).far)
            parts.append((xp.where(near, h, 0.0), xp.where(near, jump * sd, 0.0), tail, g))
        return LayerMoments(
            self.value(ops, mu) + sigma * ramps,
            segment_slope + tails,
            variance * ops.at_least(rest, 0.0),
            (*map(xp.stack, zip(*parts, strict=True)), sd),
        )

    def pairs(self, ops: Ops, left: Arrays, right: Arrays, cov: Array) -> Array:
        xp = ops.xp
        if self.linear:
            return xp.zeros_like(cov)
        *of_rows, sd_i = left  # All parts but the last have a first axis of hinges.
        *of_columns, sd_j = right
        h, weight_h, *tails_h = (x[:, None, ...] for x in of_rows)
        k, weight_k, *tails_k = (x[None, ...] for x in of_columns)
        weight = weight_h * weight_k
        rho = correlation(ops, cov, sd_i, sd_j)
        rho = xp.where(weight != 0, rho[None, None, ...], 0.0)
        terms = weight * residual(ops, h, k, rho, *tails_h, *tails_k)
        return terms[0, 0, ...] if len(self.knots) == 1 else xp.sum(terms, axis=(0, 1))
