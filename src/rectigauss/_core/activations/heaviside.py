"""The step function, with H(0) = 1/2. Its covariance is Phi2(h, k; rho) - Phi(h) Phi(k)."""

from dataclasses import dataclass
from typing import NamedTuple

from ..ops import Array, Arrays, Ops
from ..special.bivariate import bvn_cdf, gap_of
from ..special.double_length import exact_gap, shortfall
from ..special.normal import cdf, density
from .base import Activation, LayerMoments, correlation, deviation, standardised


class _StepParts(NamedTuple):
    """What the pairs need of each unit, which is reflected so that its mean is not positive."""

    h: Array
    sign: Array  # the sign of the reflection, or 0 for a unit without uncertainty
    tail: Array  # Phi(h)
    peak: Array  # phi(h)
    sd: Array
    shortfall: Array  # the fraction by which the rounded `sd` lies below the true one


@dataclass(frozen=True)
class Heaviside(Activation):
    steep = True
    is_continuous = False
    curvature = 0.0

    def value(self, ops: Ops, x: Array) -> Array:
        step = 0.5 + 0.5 * ops.direction(x)
        return ops.xp.where(ops.xp.isnan(x), x, step)

    def units(self, ops: Ops, mu: Array, variance: Array) -> LayerMoments:
        xp = ops.xp
        live, sd = deviation(ops, variance)
        sign = ops.sign(mu > 0, mu)
        h = sign * standardised(ops, mu, live, sd)
        tail = cdf(ops, h)
        peak = xp.where(live, density(ops, h), 0.0)
        return LayerMoments(
            xp.where(mu > 0, 1.0 - tail, tail),
            peak / sd,
            xp.where(live, ops.at_least(tail * (1.0 - tail) - peak * peak, 0.0), 0.0),
            _StepParts(
                h,
                xp.where(live, sign, 0.0),
                tail,
                peak,
                sd,
                ops.detach(shortfall(ops, variance, sd)),
            ),
        )

    def pairs(self, ops: Ops, left: Arrays, right: Arrays, cov: Array) -> Array:
        xp = ops.xp
        h, sign_h, tail_h, peak_h, sd_i, shortfall_i = _StepParts(*left)
        k, sign_k, tail_k, peak_k, sd_j, shortfall_j = _StepParts(*right)
        sign = sign_h * sign_k
        rho = sign * correlation(ops, cov, sd_i, sd_j)
        gap = exact_gap(ops, sign * cov, sd_i, sd_j, shortfall_i + shortfall_j)
        # A covariance that is the rounded product of the two roots stands for |rho| = 1.
        gap = ops.repair(
            gap_of(ops, rho), xp.where(xp.abs(sd_i * sd_j) > xp.abs(sign * cov), gap, 0.0)
        )
        return sign * (bvn_cdf(ops, h, k, rho, gap) - tail_h * tail_k - rho * peak_h * peak_k)
