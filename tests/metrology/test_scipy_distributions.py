"""SciPy's distributions, and correlated inputs that are not normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rectigauss as rg
from estimate_truth import assert_honest, line

NEWER_GAMMA = stats.make_distribution(stats.gamma)
SHAPES = {
    "t": stats.t(7, loc=3, scale=0.5),
    "weibull": stats.weibull_min(1.5, scale=8),
    "gumbel": stats.gumbel_r(2, 0.4),
    "beta": stats.beta(0.5, 3),
    "trapezoid": stats.trapezoid(0.25, 0.75),
    "histogram": stats.rv_histogram(([1, 3, 2], [0, 1, 2, 4]), density=False),
    "newer uniform": stats.Uniform(a=1, b=3),
    "newer gamma": 2 * NEWER_GAMMA(a=3) + 1,
    "newer mixture": stats.Mixture([stats.Normal(mu=0), stats.Normal(mu=3)], weights=[0.7, 0.3]),
}


def quantiles(shape, p):
    return shape.ppf(p) if hasattr(shape, "ppf") else shape.icdf(np.array(p))


def std_of(shape):
    return shape.std() if hasattr(shape, "std") else shape.standard_deviation()


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_without_a_std_it_keeps_its_own_spread(shape):
    out = rg.estimate(lambda x: x, [shape.mean()], distribution=shape, coverage=0.9)
    assert out.converged
    assert_honest(out, rg.Moments(np.array([shape.mean()]), np.array([[std_of(shape) ** 2]])))
    ends = quantiles(shape, [0.05, 0.95])
    assert_allclose(np.r_[out.low, out.high], ends, atol=4 * out.interval_error[0] + 1e-5)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_with_a_std_it_gives_the_shape_alone(shape):
    levels = (np.arange(20_000) + 0.5) / 20_000
    y = np.tanh(0.2 + 0.7 * (quantiles(shape, levels) - shape.mean()) / std_of(shape))
    true = rg.Moments(np.array([y.mean()]), np.array([[y.var()]]))
    assert_honest(rg.estimate(line("tanh"), [0.2], std=0.7, distribution=shape), true, slack=1e-4)
    plain = rg.monte_carlo(line("tanh"), [0.2], std=0.7, distribution=shape, draws=20_000)
    assert_allclose([plain.mean, plain.std], [true.mean, true.std], atol=0.03 * y.std())


def test_the_control_is_exact_for_a_quadratic_of_a_skewed_input():
    out = rg.estimate(
        lambda x: x[:, 0] ** 2 + x[:, 0] * x[:, 1],
        [4, 3],
        distribution=[stats.gamma(4), stats.gamma(3)],
    )
    assert out.draws == 256
    # E x^2, x^3 and x^4 are 20, 120 and 840, and E y^2 is 12.
    assert_allclose([out.mean[0], out.var[0]], [32, 840 + 2 * 120 * 3 + 20 * 12 - 32**2], rtol=1e-7)


@pytest.mark.parametrize("shape", [stats.norm(0, 2), 2 * stats.Normal() + 1])
def test_a_normal_one_stays_exact(shape):
    out = rg.propagate(line("relu"), [1], effects={"a": rg.Effect(distribution=shape)})
    assert_allclose(out.cov, rg.propagate(line("relu"), [1], std=2).cov, rtol=1e-14)


def test_a_large_loc_costs_no_digits():
    near, far = (
        rg.estimate(np.sin, [1], std=0.5, distribution=stats.t(9, loc=loc)) for loc in (0, 1e15)
    )
    assert_array_equal(near.cov, far.cov)


@pytest.mark.parametrize("sample", [rg.estimate, rg.budget, rg.sobol_indices])
def test_a_function_sees_no_value_outside_the_support(sample):
    shape = stats.gamma(0.5)

    def f(x):
        assert x.min() > -1e-15
        return np.tanh(x.sum(axis=1))

    assert sample(f, [0.5] * 2, distribution=shape, tolerance=0.01).converged


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (stats.t(2), "no finite variance"),
        (stats.cauchy(), "no finite variance"),
        (stats.gamma(-1), "parameters that are not valid"),
        (stats.poisson(3), "discrete"),
        (stats.t, r"without its parameters; write scipy.stats.t\(df\)"),
        (stats.t([5, 6]), "parameters are arrays"),
        (stats.multivariate_normal(), "expected one of normal"),
        (stats.t(5, loc=2), "entry \\[0\\] is 1.0.*has the mean 2.0.*two different means"),
        (stats.Uniform(a=1e12, b=1e12 + 1), "centre it on 0"),
    ],
)
def test_a_distribution_that_cannot_serve(shape, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rg.estimate(np.sin, [1.0], distribution=shape)


def test_two_correlated_lognormal_inputs_added():
    mean = np.array([2.0, 5.0])
    std = np.array([1.0, 3.0])
    given = dict(std=std, corr=[[1, 0.7], [0.7, 1]], distribution="lognormal")
    variance = 1 + 9 + 2 * 0.7 * 3
    out = rg.estimate(lambda x: x.sum(axis=1), mean, **given)
    assert out.converged
    assert_honest(out, rg.Moments(np.array([7.0]), np.array([[variance]])))
    parts = rg.budget(lambda x: x.sum(axis=1), mean, **given)
    assert_allclose(parts.sensitivity, 1, atol=4 * parts.sensitivity_error.max())
    assert_allclose(parts.contribution[:, 0], [3.1, 11.1], atol=4 * parts.contribution_error.max())
    assert parts.nonlinear < 3 * parts.nonlinear_error
    # The logarithms are jointly normal, and their covariance has a closed form.
    logs = rg.estimate(np.log, mean, **given)
    assert_allclose(logs.cov[0, 1], np.log1p(0.7 * 0.5 * 0.6), rtol=1e-9)


@pytest.mark.parametrize("r", [-0.9, 0.3, 0.999])
def test_the_copula_of_rectangular_inputs_is_pearsons(r):
    effects = {"a": rg.Effect(12**-0.5, corr=r, distribution="rectangular")}
    scores = rg.estimate(stats.norm.ppf, [0.5, 0.5], effects=effects)
    assert_allclose(scores.corr[0, 1], 2 * np.sin(np.pi * r / 6), atol=1e-6)


@pytest.mark.parametrize("sample", [rg.estimate, rg.monte_carlo])
def test_corr_stays_that_of_the_inputs_themselves(sample):
    corr = np.array([[1, 0.6, -0.4, 0], [0.6, 1, 0, 0.2], [-0.4, 0, 1, 0.3], [0, 0.2, 0.3, 1]])
    shapes = [stats.expon(), "triangular", "normal", "lognormal"]
    out = sample(lambda x: x, [[1.0] * 4, [2.0] * 4], std=0.5, corr=corr, distribution=shapes)
    assert_allclose(out.corr, [corr, corr], atol=5e-3)


def test_one_variable_moves_all_inputs_and_keeps_its_shape():
    effects = {"gain": rg.Effect("10%", corr=1, distribution="rectangular")}
    out = rg.estimate(lambda x: x.sum(axis=1), [3.0, -1.0], effects=effects, coverage=0.9)
    assert_allclose(out.high, 2 + 0.9 * 0.2 * 3**0.5, atol=4 * out.interval_error[0])


@pytest.mark.parametrize("sample", [rg.estimate, rg.budget, rg.monte_carlo, rg.joint])
def test_correlations_that_cannot_be_had(sample):
    # Two exponential variables can reach no less than 1 - pi^2 / 6.
    effects = {"a": rg.Effect(1, corr=-0.7, distribution=stats.expon())}
    with pytest.raises(ValueError, match=r"corr of effect 'a'.*can only reach -0.64493\d* to 1"):
        sample(np.sin, [[0, 0]], effects=effects)
    effects = {"a": rg.Effect(1, corr=-0.45, distribution=stats.expon())}
    with pytest.raises(ValueError, match="copula's matrix has the eigenvalue -0"):
        sample(np.sin, [[0, 0, 0]], effects=effects)
