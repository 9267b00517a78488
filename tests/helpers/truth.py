"""The accuracy contract, and values to hold it to that share no code with the package."""

import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpmath import mp

import rectigauss as rg
from shared_cache import shared_cache


class Limits(NamedTuple):
    pair: float
    scaled: float
    reach: float
    unit: float
    lowest: float
    bvn_absolute: float
    bvn_relative: float
    owen_relative: float
    smallest: float


LIMITS = {
    "float64": Limits(1e-14, 1e-9, 8, 1e-11, -30, 1e-15, 1e-10, 1e-12, 1e-300),
    "float32": Limits(1e-6, 1e-3, 5, 1e-4, -8, 5e-7, 1e-3, 1e-4, 1e-20),
}


@functools.cache
def table(name):
    """The paper's theorems, evaluated with 80 digits."""
    return np.loadtxt(Path(__file__).parents[1] / "data" / f"{name}.csv", delimiter=",", skiprows=1)


def pairs(rho, sd=(1.0, 1.0)):
    """2 x 2 covariances."""
    rho = np.asarray(rho, float)
    sd = np.asarray(sd, float)
    corr = np.where(np.eye(2, dtype=bool), 1.0, rho[..., None, None])
    return corr * (sd[..., :, None] * sd[..., None, :])


def network(rng, *sizes, activation="relu"):
    shapes = itertools.pairwise(sizes)
    layers = [(rng.normal(size=(a, b)) / a**0.5, 0.3 * rng.normal(size=b)) for a, b in shapes]
    return rg.MLP(layers, activation)


def covariances(rng, *shape, rank=None):
    """Of shape (*shape, shape[-1])."""
    root = rng.normal(size=(*shape, rank or 2 * shape[-1]))
    return root @ root.mT / root.shape[-1]


@functools.cache
def unit(h):
    """Theorem 1: Phi(h), and the mean and the variance of relu(h + Z)."""
    with mp.workdps(60):
        h = mp.mpf(float(h))
        cdf = mp.ncdf(h)
        pdf = mp.npdf(h)
        mean = pdf + h * cdf
        return float(cdf), float(mean), float(h * pdf + (h * h + 1) * cdf - mean**2)


def _residual(h, k, rho):
    """int_0^rho (rho - r) phi2 dr by brute force, with r = cos(t) and panels that halve in t."""
    k = np.where(rho < 0, -k, k)
    end = np.arccos(abs(rho))
    nodes, weights = np.polynomial.legendre.leggauss(14)
    edges = np.pi / 2 * np.concatenate([np.linspace(1, 0.25, 7), 0.5 ** np.arange(3, 21)])
    total = np.zeros_like(h)
    for high, low in itertools.pairwise(edges):
        on = end < high
        start = np.maximum(low, end[on])[:, None]
        t = start + (high - start) * (nodes + 1) / 2
        exponent = (h - k)[on, None] ** 2 / (2 * np.sin(t) ** 2) + (h * k)[on, None] / (
            1 + np.cos(t)
        )
        values = (abs(rho[on, None]) - np.cos(t)) * np.exp(-exponent)
        total[on] += values @ weights * (high - start[:, 0]) / (4 * np.pi)
    return total


def relu_moments(mu, sigma):
    """For one point with positive variances. A test holds this to the 80-digit table."""
    mu = np.asarray(mu, float)
    sigma = np.asarray(sigma, float)
    sd = np.sqrt(np.diag(sigma))
    h = mu / sd
    (i, j) = np.triu_indices(len(mu), 1)
    cdf, mean, variance = np.array([unit(x) for x in h]).T
    rho = np.clip(sigma[i, j] / (sd[i] * sd[j]), -1, 1)
    cov = np.diag(variance)
    cov[i, j] = cov[j, i] = rho * cdf[i] * cdf[j] + _residual(h[i], h[j], rho)
    return sd * mean, cov * np.outer(sd, sd)


def assert_contract(result, expected, mu, sigma):
    """The first three rows of the contract, for arrays of the same leading shape."""
    (mean, cov) = result
    (true_mean, true_cov) = expected
    limits = LIMITS[cov.dtype.name]
    sd = np.sqrt(np.linalg.diagonal(sigma))
    h = mu / sd
    error = abs(cov - true_cov)
    variance = np.linalg.diagonal(true_cov)

    def outer(x):
        return x[..., :, None] * x[..., None, :]

    assert np.array_equal(cov, cov.mT)
    assert (error / outer(sd)).max() <= limits.pair
    near = outer(abs(h) <= limits.reach)
    assert (error[near] <= limits.scaled * outer(np.sqrt(variance))[near]).all()
    alive = h >= limits.lowest
    assert abs(mean[alive] / true_mean[alive] - 1).max() <= limits.unit
    assert abs(np.linalg.diagonal(cov)[alive] / variance[alive] - 1).max() <= limits.unit


