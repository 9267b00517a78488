"""Inputs that are not normal."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rectigauss as rg
import truth
from estimate_truth import assert_honest, deep

MEAN = 2.0
STD = 0.8
LOG_VARIANCE = np.log1p((STD / MEAN) ** 2)
TRUE = {
    "normal": stats.norm(MEAN, STD),
    "rectangular": stats.uniform(MEAN - 3**0.5 * STD, 2 * 3**0.5 * STD),
    "triangular": stats.triang(0.5, MEAN - 6**0.5 * STD, 2 * 6**0.5 * STD),
    "arcsine": stats.arcsine(MEAN - 2**0.5 * STD, 2 * 2**0.5 * STD),
    "lognormal": stats.lognorm(LOG_VARIANCE**0.5, scale=MEAN * np.exp(-LOG_VARIANCE / 2)),
}
monte_carlo = functools.partial(rg.monte_carlo, draws=100_000)


def moments_of(f, name):
    mean, square = (TRUE[name].expect(lambda x, n=n: f(x) ** n) for n in (1, 2))
    return rg.Moments(np.array([mean]), np.array([[square - mean**2]]))


@pytest.mark.parametrize("name", TRUE)
def test_mean_and_std_are_those_of_the_input(name):
    out = rg.estimate(lambda x: x, [MEAN], std=STD, distribution=name, coverage=0.9)
    assert out.converged
    assert_honest(out, rg.Moments(np.array([MEAN]), np.array([[STD**2]])))
    ends = TRUE[name].ppf([[0.05], [0.95]])
    assert_allclose([out.low, out.high], ends, atol=4 * out.interval_error[0] + 1e-5)


@pytest.mark.parametrize("name", TRUE)
@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_a_network_against_quadrature(name, activation):
    model = rg.MLP([([[1.0]], [-2.3]), ([2.0], 1.0)], activation)
    true = moments_of(lambda x: model([x])[0], name)
    out = rg.estimate(model, [MEAN], std=STD, distribution=name)
    assert out.converged
    assert (out.draws == 0) == (name == "normal")
    assert_honest(out, true)
    plain = monte_carlo(model, [MEAN], std=STD, distribution=name)
    assert_allclose([plain.mean, plain.std], [true.mean, true.std], atol=0.02 * true.std[0])


@pytest.mark.parametrize("name", ["rectangular", "triangular", "arcsine"])
def test_the_control_is_exact_for_a_quadratic(name):
    def f(x):
        return x[:, 0] ** 2 + x[:, 0] * x[:, 1]

    out = rg.estimate(f, [MEAN, 0], std=[STD, 1], distribution=[name, "normal"])
    square = moments_of(np.square, name)
    assert out.draws == 256
    assert_allclose([out.mean, out.var], [square.mean, square.var + square.mean], rtol=1e-7)


@pytest.mark.parametrize("sample", [rg.estimate, monte_carlo, rg.sobol_indices])
@pytest.mark.parametrize("name", ["rectangular", "triangular", "arcsine", "lognormal"])
def test_a_function_sees_no_value_outside_the_support(sample, name):
    std = 3 * MEAN if name == "lognormal" else STD
    seen = []

    def f(x):
        seen.extend([x[:, 0].min(), x[:, 0].max()])
        return np.tanh(x[:, 0]) + x[:, 1]

    sample(f, [MEAN, 0], std=[std, 5], distribution=[name, "normal"])
    low, high = TRUE[name].support()
    assert low * (1 - 1e-14) - 1e-14 * (name == "triangular") < min(seen)
    assert max(seen) < high + 1e-14


def _mass(x):
    m1, m2, a, w, r = x.T
    return (m1 + m2) * (1 + (a - 1.2) * (1 / w - 1 / r)) - 1e5


@pytest.mark.parametrize(
    ("f", "mean", "std", "distribution", "expected"),
    [
        (lambda x: x.sum(1), [0] * 4, 1, "rectangular", [0, 2, -3.879, 3.879]),
        (lambda x: x.sum(1), [0] * 4, [1, 1, 1, 10], "rectangular", [0, 10.149, -17.016, 17.016]),
        (
            _mass,
            [1e5, 1.234, 1.2, 8000, 8000],
            [0.05, 0.02, *np.divide([0.1, 1000, 50], 3**0.5)],
            ["normal"] * 2 + ["rectangular"] * 3,
            [1.2340, 0.07548, 1.0844, 1.3835],
        ),
    ],
    ids=["9.2.3", "9.2.4", "9.3"],
)
def test_jcgm_101(f, mean, std, distribution, expected):
    out = rg.estimate(f, mean, std=std, distribution=distribution, coverage=0.95)
    found = np.ravel([out.mean, out.std, out.low, out.high])
    size = expected[1]
    errors = np.ravel([out.mean_error, out.std_error, out.interval_error, out.interval_error])
    assert out.converged
    assert (abs(found - expected) <= 3 * errors + 7e-4 * size).all()  # the last is their rounding
    plain = monte_carlo(f, mean, std=std, distribution=distribution)
    assert_allclose(np.ravel([plain.mean, plain.std]), expected[:2], atol=0.015 * size)


@pytest.mark.parametrize("form", ["cov", "corr"])
@pytest.mark.parametrize("m", [4, 20])
def test_normal_inputs_may_be_correlated_beside_others(rng, form, m):
    names = ["normal"] * m
    std = np.linspace(0.1, 0.5, m)
    corr = np.eye(m)
    names[1] = "arcsine"
    names[3] = "lognormal"
    corr[0, 2] = -0.8
    corr[2, 0] = -0.8
    cov = std * corr * std[:, None]
    given = dict(cov=cov) if form == "cov" else dict(std=std, corr=corr)
    out = rg.estimate(lambda x: x, np.ones(m), **given, distribution=names)
    assert_allclose(out.corr, corr, atol=5e-3)
    assert_honest(out, rg.Moments(np.ones(m), cov))
    assert_allclose(
        monte_carlo(lambda x: x, np.ones(m), **given, distribution=names).corr, corr, atol=0.02
    )


@pytest.mark.parametrize("m", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_each_point_has_its_own_certain_inputs(rng, m):
    std = rng.choice([0, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5], (4, m))
    names = [*TRUE] * 4
    std[0, 1] = std[1, 2] = 0
    out = rg.estimate(
        lambda x: (x - 2) ** 4, np.full(m, 2), std=std, distribution=names[:m], tolerance=0.01
    )
    kurtoses = [3, 1.8, 2.4, 1.5, 3 + stats.lognorm(np.log1p(1 / 16) ** 0.5).stats("k")] * 4
    assert_allclose(out.mean, std**4 * kurtoses[:m], rtol=0.15)


def test_normal_by_name_changes_nothing(rng):
    mean = rng.normal(size=(2, 2))
    for sample in (rg.estimate, monte_carlo):
        out = sample(deep(), mean, std=0.1, distribution=["normal"] * 2)
        assert_array_equal(out.cov, sample(deep(), mean, std=0.1).cov)


@pytest.mark.filterwarnings("ignore:kernel='fused' was asked for")
def test_a_network_is_sampled_in_float64_in_every_library(eager, rng):
    model = truth.network(rng, 2, 4, 1, activation="tanh").scaled(outputs=(1e3, 1e-3))
    out = eager.estimate(model, np.zeros(2, np.float32), std=0.125, distribution="rectangular")
    assert out.converged
    assert out.cov.dtype == np.float32
    wide = rg.estimate(model, np.zeros(2), std=0.125, distribution="rectangular")
    assert_allclose(out.cov, wide.cov, rtol=1e-6)
