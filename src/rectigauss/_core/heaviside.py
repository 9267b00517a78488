"""The step function, with H(0) = 1/2. Its covariance is Phi2(h, k; rho) - Phi(h) Phi(k)."""

from dataclasses import dataclass

from .activation import Activation, Units, correlation, deviation, standardised
from .bivariate import bvn_cdf, gap_of
from .normal import cdf, density
from .ops import Array, Arrays, Ops


def _product_error(ops: Ops, a: Array, b: Array) -> Array:
    """The exact a b less the rounded one, by Dekker's splitting."""
    shift = 2.0 ** (12 if a.dtype == ops.xp.float32 else 27)

    def halves(x: Array) -> Arrays:
        # x * shift is exact, so a compiler that fuses it with the sum changes nothing.
        spread = x * shift + x
        high = spread - (spread - x)
        return high, x - high

    (a_high, a_low), (b_high, b_low) = halves(a), halves(b)
    rounded = ops.xp.abs(a * b)
    return (a_high * b_high - rounded) + a_high * b_low + a_low * b_high + a_low * b_low


@dataclass(frozen=True)
class Heaviside(Activation):
    steep = True

    def value(self, ops: Ops, x: Array) -> Array:
        step = 0.5 + 0.5 * ops.direction(x)
        return ops.xp.where(ops.xp.isnan(x), x, step)

    def units(self, ops: Ops, mu: Array, variance: Array) -> Units:
        xp = ops.xp
        live, sd = deviation(ops, variance)
        sign = ops.sign(mu > 0, mu)
        h = sign * standardised(ops, mu, live, sd)
        tail, peak = cdf(ops, h), xp.where(live, density(ops, h), 0.0)
        shortfall = ((variance - xp.abs(sd * sd)) - _product_error(ops, sd, sd)) / sd / sd / 2.0
        return Units(
            xp.where(mu > 0, 1.0 - tail, tail),
            peak / sd,
            xp.where(live, ops.at_least(tail * (1.0 - tail) - peak * peak, 0.0), 0.0),
            (h, xp.where(live, sign, 0.0), tail, peak, sd, ops.detach(shortfall)),
        )

    def pairs(self, ops: Ops, left: Arrays, right: Arrays, cov: Array) -> Array:
        # Phi2 goes as sqrt(1 - |rho|) at h = k, so a rounded rho would cost half the digits.
        # The gap is found in double length instead: `shortfall` is the relative rounding of sd.
        xp = ops.xp
        h, sign_h, tail_h, peak_h, sd_i, shortfall_i = left
        k, sign_k, tail_k, peak_k, sd_j, shortfall_j = right
        sign, bound = sign_h * sign_k, xp.abs(sd_i * sd_j)
        rho = sign * correlation(ops, cov, sd_i, sd_j)
        margin = bound - xp.abs(sign * cov)
        gap = (margin + _product_error(ops, sd_i, sd_j)) / bound
        gap = gap + xp.abs(rho) * (shortfall_i + shortfall_j)
        gap = ops.repair(gap_of(ops, rho), xp.where(margin > 0, ops.clip(gap, 0.0, 1.0), 0.0))
        return sign * (bvn_cdf(ops, h, k, rho, gap) - tail_h * tail_k - rho * peak_h * peak_k)