def assert_within_sampling_error(mean, cov, draws):
    """Five standard errors, each estimated from the draws."""
    centred = draws - draws.mean(axis=0)
    products = centred[:, :, None] * centred[:, None, :]
    for exact, samples in ((mean, draws), (cov, products)):
        assert (
            abs(exact - samples.mean(axis=0)) <= 5 * samples.std(axis=0) / len(draws) ** 0.5
        ).all()


def _integral(function, points):
    return mp.quad(function, sorted(set(points)), method="gauss-legendre", maxdegree=5)


def _graded(centre, width):
    return [centre + sign * width * 3**n for sign in (-1, 1) for n in range(-1, 24)] + [centre]


@shared_cache
def bvn_cdf(h, k, rho):
    """int_{-inf}^h phi(x) Phi((k - rho x) / s) dx, for |rho| < 1."""
    with mp.workdps(25):
        h, k, rho = (mp.mpf(float(x)) for x in (min(h, k), max(h, k), rho))
        s = mp.sqrt((1 - rho) * (1 + rho))

        def integrand(x):
            return mp.npdf(x) * mp.ncdf((k - rho * x) / s)

        marks = _graded(h, s / 200) + _graded(k / rho, s) + _graded(rho * k, s)
        points = [x for x in marks if min(h, 0) - 12 < x <= h] + [min(h, 0) - 12]
        peak = max(map(integrand, points))  # mpmath's own tolerance is absolute
        return float(peak * _integral(lambda x: integrand(x) / peak, points))


@shared_cache
def owens_t(h, a):
    with mp.workdps(25):
        h = mp.mpf(float(h))
        a = mp.mpf(float(a))
        end = min(abs(a), 12 / abs(h))
        points = [x / end for x in _graded(0, 1 / (4 + 4 * abs(h))) if 0 <= x < end] + [1]
        area = end * _integral(
            lambda t: mp.exp(-((h * t * end) ** 2) / 2) / (1 + (t * end) ** 2), points
        )
        return float(mp.sign(a) * mp.exp(-h * h / 2) * area / (2 * mp.pi))


def _ramp(m, s):
    return s * mp.npdf(m / s) + m * mp.ncdf(m / s) if s else max(m, 0)


def _smoothed(activation):
    """E f(m + s Z) as a function of m and s, and the places where f bends."""
    if isinstance(activation, rg.LeakyReLU):
        return lambda m, s: _ramp(m, s) - activation.slope * _ramp(-m, s), [0]
    return {
        "relu": (_ramp, [0]),
        "abs": (lambda m, s: _ramp(m, s) + _ramp(-m, s), [0]),
        "relu6": (lambda m, s: _ramp(m, s) - _ramp(m - 6, s), [0, 6]),
        "heaviside": (lambda m, s: mp.ncdf(m / s) if s else (1 + mp.sign(m)) / 2, [0]),
        "gelu": (
            lambda m, s: m * mp.ncdf(m / mp.hypot(1, s)) + s * s * mp.npdf(m, 0, mp.hypot(1, s)),
            [-9, -3, 3, 9],
        ),
    }[activation]


@functools.cache
def _legendre_rule():
    return mp.gauss_quadrature(24, "legendre")


@shared_cache
def activation_pair(activation, mu_i, mu_j, var_i, var_j, cov):
    """The first unit's mean and variance, and the covariance, by integrating over that unit."""
    f, kinks = _smoothed(activation)
    with mp.workdps(32):
        mu_i = mp.mpf(mu_i)
        mu_j = mp.mpf(mu_j)
        sd = mp.sqrt(var_i)
        gain = cov / sd
        rest = mp.sqrt(max(0, var_j - mp.mpf(cov) ** 2 / var_i))
        marks = [(x - mu_i) / sd for x in kinks] + [(x - mu_j) / gain for x in kinks]
        if 0 < rest < abs(gain) / 3:
            marks += [z for x in kinks for z in _graded((x - mu_j) / gain, 3 * rest / gain)[::2]]
        points = sorted({z for z in marks if abs(z) < 10} | set(map(mp.mpf, range(-10, 11, 2))))
        rule = _legendre_rule()
        samples = [
            (z := (a + b) / 2 + (b - a) / 2 * x, w * (b - a) / 2 * mp.npdf(z))
            for a, b in itertools.pairwise(points)
            for x, w in zip(*rule, strict=True)
        ]
        weights = [w for _, w in samples]
        x = [f(mu_i + sd * z, 0) for z, _ in samples]
        y = [f(mu_j + gain * z, rest) for z, _ in samples]
        mean, other = (mp.fdot(weights, v) / mp.fsum(weights) for v in (x, y))
        variance = mp.fdot(weights, [(a - mean) ** 2 for a in x])
        products = [(a - mean) * (b - other) for a, b in zip(x, y, strict=True)]
        return float(mean), float(variance), float(mp.fdot(weights, products))
