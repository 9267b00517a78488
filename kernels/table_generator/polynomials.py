"""Polynomials that stand for special functions."""

from collections.abc import Callable
from typing import Any

from mpmath import mp

from .precisions import TAIL_SCALE, Precision


def fit(function: Callable[[Any], Any], cutoff: float) -> list[Any]:
    """Return the coefficients of a truncated Chebyshev series on [-1, 1], highest power first."""
    count = 48
    angles = [mp.pi * (j + mp.mpf(0.5)) / count for j in range(count)]
    values = [function(mp.cos(angle)) for angle in angles]
    series = [
        mp.fdot(values, [mp.cos(n * angle) for angle in angles]) * (2 if n else 1) / count
        for n in range(count)
    ]
    size = 1 + max(n for n, c in enumerate(series) if abs(c) > cutoff)
    basis = [[1] + [0] * size, [0, 1] + [0] * (size - 1)]
    while len(basis) < size:
        basis.append([2 * a - b for a, b in zip([0, *basis[-1][:-1]], basis[-2], strict=True)])
    return [mp.fdot(series[:size], [row[n] for row in basis]) for n in reversed(range(size))]


def tail_polynomial(cutoff: float) -> list[Any]:
    """Fit P(y) = r(x) / t, where Mills' ratio is 1 / (x + 1 / (x + r)) and t = 5 / (5 + x).

    y = 9 t / 4 - 5 / 4 maps x in [0, 40] onto [-1, 1].
    """

    def remainder(y: Any) -> Any:
        t = (4 * y + 5) / 9
        x = TAIL_SCALE / t - TAIL_SCALE
        return (1 / (mp.npdf(x) / mp.ncdf(-x) - x) - x) / t

    return fit(remainder, cutoff)


def mills_polynomial(cutoff: float) -> list[Any]:
    """Fit P(y) = Phi(-x) / (phi(x) t), in the variables of `tail_polynomial`."""

    def ratio(y: Any) -> Any:
        t = (4 * y + 5) / 9
        x = TAIL_SCALE / t - TAIL_SCALE
        return mp.ncdf(-x) / mp.npdf(x) / t

    return fit(ratio, cutoff)


def exp_polynomial(cutoff: float) -> list[Any]:
    """Fit P(r) = (exp(r) - 1) / r for |r| <= log(2) / 2."""
    half = mp.log(2) / 2
    scaled = fit(lambda y: mp.expm1(half * y) / (half * y), cutoff * 2)
    return [c / half ** (len(scaled) - 1 - n) for n, c in enumerate(scaled)]


def quantile_polynomial(cutoff: float) -> list[Any]:
    """Fit P(y) = x / (2 u - 1), where x is the normal quantile of u, for 2^-31 <= u <= 1 - 2^-31.

    With t^2 = 3 - log(4 u (1 - u)), y = (t - sqrt(3)) / 1.55 - 1 lies within 1 of 0. The logarithm
    is that of Giles (2011), and the 3 lets one polynomial serve the middle and the tails.
    """

    def ratio(y: Any) -> Any:
        centred = mp.sqrt(-mp.expm1(3 - (mp.sqrt(3) + mp.mpf("1.55") * (y + 1)) ** 2))
        return mp.sqrt(2) * mp.erfinv(centred) / centred

    return fit(ratio, cutoff)


def owen_tables(precision: Precision) -> dict[str, list[Any]]:
    """Return the two polynomials of kernels/owen.h, with the highest power first."""
    top = 2 * mp.mpf(precision.depth)  # the largest value of 2 c
    series = [mp.mpf(1)]
    while series[-1] > 10 * precision.fit * mp.fsum(series):
        series.append(series[-1] * top / (2 * len(series) + 1))
    centred = fit(lambda y: 2 / (3 + y), 10 * precision.fit)[::-1]  # in y = 2 v - 1
    weights = [
        mp.fsum(c * mp.binomial(j, n) * 2**n * (-1) ** (j + n) for j, c in enumerate(centred))
        / ((2 * n + 1) * series[n])
        for n in range(len(centred))
    ]
    return {"owen_series": series[::-1], "owen_weights": weights[::-1]}
