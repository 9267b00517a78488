"""`estimate(..., draws=N)`: its values and its errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import libraries
import rectigauss as rg
import truth
from estimate_truth import assert_honest, deep, line, quadrature
from libraries import need

EFFECTS = {
    "noise": rg.Effect(std=[0.1, 0.2]),
    "gain": rg.Effect(std="10%", corr=1),
    "drift": rg.Effect(std={1: 0.2}, distribution="rectangular"),
    "model": rg.Effect(std="5%", on="output"),
}
FORMS = {
    "std": {"std": np.array([0.2, 0.0])},
    "cov": {"cov": np.array([[0.09, 0.03], [0.03, 0.04]])},
    "singular": {"std": 0.3, "corr": np.ones((2, 2))},
    "bounded": {"std": 0.3, "distribution": ["arcsine", "triangular"]},
    "heavy": {"std": 0.3, "distribution": stats.t(6)},
    "skewed": {"std": 0.3, "distribution": ["lognormal", stats.gamma(3)]},
    "copula": {
        "std": 0.3,
        "corr": np.array([[1, -0.6], [-0.6, 1]]),
        "distribution": ["lognormal", "rectangular"],
    },
    "effects": {"effects": EFFECTS},
}


@given(st.integers(1, 6), st.integers(32, 300), st.integers(0, 9))
def test_a_line_is_exact_and_so_is_the_mean_of_a_cubic(m, draws, seed):
    rng = np.random.default_rng(seed)
    mean = rng.normal(size=m)
    cov = truth.covariances(rng, m)
    slopes = rng.normal(size=m)
    centre = mean @ slopes
    variance = slopes @ cov @ slopes
    out = rg.estimate(
        lambda x: (x @ slopes)[:, None] ** [1, 3], mean, cov, draws=draws, seed=seed, cross=True
    )
    assert out.draws == draws
    assert_allclose(out.mean, [centre, centre**3 + 3 * centre * variance], rtol=1e-10, atol=1e-12)
    assert_allclose(out.var[0], variance, rtol=1e-10)
    assert_allclose(out.cross_cov[:, 0], cov @ slopes, rtol=1e-10, atol=1e-12)


def test_the_errors_hold_on_random_networks():
    within = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        model = truth.network(rng, 2, 8, 8, 2, activation=["relu", "tanh"][seed % 2])
        mean = rng.normal(size=2)
        factor = rng.normal(size=(2, 2)) * 10 ** rng.uniform(-1.5, 0)
        expected = quadrature(model, mean, factor, steps=201)
        out = rg.estimate(model, mean, factor.T @ factor, draws=256, seed=seed)
        gaps = abs(np.array([out.mean - expected.mean, out.std - expected.std]))
        within.append(gaps <= 3 * np.array([out.mean_error, out.std_error]) + 1e-5 * expected.std)
        assert (gaps < 0.03 * expected.std).all()
    assert np.mean(within) >= 0.95


@pytest.mark.parametrize("m", [12, 300])
def test_the_errors_hold_with_many_inputs(m):
    """The second has more inputs than there are pairs of draws."""
    within = []
    for seed in range(50):
        out = rg.estimate(
            lambda x: np.exp(x.sum(axis=1) / m**0.5), np.zeros(m), std=0.3, draws=256, seed=seed
        )
        expected = stats.lognorm(0.3)
        within.append(abs(out.mean - expected.mean()) <= 3 * out.mean_error)
        within.append(abs(out.std - expected.std()) <= 3 * out.std_error < 0.5 * out.std)
    assert np.mean(within) >= 0.95


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_uncertainty_agrees_with_the_loop(form):
    given = dict(mean=np.array([0.8, 0.5]), coverage=0.9, **FORMS[form])
    expected = rg.estimate(deep(), **given, tolerance=3e-4)
    out = rg.estimate(deep(), **given, draws=4096)
    for name in ("mean", "std"):
        error = np.hypot(*(getattr(x, f"{name}_error") for x in (out, expected)))
        assert (abs(getattr(out, name) - getattr(expected, name)) <= 3 * error).all()
        assert (error < 0.02 * out.std).all()
    error = np.hypot(out.interval_error, expected.interval_error)
    assert (abs(np.array([out.low - expected.low, out.high - expected.high])) <= 3 * error).all()
    assert (error < 0.2 * out.std).all()
    assert_allclose(out.corr, expected.corr, atol=0.02)


@pytest.mark.parametrize("form", ["cov", "copula", "effects"])
@pytest.mark.parametrize("name", ["strict", "torch-portable", libraries.GPU[1]])
def test_every_library_has_the_same_draws(name, form, dtype, monkeypatch):
    library = libraries.make(name, monkeypatch)
    given = dict(mean=np.array([[0.8, 0.5], [0.3, 0.1]]), draws=64, coverage=0.8, **FORMS[form])
    expected = rg.estimate(deep(), **given)
    out = library.estimate(
        deep(), **{k: x.astype(dtype) if type(x) is np.ndarray else x for k, x in given.items()}
    )
    assert out.mean.dtype == out.std_error.dtype == dtype
    for field in ("mean", "cov", "low", "high", "mean_error", "draws"):
        assert_allclose(
            getattr(out, field),
            getattr(expected, field),
            atol=1e-5 if dtype == "float32" else 1e-12,
        )


def test_a_point_owes_nothing_to_the_others_and_nan_stays_in_it(rng):
    mean = rng.normal(size=(3, 400, 2))
    mean[0, 1, 0] = np.nan
    out = rg.estimate(lambda x: np.sin(x), mean, std=0.1, draws=512)
    assert_allclose(out.cov[2, 399], rg.estimate(np.sin, mean[2, 399], std=0.1, draws=512).cov)
    assert_array_equal(np.argwhere(np.isnan(out.std).any(axis=-1)), [[0, 1]])
    assert not out.converged[0, 1]
    assert rg.estimate(np.sin, mean[:0], std=0.1, draws=16).cov.shape == (0, 400, 2, 2)


def test_converged_follows_the_tolerance_without_a_warning():
    flags = [
        rg.estimate(deep(), [0, 0], std=0.5, draws=64, tolerance=x).converged for x in (0.5, 1e-6)
    ]
    assert flags == [True, False]


def test_equal_draws_prove_nothing():
    out = rg.estimate(lambda x: x > 5, [[0.0], [0.0]], std=[[1.0], [0.0]], draws=256)
    assert out.converged.tolist() == [False, True]


@pytest.mark.parametrize("distribution", ["normal", "rectangular"])
def test_the_errors_hold_on_steps(distribution):
    shape = stats.norm() if distribution == "normal" else stats.uniform(-(3**0.5), 12**0.5)
    below = np.linspace(0.02, 0.98, 97)
    points = -shape.ppf(below)[:, None]
    out = rg.estimate(lambda x: x < 0, points, std=1, distribution=distribution, draws=256)
    assert np.mean(abs(out.mean[:, 0] - below) <= 3 * out.mean_error[:, 0]) >= 0.95


def test_an_exact_answer_stays_exact():
    out = rg.estimate(line("relu"), [0], std=1, draws=64)
    assert_allclose(out.mean, stats.norm.pdf(0))
    assert out.draws == out.std_error == 0


def test_draws_at_which_a_function_has_no_value():
    with pytest.warns(RuntimeWarning, match="NaN or infinity, with a probability of 0.02"):
        assert np.isnan(rg.estimate(np.log, [2.0], std=1, draws=1024).mean)
    assert_honest(
        rg.estimate(np.log, [6.0], std=1, draws=4096), rg.estimate(np.log, [6.0], std=1), slack=1e-3
    )


def test_float32_never_gives_a_confident_zero():
    torch = need("torch")
    out = rg.estimate(lambda x: x + 1e4, torch.ones(1), std=1e-5, draws=64)
    assert abs(out.std - 1e-5) <= out.std_error
    assert not out.converged


def test_frames_and_dask(rng):
    table = need("pandas").DataFrame({"kind": ["a", "b"], "x": [1.0, 2.0]})
    out = rg.estimate(lambda t: t.x * (1 + (t.kind == "b")), table, std={"x": 0.1}, draws=32)
    assert_allclose(out.std[:, 0], [0.1, 0.2])
    mean = rng.normal(size=(5, 2))
    lazy = rg.estimate(deep(), need("dask.array").from_array(mean, (2, 2)), std=0.1, draws=32)
    assert_allclose(lazy.cov.compute(), rg.estimate(deep(), mean, std=0.1, draws=32).cov)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 8}, "at least 16"),
        ({"min_draws": 16}, "leave out min_draws"),
        ({"max_draws": 512}, "leave out min_draws and max_draws"),
        ({"coverage": 0.9, "interval": "shortest"}, "leave out draws"),
        ({"std": -1}, "std is not valid"),
        ({"distribution": "lognormal"}, "not positive"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rg.estimate(deep(), [0, 0], **{"std": 1, "draws": 64} | options)


def test_a_random_function_is_refused_where_it_can_be_tried():
    torch = need("torch")
    with pytest.raises(ValueError, match="dropout"):
        rg.estimate(torch.nn.Dropout(), torch.ones(3, 4), std=0.1, draws=64)
