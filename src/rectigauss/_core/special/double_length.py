"""Computes 1 - |rho| to twice the working precision.

The covariance of two steps goes as sqrt(1 - |rho|), so a rounded rho would cost half its digits.
"""

from ..ops import Array, Ops


def _product_error(ops: Ops, a: Array, b: Array) -> Array:
    """Return the exact a b less the rounded one, by the splitting of Dekker (1971)."""
    shift = 2.0 ** (12 if a.dtype == ops.xp.float32 else 27)

    def halves(x: Array) -> tuple[Array, Array]:
        # x * shift is exact, so a compiler that fuses it with the sum changes nothing.
        scaled = x * shift + x
        high = scaled - (scaled - x)
        return high, x - high

    a_high, a_low = halves(a)
    b_high, b_low = halves(b)
    rounded = ops.xp.abs(a * b)
    return (a_high * b_high - rounded) + a_high * b_low + a_low * b_high + a_low * b_low


def shortfall(ops: Ops, variance: Array, sd: Array) -> Array:
    """Return the fraction by which the rounded root sd > 0 falls short of the exact one."""
    return ((variance - ops.xp.abs(sd * sd)) - _product_error(ops, sd, sd)) / sd / sd / 2.0


def exact_gap(ops: Ops, cov: Array, sd_i: Array, sd_j: Array, shortfalls: Array) -> Array:
    """Return 1 - |rho| within [0, 1], given the sum of the two roots' shortfalls."""
    bound = ops.xp.abs(sd_i * sd_j)
    size = ops.xp.abs(cov)
    gap = ((bound - size) + _product_error(ops, sd_i, sd_j)) / bound
    return ops.clip(gap + (1.0 - gap) * shortfalls, 0.0, 1.0)
