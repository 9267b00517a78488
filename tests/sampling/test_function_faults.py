"""Functions with outputs that have no value, with steps, or with float32 hidden inside."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rectigauss as rg
from estimate_truth import assert_honest, with_both_samplers
from libraries import need


def test_draws_without_a_value_are_left_out_if_they_are_negligible():
    seen = []
    out = rg.estimate(lambda x: seen.append(x.min()) or np.log(x), [[5.5], [6.5]], std=1)
    assert min(seen) < 0
    assert out.converged.all()
    logs = [stats.norm(x).expect(np.log, lb=0, ub=20) for x in (5.5, 6.5)]
    assert (abs(out.mean[:, 0] - logs) < 4 * out.mean_error[:, 0] + 1e-6).all()


@with_both_samplers
@pytest.mark.parametrize("f", [np.log, lambda x: np.where(x > 0, x, np.inf)])
def test_otherwise_the_point_is_nan_and_one_warning_gives_their_probability(sample, f):
    with pytest.warns(RuntimeWarning, match="1 of 3 points have draws at which") as caught:
        out = sample(f, [[2.0], [np.nan], [20]], std=1)
    assert [x.filename for x in caught] == [__file__]
    stated = float(str(caught[0].message).partition(". Their")[0].split()[-1])
    assert_allclose(stated, stats.norm.sf(2), rtol=0.15)
    assert np.isnan(out.mean[:, 0]).tolist() == np.isnan(out.cov[:, 0, 0]).tolist() == [1, 1, 0]


def test_the_tolerance_says_what_is_negligible():
    assert rg.estimate(np.sqrt, [4.0], std=1, tolerance=0.02).converged
    for mean, probability in [(4.0, r"[234][.\d]*e-05"), (-30, "1")]:
        with pytest.warns(RuntimeWarning, match=f"probability of {probability}. "):
            out = rg.estimate(np.sqrt, [mean], std=1, coverage=0.9)
        assert not out.converged
        assert np.isnan([out.mean, out.std, out.mean_error, out.low, out.high]).all()


@with_both_samplers
def test_a_function_never_sees_a_point_that_is_not_finite(sample):
    def strict(x):
        assert np.isfinite(x).all()
        return x

    out = sample(strict, [[np.nan, 1], [1, 1], [1, 1]], std=[[1, 1], [np.inf, 1], [1, 0]])
    assert np.isnan(out.cov[:2]).all()
    assert_allclose(out.cov[2], [[1, 0], [0, 0]], rtol=0.03)
    assert np.isnan(sample(strict, [np.nan, 1], std=1).mean).all()


def test_a_singular_value_at_the_mean_does_no_harm():
    out = rg.estimate(lambda x: np.sin(x) / x, [0], std=1)
    assert abs(out.mean - (np.pi / 2) ** 0.5 * (2 * stats.norm.cdf(1) - 1)) < 4 * out.mean_error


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


def narrow(x):
    return x.astype("float32")


@pytest.mark.filterwarnings("ignore:.*near the rounding")
@pytest.mark.parametrize("std", [1e-12, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.1])
@pytest.mark.parametrize(
    ("f", "mean", "value"),
    [
        (lambda x: narrow(1000 + x), 0.0, 1000),
        (lambda x: narrow(1000 + x).astype(float), 0.3, 1000.3),
        (lambda x: narrow(x).astype(float) - 1000, 1000.0, 0),
        (lambda x: narrow(x) - np.float32(1.7), 1.7, 0),
        (lambda x: (narrow(x) + np.float32(30)) - np.float32(30), 1.0, 1),
    ],
)
def test_rounding_to_float32_is_stated_or_does_not_converge(f, mean, value, std):
    out = rg.estimate(f, [mean], std=std)
    assert out.converged or std < 0.1
    if out.converged:
        assert abs(out.std - std) < 4 * out.std_error + 1e-5 * std
        assert abs(out.mean - value) < 4 * out.mean_error + 1e-5 * std + 1e-7


@with_both_samplers
def test_the_warning_names_the_rounding(sample):
    for f, points in [(narrow, np.ones(1)), (np.exp, np.ones(1, "float32")), (np.abs, [1e12])]:
        with pytest.warns(RuntimeWarning, match="1 of 1 points .* near the rounding .* float32"):
            sample(f, points, std=1e-7)


def test_float64_keeps_a_small_spread_on_a_large_value():
    for f, mean, std in [
        (lambda x: 1e5 + x, 0, 1e-5),
        (lambda x: x - 1e5, 1e5, 1e-5),
        (abs, 0, 1e-99),
    ]:
        out = rg.estimate(f, [mean], std=std)
        assert out.converged
        assert_allclose(out.std, std * (1 if f is not abs else (1 - 2 / np.pi) ** 0.5), rtol=3e-3)


@pytest.mark.parametrize("mean", [1e-20, 0, 0.5, 3])
def test_no_finite_variance(mean):
    with pytest.warns(RuntimeWarning, match="reached max_draws"):
        assert not rg.estimate(lambda x: 1 / x, [mean], std=1, max_draws=2**17).converged
