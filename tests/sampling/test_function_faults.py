"""Functions with outputs that have no value, with steps, or with float32 hidden inside."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rectigauss as rg
from estimate_truth import assert_honest
from libraries import need


def one_undefined(x):
    return np.c_[2 * x[:, 0], np.log(x[:, 1]), np.exp(x[:, 0])]


@pytest.mark.parametrize("call", [rg.estimate, rg.monte_carlo])
def test_an_output_without_a_value_spares_the_others(call):
    with pytest.warns(RuntimeWarning, match="probability of (up to )?0.1[5-7].*each such output"):
        out = call(one_undefined, [1.0, 0.1], std=0.1)
    lognormal = stats.lognorm(0.1, scale=np.e)
    assert_allclose(out.mean, [2, np.nan, lognormal.mean()], rtol=1e-3)
    assert_allclose(out.std, [0.2, np.nan, lognormal.std()], rtol=3e-3)
    assert np.isnan(out.cov).tolist() == [[False, True, False], [True] * 3, [False, True, False]]
    assert_allclose(out.cov[0, 2], 0.02 * lognormal.mean(), rtol=5e-3)  # by Stein's lemma


def test_the_draws_that_one_output_loses_still_count_for_the_others():
    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        out = rg.estimate(lambda x: np.c_[abs(x), np.sqrt(x)], [0.5], std=1, coverage=0.9)
    folded = stats.foldnorm(0.5)
    assert_allclose(out.mean, [folded.mean(), np.nan], rtol=3e-3)
    assert_allclose(out.high, [folded.ppf(0.95), np.nan], rtol=1e-2)


def test_sobol_indices_of_the_outputs_that_have_a_value():
    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        out = rg.sobol_indices(one_undefined, [1.0, 0.1], std=0.1)
    assert_allclose(out.total_order, [[1, np.nan, 1], [0, np.nan, 0]], atol=3e-3)


def test_a_point_without_a_value_spoils_only_the_sums_that_have_it():
    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        out = rg.joint(np.log, [[100.0], [0.1]], shared=0.1, weights=[[1, 0], [1, 1]])
    assert_allclose(out.std.ravel(), [1e-3, np.nan], rtol=3e-3)


@pytest.mark.parametrize(("value", "step"), [(101325.0, 1), (1e5, 0.5), (3e6, 4), (20.0, 0.01)])
def test_the_steps_of_a_display_are_no_rounding(value, step):
    out = rg.estimate(lambda x: step * np.round(x / step), [value], std=2 * step)
    assert out.converged
    variance = step**2 * (4 + 1 / 12)  # with Sheppard's correction
    assert_honest(out, rg.Moments(np.array([value]), np.array([[variance]])))


def test_a_constant_output_beside_an_exact_one():
    out = rg.estimate(lambda x: np.c_[x, 0 * x + 5], [1e5], std=0.01)
    assert out.converged
    assert_allclose(out.std, [0.01, 0], atol=1e-8)


def test_a_forest_at_a_large_value(rng):
    x = rng.normal(size=(200, 2))
    forest = need("sklearn.ensemble").RandomForestRegressor(5, max_depth=4, random_state=0)
    forest.fit(x, 101325 + 2 * x.sum(axis=1))
    out = rg.estimate(forest.predict, [0.0, 0.0], std=1, tolerance=3e-3)
    assert out.converged
    assert_allclose(out.std, forest.predict(rng.normal(size=(10**5, 2))).std(), rtol=0.015)


@pytest.mark.parametrize("place", [0, 1, 2])
def test_an_input_that_float32_swallows_beside_others_that_survive(place):
    mean = np.roll([1e6, 0, 1], place)
    std = np.roll([1e-2, 1e-3, 1e-3], place)
    with pytest.warns(RuntimeWarning, match="near the rounding"):
        out = rg.estimate(lambda x: (x.astype("f4") - mean).sum(axis=1), mean, std=std)
    assert not out.converged
