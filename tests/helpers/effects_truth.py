"""Random networks with two uncertain components, and all their results by quadrature."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import rectigauss as rg
import truth

SCORES = np.linspace(-8, 8, 641)
SHAPES = {
    "normal": (stats.norm(), stats.norm()),
    "bounded": (stats.uniform(), stats.arcsine()),
    "skewed": (stats.expon(), stats.weibull_min(1.5)),
    "heavy": (stats.t(4), stats.t(7)),
    "very heavy": (stats.t(3), stats.lognorm(0.7)),
    "copula": (stats.gumbel_r(), stats.uniform()),
}
ACTIVATIONS = ["relu", "tanh", "gelu", rg.LeakyReLU(0.1)]


class Problem(NamedTuple):
    """The last of the three inputs is certain. `expected` is by the names of the results."""

    model: rg.MLP
    mean: np.ndarray
    effects: dict
    expected: dict


def standardised(shape, z):
    tail = stats.norm.sf(abs(z))
    return (np.where(z > 0, shape.isf(tail), shape.ppf(tail)) - shape.mean()) / shape.std()


def problem(family, seed):
    """The first effect moves two inputs together, except in "copula", which has only one effect."""
    rng = np.random.default_rng([seed, len(family)])
    model = truth.network(rng, 3, 10, 8, 1, activation=ACTIVATIONS[seed % len(ACTIVATIONS)])
    mean = rng.normal(size=3)
    a, b, c = 10 ** rng.uniform(-1.5, -0.2) * rng.uniform(0.4, 1, 3)
    first, second = SHAPES[family]
    weights = np.outer(*[stats.norm.pdf(SCORES)] * 2)
    weights /= weights.sum()
    z = np.meshgrid(SCORES, SCORES, indexing="ij")
    u = standardised(first, SCORES)[:, None] + 0 * z[0]
    if family == "copula":
        v = standardised(second, 0.6 * z[0] + 0.8 * z[1])
        r = np.sum(weights * u * v)
        effects = {"a": rg.Effect({0: a, 1: c}, corr=r, distribution={0: first, 1: second})}
        errors = np.stack([a * u, c * v], axis=-1)
    else:
        v = standardised(second, SCORES) + 0 * z[0]
        effects = {
            "a": rg.Effect({0: a, 1: b}, corr=1, distribution=first),
            "b": rg.Effect({1: c}, distribution=second),
        }
        errors = np.stack([a * u, b * u + c * v], axis=-1)
    x = mean + np.dstack([errors, 0 * u])
    y = model(x)[..., 0]
    centre = np.sum(weights * y)
    y = y - centre
    variance = np.sum(weights * y * y)
    with_inputs = np.einsum("ab,ab,abi->i", weights, y, errors)
    slopes = np.linalg.solve(np.einsum("ab,abi,abj->ij", weights, errors, errors), with_inputs)
    step = np.array([0, 0, 1e-4])
    derivative = np.sum(weights * (model(x + step) - model(x - step))[..., 0]) / 2e-4
    linear = slopes @ with_inputs
    expected = dict(
        mean=centre,
        std=variance**0.5,
        sensitivity=np.r_[slopes, derivative],
        contribution=np.r_[slopes * with_inputs, 0],
        nonlinear=variance - linear,
        effects=linear,
    )
    if family != "copula":
        expected["effects"] = np.array([np.sum(weights * y * w) ** 2 for w in (u, v)])
        alone = [np.sum((weights * y).sum(n) ** 2 / weights.sum(n)) / variance for n in (1, 0)]
        expected |= dict(first_order=np.array(alone), total_order=1 - np.array(alone[::-1]))
    return Problem(model, mean, effects, expected)


def misses(family, seed):
    """Return each result's gap from the truth over three stated errors, by the result's name.

    As in the contract, 1e-5 of the std is added to those, in the unit of the result.
    """
    model, mean, effects, expected = problem(family, seed)
    given = dict(effects=effects, seed=seed)
    std = expected["std"]
    moments = rg.estimate(model, mean, **given)
    parts = rg.budget(model, mean, **given)
    found = {
        "mean": (moments.mean, moments.mean_error, std),
        "std": (moments.std, moments.std_error, std),
        "sensitivity": (parts.sensitivity, parts.sensitivity_error, std),
        "contribution": (parts.contribution, parts.contribution_error, std**2),
        "nonlinear": (parts.nonlinear, parts.nonlinear_error, std**2),
        "effects": ([*parts.effects.values()], [*parts.effects_error.values()], std**2),
    }
    if family != "copula":
        indices = rg.sobol_indices(model, mean, **given, groups="effects", tolerance=3e-3)
        found["first_order"] = indices.first_order, indices.first_order_error, 1
        found["total_order"] = indices.total_order, indices.total_order_error, 1
    gaps = {
        name: abs(np.ravel(value) - expected[name]) / (3 * np.ravel(error) + 1e-5 * unit)
        for name, (value, error, unit) in found.items()
    }
    gaps["three tolerances"] = np.r_[
        [abs(found[x][0][0] - expected[x]) / (3e-3 * std) for x in ("mean", "std")],
        abs(np.ravel(found["effects"][0]) - expected["effects"]) / (6e-3 * std**2),
    ]
    return gaps
