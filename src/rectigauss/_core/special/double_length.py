"""1 - |rho| in double length.

The covariance of two steps goes as sqrt(1 - |rho|), so a rounded rho would cost half its digits.
"""

from ..ops import Array, Arrays, Ops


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


def shortfall(ops: Ops, variance: Array, sd: Array) -> Array:
    """By how much the rounded root sd > 0 falls short of the exact one, relatively."""
    return ((variance - ops.xp.abs(sd * sd)) - _product_error(ops, sd, sd)) / sd / sd / 2.0


def exact_gap(ops: Ops, cov: Array, sd_i: Array, sd_j: Array, shortfalls: Array) -> Array:
    """1 - |rho| within [0, 1], given the sum of the two roots' shortfalls."""
    bound, size = ops.xp.abs(sd_i * sd_j), ops.xp.abs(cov)
    gap = ((bound - size) + _product_error(ops, sd_i, sd_j)) / bound
    return ops.clip(gap + (1.0 - gap) * shortfalls, 0.0, 1.0)
