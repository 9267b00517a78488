"""GELU, f(x) = x Phi(x).

f = g - g'', and g is ReLU smoothed by a unit Gaussian. So with tau^2 = 1 + sigma^2, h = mu / tau,
r = Sigma_ij / (tau_i tau_j) and e = 1 / tau^2, the residual covariance is

    tau_i tau_j (1 - e_i d^2/dh^2) (1 - e_j d^2/dk^2) R(h, k, r),

on the diagonal as well. The derivatives of R have closed forms, but these cancel to order r^2.
Small |r| therefore takes the series for R, with the same operator applied to each coefficient.
"""

from dataclasses import dataclass

from .activation import Activation, Units, correlation
from .normal import bounded, cdf, density
from .ops import Array, Arrays, Ops
from .residual import curvature, reflected, residual, series_coefficients, series_length

_REACH = 8 / 32  # beyond it both sigmas exceed 1/4, so tau is no more than about 4 sigma


def _coefficients(ops: Ops, h: Array, e: Array) -> Array:
    """a_n - e a_n'', where a_n'' = sqrt((n + 1) (n + 2)) a_{n+2}."""
    xp, count = ops.xp, series_length(ops.tables(h), _REACH) + 4  # the factor grows like n
    a = series_coefficients(ops, h, count + 2)
    n = xp.reshape(xp.astype(ops.arange(count, h), h.dtype), (-1,) + (1,) * h.ndim) + 2.0
    return a[:count, ...] - xp.sqrt((n + 1.0) * (n + 2.0)) * e[None, ...] * a[2:, ...]


@dataclass(frozen=True)
class Gelu(Activation):
    def value(self, ops: Ops, x: Array) -> Array:
        return ops.at_least(x, -ops.tables(x).tail_limit) * cdf(ops, x)

    def change(self, ops: Ops, x: Array, step: Array) -> Array:
        after = cdf(ops, x + step)
        return step * after + x * (after - cdf(ops, x))

    def units(self, ops: Ops, mu: Array, variance: Array) -> Units:
        tau = ops.xp.sqrt(1.0 + variance)
        h, e = bounded(ops, mu / tau), 1.0 / (1.0 + variance)
        mass, peak, parts = cdf(ops, h), density(ops, h), (h, tau, e)
        return Units(
            mu * mass + variance / tau * peak,
            mass + e * h * peak,
            ops.at_least(self.pairs(ops, parts, parts, variance), 0.0),
            parts,
        )

    def pairs(self, ops: Ops, left: Arrays, right: Arrays, cov: Array) -> Array:
        xp, far = ops.xp, ops.tables(cov).far
        (h, tau_i, e_i), (k, tau_j, e_j) = left, right
        r = correlation(ops, cov, tau_i, tau_j)
        series = r * ops.power_series(_coefficients(ops, h, e_i), _coefficients(ops, k, e_j), r)
        closed = (xp.abs(r) > _REACH) & (xp.abs(h) <= far) & (xp.abs(k) <= far)
        h, k, r, _, _ = reflected(
            ops, ops.clip(h, -far, far), ops.clip(k, -far, far), xp.where(closed, r, 0.0)
        )
        # 1 - r^2 is at least the larger e. That bound takes over where r rounds to 1.
        s = xp.sqrt(ops.at_least((1.0 - r) * (1.0 + r), 0.5 * (e_i + e_j)))
        omega = bounded(ops, (k - r * h) / s)
        both = density(ops, h) * (density(ops, omega) / s - density(ops, k) * (1.0 + r * h * k))
        value = residual(ops, h, k, r) + e_i * e_j * both
        value = value - e_i * curvature(ops, h, k, r, s) - e_j * curvature(ops, k, h, r, s)
        return tau_i * tau_j * xp.where(closed, value, series)
