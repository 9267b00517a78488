"""Correlated errors that are not normal, through a Gaussian copula (the Nataf model).

The normal scores of two errors have a correlation rho, and the errors themselves then have

    r = sum over n >= 1 of a_n b_n rho^n,

where a_n and b_n are the coefficients of the two standardised errors in the orthonormal Hermite
polynomials of their scores. That is Mehler's formula (1866). The caller gives r,
and we solve for rho, as in Liu and Der Kiureghian (1986), Multivariate distribution models with
prescribed marginals and covariances.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.ops import Array
from .._libraries.numpy import NUMPY
from .marginals import LOGNORMAL, Marginal

_TERMS = 65  # The last term stands for all later ones. Its order is odd, so r = -1 can be reached.
_GRID = np.linspace(-16, 16, 1024)  # The trapezoid rule on these scores gives the coefficients.
_MAX_STEPS = 60
REACHED_WITHIN = 1e-6  # An r this near the end of its range counts as that end.


@functools.lru_cache(64)
def _coefficients(marginal: Marginal) -> Array:
    """Return a_1 to a_TERMS, whose squares add up to 1."""
    weights = np.exp(-0.5 * _GRID**2)
    weighted = marginal.values(NUMPY, _GRID) * weights / weights.sum()
    coefficients = np.zeros(_TERMS)
    previous = np.ones_like(_GRID)
    polynomial = _GRID
    for n in range(1, _TERMS if marginal.quantile else 2):
        coefficients[n - 1] = weighted @ polynomial
        following = (_GRID * polynomial - math.sqrt(n) * previous) / math.sqrt(n + 1)
        previous = polynomial
        polynomial = following
    if marginal.quantile:
        coefficients[-1] = math.sqrt(max(0.0, 1 - float(coefficients @ coefficients)))
    return coefficients / np.linalg.norm(coefficients)


def hermite_coefficients(marginals: Sequence[Marginal], log_std: Array) -> Array:
    """Return a_1 to a_TERMS of t errors, (terms, n, t). `log_std` is (n, t), for lognormal ones."""
    table = np.stack([_coefficients(x) for x in marginals], axis=-1)[:, None]
    is_lognormal = np.array([x == LOGNORMAL for x in marginals])
    if not is_lognormal.any():
        return table
    # A lognormal error has a_n in proportion to s^n / sqrt(n!).
    ratios = log_std / np.sqrt(np.arange(2, _TERMS + 1))[:, None, None]
    own = np.cumprod([np.ones_like(log_std), *ratios], axis=0)
    return np.where(is_lognormal, own / np.linalg.norm(own, axis=0), table)


class _MehlerSum(NamedTuple):
    r: Array
    slope: Array


def _series(coefficients: Array, rho: Array | float) -> _MehlerSum:
    """Return r and dr / drho for every pair of errors, each (n, t, t), by Horner's rule."""
    total: Array = 0.0
    slope: Array = 0.0
    for a in coefficients[::-1]:
        inner = total + a[:, :, None] * a[:, None, :]
        slope = slope * rho + inner
        total = inner * rho
    return _MehlerSum(total, slope)


class Copula(NamedTuple):
    """The correlations of the normal scores, and the range of r that each pair can reach.

    Each array is (n, t, t). Where r lies outside its range, `corr` is that of the nearest end.
    """

    corr: Array
    lowest: Array
    highest: Array


def copula_for(corr: Array, marginals: Sequence[Marginal], log_std: Array) -> Copula:
    """Solve for the copula that gives t errors the correlations `corr`, (n or 1, t, t)."""
    coefficients = hermite_coefficients(marginals, log_std)
    lowest = _series(coefficients, -1.0).r
    highest = _series(coefficients, 1.0).r
    r = np.clip(corr, lowest, highest)
    rho = np.where(r >= highest - 1e-12, 1.0, np.where(r <= lowest + 1e-12, -1.0, r))
    # r rises with rho, so Newton's method can be kept inside a bracket.
    below = np.full(rho.shape, -1.0)
    above = np.full(rho.shape, 1.0)
    for _ in range(_MAX_STEPS):
        found = _series(coefficients, rho)
        unsolved = np.abs(found.r - r) > 2e-12
        if not unsolved.any():
            break
        below = np.where(found.r < r, rho, below)
        above = np.where(found.r > r, rho, above)
        newton = rho - (found.r - r) / np.maximum(found.slope, 1e-300)
        inside = (below < newton) & (newton < above)
        rho = np.where(unsolved, np.where(inside, newton, 0.5 * (below + above)), rho)
    return Copula(rho, lowest, highest)


def log_stds(marginals: Sequence[Marginal], std: Array, level: Array) -> Array:
    """Return the std of the logarithm of each lognormal error, and 0 for any other, (n, t)."""
    is_lognormal = np.array([x == LOGNORMAL for x in marginals]) & (np.abs(std) > 0)
    ratio = np.divide(std, level, out=np.zeros(np.broadcast(std, level).shape), where=is_lognormal)
    return np.sqrt(np.log1p(ratio**2))
