"""Moments of the smooth activations by nested quadrature in extended precision.

It shares nothing with the package's method, and a test holds it to the table.
"""

import csv
import functools
from fractions import Fraction
from pathlib import Path

import numpy as np
from mpmath import mp

from shared_cache import shared_cache

NAMES = ["tanh", "sigmoid", "softplus", "silu"]
BOUNDED = ("tanh", "sigmoid")
LIMITS = {"float64": (1e-13, 2e-13), "float32": (1e-5, 1e-5)}  # of a mean, and of a covariance
Long = np.longdouble


def sigmoid(x):
    return np.exp(-np.logaddexp(0, -x))


FUNCTIONS = {
    "tanh": np.tanh,
    "sigmoid": sigmoid,
    "softplus": lambda x: np.logaddexp(x, 0),
    "silu": lambda x: x * sigmoid(x),
}
SLOPES = {
    "tanh": lambda x: 1 - np.tanh(x) ** 2,
    "sigmoid": lambda x: sigmoid(x) * sigmoid(-x),
    "softplus": sigmoid,
    "silu": lambda x: sigmoid(x) * (1 + x * sigmoid(-x)),
}


@functools.cache
def table(name):
    """Rows of mu_i, mu_j, var_i, var_j, cov, and then gamma_i, Gamma_ii and Gamma_ij."""
    with (Path(__file__).parents[1] / "data" / "smooth_pairs.csv").open() as file:
        return np.array([row[1:] for row in csv.reader(file) if row[0] == name], float)


def scale(name, variance):
    """What the limit on a covariance is relative to."""
    return np.minimum(np.sqrt(variance), 1) if name in BOUNDED else np.sqrt(variance)


@functools.cache
def _legendre(count):
    with mp.workdps(30):
        return [np.array([Long(str(x)) for x in part]) for part in mp.gauss_quadrature(count)]


def _normal_rule(marks):
    """Nodes and weights for a standard normal, on panels that end at the marks of each row."""
    plain = np.broadcast_to(np.arange(-10, 11, 2, Long), (*marks.shape[:-1], 11))
    ends = np.sort(np.concatenate([plain, marks.clip(-10, 10)], axis=-1), axis=-1)
    (x, w) = _legendre(16)
    half = np.diff(ends)[..., None] / 2
    z = (ends[..., :-1, None] + half * (1 + x)).reshape(*marks.shape[:-1], -1)
    weights = (half * w).reshape(z.shape) * np.exp(-z * z / 2)
    return z[..., weights.reshape(-1, z.shape[-1]).any(axis=0)], _normalised(weights)


def _normalised(weights):
    used = weights.reshape(-1, weights.shape[-1]).any(axis=0)
    return weights[..., used] / weights.sum(axis=-1, keepdims=True)


def _marks(centre, gain, width=1):
    """Where centre + gain z crosses a bend at 0 of this width."""
    steps = np.array([0, 1, 2, 4, 8, 16, 32, 48], Long)
    return (width * np.concatenate([-steps[1:], steps]) - np.asarray(centre)[..., None]) / gain


def _change(name, mu, step, sd):
    """f(mu + step) - f(mu). For a narrow unit it integrates f', so that nothing cancels."""
    if sd > 0.01:
        return FUNCTIONS[name](mu + step) - FUNCTIONS[name](mu)
    return step * sum(
        w / 2 * SLOPES[name](mu + step * (1 + x) / 2) for x, w in zip(*_legendre(5), strict=True)
    )


@shared_cache
def pair(name, mu_i, mu_j, var_i, var_j, cov):
    """gamma_i, Gamma_ii and Gamma_ij, for positive variances and exactly these numbers."""
    left = max(0, Fraction(var_j) - Fraction(cov) ** 2 / Fraction(var_i))
    mu_i = Long(mu_i)
    mu_j = Long(mu_j)
    sd = np.sqrt(Long(var_i))
    rest = np.sqrt(Long(float(left)))
    gain = Long(cov) / sd if left else np.copysign(np.sqrt(Long(var_j)), cov)
    marks = [_marks(mu_i, sd), _marks(mu_j, gain or 1), _marks(mu_j, gain or 1, np.hypot(1, rest))]
    z, w = _normal_rule(np.concatenate(marks))
    inner, v = _normal_rule(_marks(mu_j + gain * z, rest)) if left else (0, 1)
    x = _change(name, mu_i, sd * z, sd)
    y = (v * _change(name, mu_j, gain * z[:, None] + rest * inner, var_j**0.5)).sum(axis=1)
    shift = w @ x
    x = x - shift
    y = y - w @ y
    return float(FUNCTIONS[name](mu_i) + shift), float(w @ (x * x)), float(w @ (x * y))


def errors(name, moments, rows):
    """The worst errors of gamma and of Gamma, each as its limit is stated, for rows as in `table`.

    `moments` takes (mu, sigma) and gives (mean, cov).
    """
    mu = rows[:, :2]
    variances = rows[:, 2:4]
    (cov, mean, variance, covariance) = rows[:, 4:].T
    sigma = np.stack([variances[:, 0], cov, cov, variances[:, 1]], axis=1).reshape(-1, 2, 2)
    (gamma, found) = moments(mu, sigma)
    s = scale(name, variances)
    error = abs(found[:, 0] - np.stack([variance, covariance], axis=1)) / s[:, :1] / s
    return abs(gamma[:, 0] - mean) / (1 + abs(mean)), error.max(axis=1)
