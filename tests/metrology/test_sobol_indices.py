"""The values of `sobol_indices`, exact and sampled."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rectigauss as rg
import truth
from estimate_truth import deep

ABS = rg.MLP([([[1, -1, 0, 0], [0, 0, 1, -1]], [0] * 4), ([1, 1, 0.3, -0.3], 0)])  # |x| + 0.3 y


def by_quadrature(f, mean, std, steps=201):
    """Both kinds of index for two normal inputs, by the trapezoid rule."""
    z = np.linspace(-8, 8, steps)
    w = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    y = f(mean + std * np.stack(np.meshgrid(z, z, indexing="ij"), axis=-1))
    y = y - np.einsum("i,j,ijq", w, w, y)
    first = np.array([w @ np.einsum(axes, w, y) ** 2 for axes in ("j,ijq->iq", "i,ijq->jq")])
    first /= np.einsum("i,j,ijq", w, w, y * y)
    return np.array([first, 1 - first[::-1]])


def by_stacking(model, mean, std):
    """From the full covariance of the 2 p units of two evaluations."""
    (a, c), (b, _) = model.layers
    f = std[:, None] * a
    p = len(c)

    def between(shared):
        own = f.T @ f
        cross = f[shared].T @ f[shared]
        sigma = np.block([[own, cross], [cross, own]])
        mu = np.tile(mean @ a + c, 2)
        gamma = rg.activation_moments(mu, sigma, *model.activation, kernel="portable").cov
        return np.diag(b.T @ gamma[:p, p:] @ b)

    each = np.eye(len(mean), dtype=bool)
    variance = between(slice(None))
    return np.array([[between(x) for x in each], [variance - between(~x) for x in each]]) / variance


def assert_honest(out, expected, slack=1e-5):
    assert out.converged.all()
    assert np.max(out[2:4]) <= 1e-3
    assert (abs(np.array(out[:2]) - expected) <= 4 * np.array(out[2:4]) + slack).all()


def test_an_input_that_a_budget_misses(library, dtype):
    out = library.sobol_indices(ABS, np.zeros(2, dtype), std=1.0)
    share = (1 - 2 / np.pi) / (1.09 - 2 / np.pi)
    assert out.first_order.dtype == dtype
    assert_allclose(out[:2], [[[share], [1 - share]]] * 2, atol=max(1e-13, np.finfo(dtype).eps))
    assert not (np.any(out[2:4]))
    assert not (out.draws)
    assert out.converged


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "softplus", "silu", "gelu"])
def test_against_quadrature(host, rng, activation):
    model = truth.network(rng, 2, 9, 2, activation=activation)
    mean = rng.normal(size=2)
    out = host.sobol_indices(model, mean, std=[0.9, 0.4])
    assert_allclose(out[:2], by_quadrature(model, mean, np.array([0.9, 0.4])), rtol=0, atol=1e-11)
    assert not np.any(out[2:4])


@pytest.mark.parametrize("activation", ["relu", "relu6", "abs", "heaviside", "identity", "tanh"])
@pytest.mark.parametrize("p", [3, pytest.param(70, marks=pytest.mark.slow)])
def test_against_the_stacked_layer(host, rng, activation, p):
    model = truth.network(rng, 4, p, 2, activation=activation)
    mean = rng.normal(size=(3, 4))
    std = rng.uniform(0.1, 2, (3, 4))
    out = host.sobol_indices(model, mean, std[:, None] ** 2 * np.eye(4))
    expected = [by_stacking(model, *point) for point in zip(mean, std, strict=True)]
    assert_allclose(np.stack(out[:2], 1), expected, rtol=0, atol=1e-11)
    assert not np.any(out[2:4])


@given(st.integers(0, 2**32), st.integers(1, 5), st.sampled_from(["abs", "tanh", "gelu"]))
def test_the_indices_are_ordered(seed, m, activation):
    rng = np.random.default_rng(seed)
    model = truth.network(rng, m, 8, 2, activation=activation)
    first, total, *_ = rg.sobol_indices(model, rng.normal(size=m), std=10 ** rng.uniform(-3, 1, m))
    assert ((first >= 0) & (first <= total + 1e-11) & (total <= 1)).all()
    assert (first.sum(0) <= 1 + 1e-11).all()
    assert (total.sum(0) >= 1 - 1e-11).all()


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(3, 8, 2), (3, 8, 8, 2)])
def test_against_scipy(rng, sizes):
    model = truth.network(rng, *sizes)
    mean = np.array([0.1, -0.3, 0.2])
    theirs = stats.sobol_indices(
        func=lambda x: model(x.T).T, n=2**17, dists=[stats.norm(x, 0.7) for x in mean], rng=0
    )
    out = rg.sobol_indices(model, mean, std=0.7)
    assert_allclose(out[:2], [theirs.first_order.T, theirs.total_order.T], atol=3e-3)


@pytest.mark.parametrize("sampled", [False, True])
def test_certain_inputs_constant_outputs_and_nan(rng, sampled):
    (a, c), (b, d) = truth.network(rng, 3, 5, 2, activation="tanh").layers
    model = rg.MLP([(a, c), (b * [1, 0], d)], "tanh")
    mean = np.zeros((4, 3))
    std = np.array([[0.1, 0, 0.2], [0, 0.1, 0], [0, 0, 0], [0.1, np.nan, 1]])
    out = rg.sobol_indices(model.__call__ if sampled else model, mean, std=std)
    assert out.converged.tolist() == [True, True, True, False]
    assert_array_equal(np.array(out[:4])[:, 0, 1, 0], 0)
    assert_allclose(out.total_order[1, :, 0], [0, 1, 0], atol=3e-3 * sampled + 1e-12)
    assert np.isnan(np.array(out[:4])[..., 1]).all()
    assert np.isnan(np.array(out[:4])[:, 2:]).all()


def test_a_variance_that_the_pairs_cannot_resolve_has_a_stated_error(host):
    model = rg.MLP([([[1.0]], [0.0]), ([1.0], 0.0)])
    with pytest.warns(RuntimeWarning, match="1 of 2 points have an output that is constant to"):
        out = host.sobol_indices(model, [[-6.0], [-12.0]], std=1.0)
    assert out.converged.tolist() == [True, False]
    assert (abs(out.first_order - 1) <= out.first_order_error + 1e-11).all()


@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize(
    ("m", "std"), [(3, 0.02), (3, 0.5), pytest.param(20, 0.05, marks=pytest.mark.slow)]
)
def test_sampling_agrees_with_the_exact_result(rng, activation, m, std):
    model = truth.network(rng, m, 8, 2, activation=activation)
    mean = rng.normal(size=(3, m))
    out, exact = (rg.sobol_indices(f, mean, std=std) for f in (model.__call__, model))
    assert (out.draws >= 256).all()
    assert_honest(out, exact[:2], slack=1e-4)


def test_a_deep_network_against_quadrature():
    model = deep()
    mean = np.array([0.2, -0.4])
    std = np.array([0.3, 0.6])
    assert_honest(rg.sobol_indices(model, mean, std=std), by_quadrature(model, mean, std, 801))


def test_ishigami():
    def f(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    a = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2
    b = 49 / 8
    c = 0.08 * np.pi**8 / 225
    expected = np.array([[a, b, 0], [a + c, b, c]])[..., None] / (a + b + c)
    assert_allclose(expected[0, :, 0], [0.3139, 0.4424, 0], atol=1e-4)
    out = rg.sobol_indices(f, [0, 0, 0], std=np.pi / 3**0.5, distribution="rectangular")
    assert_honest(out, expected)


def test_a_point_owes_nothing_to_its_neighbours(rng):
    mean = rng.normal(size=(6, 2))
    std = rng.choice([0, 0.01, 0.2], (6, 2))
    std[0] = 0.2
    out, one = (rg.sobol_indices(deep(), mean[x], std=std[x]) for x in (slice(None), 0))
    assert out.draws[0] == one.draws
    assert_allclose(out.total_order[0], one.total_order, rtol=1e-9)


def test_a_rare_step_is_sought():
    out = rg.sobol_indices(lambda x: x[:, 0] > 3.5, [0, 0], std=1, tolerance=0.003)
    assert_allclose(np.array(out[:2])[..., 0], [[1, 0], [1, 0]], atol=0.01)


def test_what_falls_short_is_warned_of():
    with pytest.warns(RuntimeWarning, match="1 of 1 points reached max_draws=256"):
        out = rg.sobol_indices(deep(), [0, 0], std=2, max_draws=256)
    assert (out.draws, out.converged) == (256, False)
    with pytest.warns(RuntimeWarning, match="with a probability of 0.02"):
        out = rg.sobol_indices(lambda x: np.log(x[:, 0]) + x[:, 1], [2, 0], std=1)
    assert np.isnan(out.first_order).all()
    with pytest.warns(RuntimeWarning, match="near the rounding"):
        out = rg.sobol_indices(lambda x: np.float32(1e4 + x @ [3, 4]), [0, 0], std=4e-4)
    assert (abs(out.total_order[:, 0] - [0.36, 0.64]) < 3 * out.total_order_error[:, 0]).all()


def test_no_array_grows_as_the_square_of_the_outputs(rng):
    """A covariance of this many outputs would take 7 GB."""
    slopes = rng.normal(size=(2, 30_000))
    out = rg.sobol_indices(lambda x: x @ slopes, np.zeros(2), std=1, max_draws=64)
    assert_allclose(out.first_order, slopes**2 / (slopes**2).sum(axis=0), atol=1e-9)
