"""Every call with every kind of model and of uncertainty. It is right, or refused with a reason."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rectigauss as rg
import truth
from estimate_truth import deep

POINT = np.array([1.0, 1.5])
STD = np.array([0.2, 0.3])
CORR = np.array([[1, 0.6], [0.6, 1]])
SHARED = np.array([0.1, -0.05])
DRAWS = 200_000
ON_OUTPUT = rg.Effect(std=[0.02, "5%"], distribution="triangular", on="output")

ONE_LAYER = truth.network(np.random.default_rng(0), 2, 6, 2, activation="tanh")
DEEP = deep(activation=["tanh", "softplus", "tanh"])
MODELS = {
    "one layer": ONE_LAYER,
    "deep network": DEEP,
    "network in a function": lambda x: np.exp(DEEP(x)),
    "function": lambda x: np.stack([x[:, 0] * x[:, 1], np.sin(x[:, 0]) + x[:, 1]], axis=1),
}
UNCERTAINTIES = {
    "std": dict(std=STD),
    "per cent": dict(std="20%"),
    "cov": dict(cov=STD * CORR * STD[:, None]),
    "corr": dict(std=STD, corr=CORR),
    "rectangular": dict(std=STD, distribution="rectangular"),
    "mixed": dict(cov=np.diag(STD**2), distribution=["lognormal", "arcsine"]),
    "correlated rectangular": dict(std=STD, corr=CORR, distribution="rectangular"),
    "SciPy": dict(distribution=[stats.t(9, scale=0.2), stats.expon(-0.3, 0.3)]),
    "normal effects": dict(
        effects={"noise": rg.Effect(STD), "gain": rg.Effect("10%", corr=1), "model": ON_OUTPUT}
    ),
    "mixed effects": dict(
        std=STD,
        effects={"drift": rg.Effect({1: 0.3}, distribution="rectangular"), "model": ON_OUTPUT},
    ),
}
CALLS = {
    "propagate": rg.propagate,
    "budget": rg.budget,
    "monte_carlo": functools.partial(rg.monte_carlo, draws=DRAWS),
    "estimate": rg.estimate,
    "estimate with coverage": functools.partial(rg.estimate, coverage=0.9),
    "probability": functools.partial(rg.probability, tolerance=0.02),
    "sobol_indices": functools.partial(rg.sobol_indices, tolerance=3e-3),
    "joint": functools.partial(rg.joint, shared=SHARED),
    "joint with coverage": functools.partial(rg.joint, shared=SHARED, coverage=0.9),
    "joint with weights": functools.partial(rg.joint, shared=SHARED, weights=[1, 1], coverage=0.9),
}

NOT_NORMAL = ["rectangular", "mixed", "correlated rectangular", "SciPy"]
CORRELATED = ["cov", "corr", "correlated rectangular", "normal effects"]
# Each row holds calls, the models or uncertainties that they refuse, and the reason that they give.
REFUSED = [
    (["propagate"], NOT_NORMAL, TypeError, "distribution"),
    (["propagate"], ["network in a function", "function"], TypeError, "has no exact answer"),
    (["propagate"], ["deep network"], ValueError, "no exact answer"),
    (["propagate"], ["mixed effects"], ValueError, "only normal inputs.*estimate"),
    (["sobol_indices"], CORRELATED, ValueError, "only for independent"),
]


def inputs(uncertainty, seed):
    """Draw a point's inputs, with nothing from the library."""
    rng = np.random.default_rng(seed)
    if uncertainty == "rectangular":
        return POINT + STD * rng.uniform(-(3**0.5), 3**0.5, (DRAWS, 2))
    if uncertainty == "mixed":
        log_variance = np.log1p((STD[0] / POINT[0]) ** 2)
        first = POINT[0] * rng.lognormal(-log_variance / 2, log_variance**0.5, DRAWS)
        return np.c_[first, POINT[1] + STD[1] * 2**0.5 * np.sin(rng.uniform(0, 2 * np.pi, DRAWS))]
    if uncertainty == "correlated rectangular":
        rho = 2 * np.sin(np.pi * CORR / 6)  # Pearson's formula for uniform variables
        uniform = stats.norm.cdf(rng.multivariate_normal([0, 0], rho, DRAWS))
        return POINT + STD * 12**0.5 * (uniform - 0.5)
    if uncertainty == "SciPy":
        return POINT + np.c_[0.2 * rng.standard_t(9, DRAWS), rng.exponential(0.3, DRAWS) - 0.3]
    if uncertainty == "normal effects":
        return POINT * rng.normal(1, 0.1, (DRAWS, 1)) + rng.normal(0, STD, (DRAWS, 2))
    if uncertainty == "mixed effects":
        drift = [0, 0.3 * 3**0.5] * rng.uniform(-1, 1, (DRAWS, 2))
        return POINT + drift + rng.normal(0, STD, (DRAWS, 2))
    corr = CORR if uncertainty in ("cov", "corr") else np.eye(2)
    return POINT + STD * rng.multivariate_normal([0, 0], corr, DRAWS)


