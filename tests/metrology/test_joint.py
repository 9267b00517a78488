"""The values of `joint`, exact and sampled."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import rectigauss as rg
import truth
from estimate_truth import assert_honest, deep, quadrature
from libraries import need
from rectigauss import _joint

EXACT = ["relu", "relu6", "abs", "heaviside", "tanh", "sigmoid", "softplus", "silu", "gelu"]
CORR = np.array([[1, -0.6, 0.2], [-0.6, 1, 0], [0.2, 0, 1]])


def stacked(model, mean, own, shared, corr=None, weights=None):
    """The group as one point of one large network."""
    n, m = mean.shape
    shared = np.broadcast_to(shared, (n, m)).ravel()
    corr = np.eye(m) if corr is None else corr
    cov = block_diag(*np.broadcast_to(own, (n, m, m)))
    cov = cov + np.outer(shared, shared) * np.tile(corr, (n, n))
    layers = [(np.kron(np.eye(n), a), np.tile(c, n)) for a, c in model.layers]
    if weights is not None:
        both = np.kron(np.atleast_2d(weights).T, np.eye(len(layers[-1][1]) // n))
        layers[-1] = tuple(x @ both for x in layers[-1])
    return rg.MLP(layers, model.activation), mean.ravel(), cov


def expected(*problem):
    return rg.propagate(*stacked(*problem), kernel="portable")


def assert_same(out, moments, tolerance=1e-12):
    assert_allclose(out.mean, moments.mean, rtol=0, atol=tolerance * (1 + abs(moments.mean).max()))
    assert_allclose(out.cov, moments.cov, rtol=0, atol=tolerance * (1 + moments.var.max()))
    assert_array_equal(out.cov, out.cov.mT)
    assert (out.var >= 0).all()
    assert not (out.mean_error.any())
    assert not (out.std_error.any())
    assert not (out.draws.any())
    assert out.converged.all()


def test_every_library(library, rng, dtype):
    model = truth.network(rng, 3, 5, 2)
    weights = rng.normal(size=(2, 3))
    mean, shared = rng.normal(size=(2, 3, 3)).astype(dtype)
    own = truth.covariances(rng, 3, 3).astype(dtype)
    corr = CORR.astype(dtype)
    out = library.joint(model, mean, own, shared=shared, shared_corr=corr, weights=weights)
    problem = (x.astype(float) for x in (mean, own, shared, corr))
    assert out.cov.dtype == dtype
    assert_same(out, expected(model, *problem, weights), max(1e-12, 4 * np.finfo(dtype).eps))


@pytest.mark.parametrize("activation", [*EXACT, rg.LeakyReLU(0.2), "identity"], ids=str)
@pytest.mark.parametrize(("n", "p"), [(1, 3), (9, 7), pytest.param(2, 70, marks=pytest.mark.slow)])
def test_every_activation(host, rng, activation, n, p):
    model = truth.network(rng, 3, p, 2, activation=activation)
    mean = 2 * rng.normal(size=(n, 3))
    std = rng.uniform(0, 0.3, (n, 3))
    shared = 0.8 * mean
    own = std[:, :, None] * CORR * std[:, None, :]
    out = host.joint(model, mean, std=std, corr=CORR, shared=shared)
    assert_same(out, expected(model, mean, own, shared))
    total = host.propagate(model, mean, own + shared[:, None] ** 2 * np.eye(3))
    assert_allclose(out.var, total.var.ravel(), rtol=1e-12)


@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 20), st.integers(1, 3))
def test_any_size_with_some_units_far_from_their_kink(seed, n, p, q):
    rng = np.random.default_rng(seed)
    model = truth.network(rng, 2, p, q)
    mean = rng.normal(size=(n, 2))
    weights = rng.normal(size=n)
    shared = rng.normal(size=(n, 2)) * 10 ** rng.uniform(-3, 0, (n, 1))
    out = rg.joint(model, mean, std=0.01, shared=shared, weights=weights)
    assert_same(out, expected(model, mean, 1e-4 * np.eye(2), shared, None, weights))


@pytest.mark.parametrize("activation", ["tanh", "gelu"])
def test_against_quadrature(host, rng, activation):
    model = truth.network(rng, 1, 6, 1, activation=activation)
    mean = np.array([0.3, -0.5])
    factor = np.linalg.cholesky(0.04 * np.eye(2) + np.outer([0.5, -0.3], [0.5, -0.3])).T
    true = quadrature(lambda x: model(x[..., None])[..., 0], mean, factor)
    assert_same(host.joint(model, mean[:, None], std=0.2, shared=[[0.5], [-0.3]]), true, 1e-9)


def test_against_monte_carlo(rng):
    model = truth.network(rng, 3, 8, 2)
    mean = rng.normal(size=(4, 3))
    z = rng.multivariate_normal(np.zeros(3), CORR, (200_000, 1))
    draws = model(mean * (1 + 0.4 * z) + 0.2 * rng.normal(size=(len(z), 4, 3))).reshape(len(z), -1)
    out = rg.joint(model, mean, std=0.2, shared=0.4 * mean, shared_corr=CORR)
    truth.assert_within_sampling_error(out.mean, out.cov, draws)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_against_punpy(rng):
    model = truth.network(rng, 2, 8, 1)
    mean = rng.normal(size=(5, 2))
    np.random.seed(0)
    std, corr = (
        need("punpy")
        .MCPropagation(40_000)
        .propagate_systematic(
            lambda a, b: model(np.stack([a, b], axis=-1))[..., 0],
            list(mean.T),
            [np.full(5, 0.5), np.full(5, 0.3)],
            return_corr=True,
        )
    )
    out = rg.joint(model, mean, shared=[0.5, 0.3])
    assert_allclose(out.std, std, rtol=0.025)
    assert_allclose(out.corr, corr, atol=0.02)


@pytest.mark.parametrize("activation", EXACT)
@pytest.mark.parametrize("corr", [None, CORR], ids=["independent", "correlated"])
def test_equal_points_with_only_a_shared_error_do_not_differ(host, rng, dtype, activation, corr):
    model = truth.network(rng, 3, 11, 2, activation=activation)
    mean = np.repeat(rng.normal(size=(20, 1, 3)), 2, axis=1).astype(dtype)
    options = {} if corr is None else dict(shared_corr=corr.tolist())
    out = host.joint(model, mean, shared=0.7, weights=[1, -1], **options)
    assert ((out.var >= 0) & (out.var < 1e-12)).all()


def test_a_small_own_error_survives_beside_a_large_shared_one():
    model = rg.MLP([([[2.0]], [0.0]), ([1.0], 0.0)])
    out = rg.joint(model, [[1e3], [1e3]], std=1e-9, shared=1.0, weights=[1, -1])
    assert_allclose(out.std, 2e-9 * 2**0.5, rtol=1e-12)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_no_scale_is_special(host, rng, scale):
    model = rg.MLP([(a, 0 * c) for a, c in truth.network(rng, 3, 6, 1).layers])
    mean = rng.normal(size=(4, 3))
    out, one = (host.joint(model, t * mean, std=0.1 * t, shared=t) for t in (scale, 1))
    assert_allclose(out.cov / scale**2, one.cov, rtol=1e-12)


@pytest.mark.parametrize("sampled", [False, True])
def test_groups_broadcast_and_owe_nothing_to_each_other(rng, sampled):
    model = deep(sizes=(3, 4, 4, 2), activation="tanh") if sampled else truth.network(rng, 3, 4, 2)
    mean = rng.normal(size=(2, 1, 5, 3))
    std = rng.uniform(size=(3, 1, 3)) / 50
    shared = [0.02] * 3
    out = rg.joint(model, mean, std=std, shared=shared, weights=np.eye(5)[:3])
    assert (out.mean.shape, out.cov.shape, out.draws.shape) == ((2, 3, 6), (2, 3, 6, 6), (2, 3))
    one = rg.joint(model, mean[1, 0], std=std[2, 0], shared=shared, weights=np.eye(5)[:3])
    assert_allclose(out.cov[1, 2], one.cov, rtol=1e-10, atol=1e-18)
    assert rg.joint(model, mean[:0], shared=1).cov.shape == (0, 1, 10, 10)


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("argument", ["mean", "std", "shared"])
def test_nan_reaches_only_what_takes_its_point(rng, sampled, argument):
    model = truth.network(rng, 2, 4, 1, activation="tanh")
    given = dict(
        mean=rng.normal(size=(3, 2)), std=np.full((3, 2), 0.05), shared=np.ones((3, 2)) / 9
    )
    weights = np.array([[1, 0, -1], [1, 1, 1]])
    f = model.__call__ if sampled else model
    each = rg.joint(model, **given)
    sums = rg.joint(model, **given, weights=weights)
    given[argument][1, 0] = np.nan
    for out, true, kept in (
        (rg.joint(f, **given), each, np.array([1, 0, 1])),
        (rg.joint(f, **given, weights=weights), sums, np.array([1, 0])),
    ):
        void = np.where(kept, 0, np.nan)
        assert_allclose(out.mean, true.mean + void, atol=1e-3)
        assert_allclose(out.cov, true.cov + void + void[:, None], atol=1e-4)
        assert not out.converged
    assert np.isnan(rg.joint(f, np.full((3, 2), np.nan), shared=1).cov).all()


@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize(
    ("n", "weights", "own"),
    [
        (4, None, 0.1),
        (4, None, 0),
        (6, "random", 0.1),
        pytest.param(700, "average", 0.3, marks=pytest.mark.slow),
    ],
)
def test_sampling_agrees_with_the_exact_result(rng, activation, n, weights, own):
    model = truth.network(rng, 3, 6, 2, activation=activation)
    mean = rng.normal(size=(n, 3))
    weights = {None: None, "random": rng.normal(size=(2, n)), "average": np.full(n, 1 / n)}[weights]
    given = dict(std=own, corr=CORR, shared=0.2 * mean * [1, 1, 0], shared_corr=CORR)
    out, exact = (rg.joint(f, mean, **given, weights=weights) for f in (model.__call__, model))
    assert out.converged
    assert out.draws >= 256
    assert (np.maximum(out.mean_error, out.std_error) <= 1e-3 * out.std).all()
    assert_honest(out, exact)
    assert_allclose(out.corr, exact.corr, atol=5e-3)


def test_a_deep_network_against_quadrature():
    model = deep(sizes=(1, 7, 6, 5, 1))
    mean = np.array([0.2, 0.9])
    true = quadrature(
        lambda x: model(x[..., None])[..., 0], mean, np.linalg.cholesky(0.01 * np.eye(2) + 0.09).T
    )
    out = rg.joint(model, mean[:, None], std=0.1, shared=0.3)
    assert_honest(out, true)
    assert_allclose(out.corr, true.corr, atol=3e-3)


def test_the_average_of_a_hundred_readings():
    given = dict(std=0.35, shared=0.1, weights=np.full(100, 0.01))
    for model in (rg.MLP([([[1.0]], [0.0])]), lambda x: x):
        assert_allclose(rg.joint(model, np.ones((100, 1)), **given).std, 0.10594810, rtol=1e-7)


def test_beyond_so_many_pairs_a_combination_is_sampled(rng, monkeypatch):
    model = truth.network(rng, 2, 4, 1)
    mean = rng.normal(size=(50, 2))
    given = dict(std=0.1, shared=0.1, weights=np.full(50, 0.02))
    monkeypatch.setattr(_joint, "_MOST_PAIRS", 200**2 // 2)
    exact = rg.joint(model, mean, **given)
    monkeypatch.setattr(_joint, "_MOST_PAIRS", 200**2 // 2 - 1)
    out = rg.joint(model, mean, **given)
    assert (exact.draws, rg.joint(model, mean, shared=0.1).draws, out.draws > 0) == (0, 0, True)
    assert_honest(out, exact)


@pytest.mark.parametrize("sampled", [False, True])
def test_an_interval(sampled):
    model = rg.MLP([([[1.0]], [0.0]), ([1.0], 0.0)])
    f = model.__call__ if sampled else model
    out = rg.joint(f, [[0.0], [9.0]], std=0.6, shared=0.8, weights=[[1, 0], [1, 1]], coverage=0.9)
    assert out.converged
    assert_allclose([out.low[0], out.high[0]], [0, 1.644854], atol=4 * out.interval_error[0])
    assert out.mean_error.any() == sampled


def test_a_sampled_difference_of_equal_points_is_constant():
    out = rg.joint(deep(), [[0.3, 0.1]] * 2, shared=0.5, weights=[1, -1])
    assert out.converged
    assert out.draws >= 16_000
    assert (out.std < 1e-14).all()


def test_the_rounding_of_a_function_counts_in_a_difference():
    def f(x):
        return (1e4 + x[:, 0]).astype(np.float32)

    with pytest.warns(
        RuntimeWarning, match="1 of 1 groups have a spread that is near the rounding"
    ):
        out = rg.joint(f, [[0.0], [1.0]], std=1e-3, shared=1, weights=[1, -1])
    assert abs(out.std - 2**0.5 * 1e-3) < 3 * out.std_error


def test_a_function_that_is_not_defined_at_some_draws():
    with pytest.warns(RuntimeWarning, match="NaN or infinity, with a probability of 0.02"):
        out = rg.joint(np.log, [[2.0], [9.0]], shared=1, weights=[1, 1])
    assert np.isnan(out.mean).all()


@pytest.mark.parametrize("own", [0, 0.003, 0.2])
@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_many_sampled_points_have_a_semidefinite_and_right_covariance(rng, activation, own):
    """There are more points than draws, and two of them are the same."""
    model = truth.network(rng, 2, 4, 2, activation=activation)
    mean = rng.normal(size=(300, 2))
    mean[1] = mean[0]
    exact = rg.joint(model, mean, std=own, shared=0.2)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        out = rg.joint(model.__call__, mean, std=own, shared=0.2, max_draws=512)
    assert (out.cov == out.cov.T).all()
    assert np.linalg.eigvalsh(np.nan_to_num(out.corr))[0] > -1e-12
    stated = np.maximum(out.mean_error, out.std_error)
    allowed = 6 * np.hypot(stated * exact.std[:, None], stated[:, None] * exact.std)
    assert np.mean(abs(out.cov - exact.cov) <= allowed + 1e-9) > 0.99


def test_a_poor_control_does_not_spoil_the_covariance_between_points():
    def f(x):
        return np.c_[x[:, 0] > 0, np.sin(3 * x[:, 0])]

    out = rg.joint(f, [[0.0], [0.0], [0.5]], std=0.6, shared=0.8)
    z = np.random.default_rng(1).normal(size=(4, 10**6, 1))
    y = np.hstack([f(x + 0.6 * own + 0.8 * z[3]) for x, own in zip([0, 0, 0.5], z, strict=False)])
    assert_allclose(out.corr, np.corrcoef(y.T), atol=6e-3)


def test_own_errors_that_are_not_normal():
    half_width = 3**0.5 * 0.5
    out = rg.joint(np.exp, [[0.0], [1.0]], std=0.5, shared=0.2, distribution="rectangular")
    own = [np.sinh(a) / a for a in (half_width, 2 * half_width)]
    mean = np.exp([0.02, 1.02]) * own[0]
    squares = np.exp(0.04) * np.where(np.eye(2), own[1] / own[0] ** 2, 1)
    assert_honest(out, rg.Moments(mean, np.outer(mean, mean) * (squares - 1)))
    assert_allclose(out.cov[0, 1], mean.prod() * np.expm1(0.04), rtol=0.01)


def test_wide_smooth_units_are_sampled_and_the_call_says_so(rng, monkeypatch):
    layers = [(3 * rng.normal(size=(1, 8)), rng.normal(size=8)), (rng.normal(size=8), 0)]
    given = dict(model=rg.MLP(layers, "tanh"), mean=rng.normal(size=(6, 1)), weights=np.ones(6))
    monkeypatch.setattr(_joint, "_MOST_SLOW_PAIRS", 50)
    with pytest.warns(UserWarning, match="joint has sampled its result.*tolerance under 1e-05"):
        out = rg.joint(**given, shared=1)
    exact = rg.joint(**given, shared=1, tolerance=1e-6)
    assert (out.draws > 0, exact.draws, rg.joint(**given, shared=0.01).draws) == (True, 0, 0)
    assert_honest(out, exact)
