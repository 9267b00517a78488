"""The recurrences of the series, and how many terms each needs."""

import math
from typing import Any

import numpy as np
from mpmath import mp

from .precisions import SERIES_BINS, SERIES_LIMIT, SMALL_SIGMA_LIMITS, Precision


def hermite_steps(count: int) -> list[Any]:
    """List each a_n and then kappa_n, for the scaled recurrence of the Hermite polynomials.

    They give He_n / sqrt(n!) = kappa_n u_n, with u_{n+1} = a_n x u_n - u_{n-1}.
    """
    values = [mp.mpf(1), mp.mpf(1)]
    for n in range(1, count):
        step, scale = values[-2:]
        values += [1 / (n * step), scale / (step * mp.sqrt(n))]
    return values


def small_sigma_lengths(precision: Precision) -> list[list[int]]:
    """Return how many terms, from n = 2 on, serve a pair from each two tiers at |rho| = 1.

    For each tier we take the largest tail over a grid of means. A length is a multiple of 4.
    """
    z = np.arange(-640, 641) / 16
    mu = np.arange(0, 6, 0.025)[:, None]
    hermite = [root := np.exp(-z * z / 4), z * root]  # He_n / sqrt(n!), times this root of phi
    for n in range(1, 300):
        hermite.append((z * hermite[n] - n**0.5 * hermite[n - 1]) / (n + 1) ** 0.5)

    def remainders(sigma: float) -> Any:
        terms = np.tanh(mu + sigma * z) * root @ np.transpose(hermite) / (root @ root)
        return np.cumsum(terms[:, :1:-1] ** 2, 1).max(0)[::-1] ** 0.5 / min(sigma, 1)

    left = list(map(remainders, SMALL_SIGMA_LIMITS))
    counts = range(4, precision.smooth_terms, 4)
    return [
        [next(n for n in counts if a[n] * b[n] <= precision.smooth_error) for b in left]
        for a in left
    ]


def series_lengths(precision: Precision) -> list[int]:
    """List how many terms, from n = 2 on, bring R within the allowed error in each bin of |rho|.

    By Cauchy-Schwarz the tail of a pair is at most the geometric mean of the tails at h = k.
    """
    bins = int(SERIES_LIMIT * SERIES_BINS)
    lengths = [0] + [1] * bins
    for step in range(20 * 9):
        h = -step / 20
        a = [math.erfc(-h / 2**0.5) / 2, math.exp(-h * h / 2) / math.sqrt(4 * math.pi)]
        for n in range(2, 250):
            a.append((h * a[-1] - (n - 2) * a[-2] / n**0.5) / (n + 1) ** 0.5)
        allowed = precision.absolute
        if -h <= precision.reach:
            allowed = min(allowed, precision.scaled * math.fsum(c * c for c in a))
        for j in range(1, bins + 1):
            n = len(a)
            tail = 0.0
            while n > 1 and (tail := tail + (j / SERIES_BINS) ** n * a[n - 1] ** 2) <= allowed:
                n -= 1
            lengths[j] = max(lengths[j], n - 1)
    return lengths


def tetrachoric_weights(precision: Precision) -> list[Any]:
    """List kappa_n^2 / (n + 1), for the terms of Phi2's series that count within `series_reach`.

    The terms are largest at h = k = 0. There phi^2 He_n^2 / n! is about (2 pi^3 n)^(-1/2) for an
    even n, and 0 for an odd one.
    """
    reach = precision.series_reach

    def remainder(n: int) -> float:
        return reach ** (n + 1) / ((n + 1) * math.sqrt(2 * math.pi**3 * n) * (1 - reach**2))

    count = next(n for n in range(2, 200, 2) if remainder(n) < precision.absolute / 5)
    return [scale**2 / (n + 1) for n, scale in enumerate(hermite_steps(count)[1::2])]


def relu_variance(h: float) -> float:
    """Return the variance of relu(Z - h), for a standard normal Z."""
    cdf = mp.ncdf(-h)
    pdf = mp.npdf(h)
    return float((1 + h * h) * cdf - h * pdf - (pdf - h * cdf) ** 2)


def expansion_length(precision: Precision, rho: float) -> int:
    """Return how many terms of the expansion in kernels/residual.h serve |rho| from here up to 1.

    The terms are largest at h = k, where each is bounded by its absolute value.
    """
    y = (1 - rho) / (1 + rho)
    length = 1
    for step in range(20 * 9):
        h = step / 20
        allowed = precision.absolute
        if h <= precision.reach:
            allowed = min(allowed, precision.scaled * relu_variance(h))
        power = once = twice = (1 + rho) / math.pi * y**1.5 * math.exp(-h * h / 2)
        terms = []
        for n in range(1, 120):
            terms.append(twice * 2 / (4 * n * n - 1))
            power *= h * h / 2 * y / n
            once = power + y * once
            twice = once + y * twice
        length = max(length, next(n for n in range(120) if sum(terms[n:]) <= allowed))
    return length