def output_errors(f, uncertainty, seed):
    size = [0.02, 0.05 * f(POINT[None])[0, 1]] if "effects" in uncertainty else 0
    return size * np.random.default_rng(seed).triangular(-(6**0.5), 0, 6**0.5, (DRAWS, 2))


def plain_indices(f, a, b):
    """Return the first-order and the total indices, by Jansen's formulas."""
    mixed = [f(np.where(np.arange(2) == n, b, a)) for n in range(2)]
    halves = np.array([[np.mean((f(x) - y) ** 2, axis=0) / 2 for y in mixed] for x in (b, a)])
    return 1 - halves[0] / f(a).var(axis=0), halves[1] / f(a).var(axis=0)


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("call", CALLS)
def test_every_combination(call, model, uncertainty):
    f = MODELS[model]
    points = np.array([POINT, POINT]) if "joint" in call else POINT
    run = functools.partial(CALLS[call], f, points, **UNCERTAINTIES[uncertainty])
    for calls, refused, kind, reason in REFUSED:
        if call in calls and {model, uncertainty} & set(refused):
            with pytest.raises(kind, match=reason):
                run()
            return
    a = inputs(uncertainty, 1)
    b = inputs(uncertainty, 2)
    on_a = output_errors(f, uncertainty, 4)
    on_b = output_errors(f, uncertainty, 5)
    y = f(a) + on_a
    lower, upper = np.quantile(y, [0.01, 0.98], axis=0)
    out = run(lower=lower, upper=upper) if call == "probability" else run()
    assert np.all(getattr(out, "converged", True))
    if call == "probability":
        outside = np.mean(((y < lower) | (y > upper)).any(axis=1))
        assert abs(out.outside - outside) < 4 * np.hypot(out.error, (outside / DRAWS) ** 0.5)
        return
    if call == "sobol_indices":
        expected = np.array(plain_indices(f, a, b)) * f(a).var(axis=0) / y.var(axis=0)
        assert_allclose(out[:2], expected, atol=0.025)
        return
    if "joint" in call:
        shared = SHARED * np.random.default_rng(3).normal(size=(DRAWS, 2))
        both = f(a + shared) + on_a, f(b + shared) + on_b
        y = sum(both) if "weights" in call else np.hstack(both)
    std = y.std(axis=0)
    if call == "budget":
        assert_allclose(sum(out.effects.values()) + out.nonlinear, std**2, rtol=0.03)
        assert_allclose(out.contribution.sum(axis=0) + out.nonlinear, f(a).var(axis=0), rtol=0.03)
        slopes = np.linalg.lstsq(a - POINT, f(a) - f(a).mean(axis=0))[0]
        assert_allclose((out.sensitivity - slopes) * STD[:, None] / std, 0, atol=0.01)
        return
    assert_allclose((out.mean - y.mean(axis=0)) / std, 0, atol=0.015)
    assert_allclose(out.std, std, rtol=0.015)
    assert_allclose(out.corr, np.corrcoef(y.T), atol=0.015)
    if "coverage" in getattr(CALLS[call], "keywords", {}):
        ends = np.quantile(y, [0.05, 0.95], axis=0)
        assert_allclose(([out.low, out.high] - ends) / std, 0, atol=0.06)


def test_a_distribution_for_an_error_that_is_not_there_is_refused():
    with pytest.raises(ValueError, match="neither std nor cov gives one"):
        rg.joint(DEEP, [POINT], shared=0.1, distribution="rectangular")
