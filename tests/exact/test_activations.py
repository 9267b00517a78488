"""The activations other than ReLU."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import libraries
import rectigauss as rg
import truth
from rectigauss._core.activations.piecewise import PiecewiseLinear
from rectigauss._model import activations as _activations

FUNCTIONS = {
    rg.LeakyReLU(0.2): lambda x: np.where(x > 0, x, 0.2 * x),
    "abs": np.abs,
    "relu6": lambda x: np.clip(x, 0, 6),
    "heaviside": lambda x: np.heaviside(x, 0.5),
    "gelu": lambda x: x * ndtr(x),
}
each_activation = pytest.mark.parametrize("activation", FUNCTIONS, ids=str)

# mu_i, mu_j, sigma_i, sigma_j, rho
CASES = [
    (0.3, -0.4, 1.1, 0.7, 0.4),
    (5.0, 1.0, 3.0, 4.0, -0.9),
    (0.5, 0.5, 0.5, 0.5, 1.0),
    (1.0, 5.0, 2.0, 4.0, -1.0),
    (0.3, 0.9, 0.7, 2.1, 1 - 1e-13),
    (1e-7, -0.5, 1e-6, 1e-4, 0.8),
    (0.2, 30.0, 1e-3, 100.0, 0.95),
    (100.0, -200.0, 1e3, 2e3, 0.999),
    (0.1, -0.2, 0.57, 0.58, 0.999),
    (0.1, -0.2, 0.58, 0.59, 0.999),
    (1e8, 0.4, 1.0, 2.0, 0.6),
    (-9.0, -12.5, 1.0, 1.0, 0.9),
]


@each_activation
def test_against_mpmath(library, activation):
    cases = np.array(CASES)
    mu = cases[:, :2]
    sd = cases[:, 2:4]
    sigma = truth.pairs(cases[:, 4], cases[:, 2:4])
    rows = np.column_stack([mu, sigma[:, 0, 0], sigma[:, 1, 1], sigma[:, 0, 1]]).tolist()
    mean, variance, cov = np.array([truth.activation_pair(activation, *row) for row in rows]).T
    out = library.activation_moments(mu, sigma, activation)
    unit = np.ones_like(sd) if activation == "heaviside" else sd
    assert (abs(out.mean[:, 0] - mean) <= 1e-13 * unit[:, 0] + 4e-16 * abs(mean)).all()
    assert (abs(out.var[:, 0] - variance) <= 1e-13 * unit[:, 0] ** 2).all()
    assert (abs(out.cov[:, 0, 1] - cov) <= 1e-13 * unit.prod(axis=1)).all()


@each_activation
def test_float32(eager, activation):
    cases = np.array(CASES)
    mu = cases[:, :2].astype("float32")
    sigma = truth.pairs(cases[:, 4], cases[:, 2:4]).astype("float32")
    kept = abs(cases[:, 4]) != 1 - 1e-13
    out = eager.activation_moments(mu, sigma, activation)
    expected = rg.activation_moments(mu.astype(float), sigma.astype(float), activation)
    unit = 1 if activation == "heaviside" else truth.pairs(np.ones(len(cases)), cases[:, 2:4])
    assert out.cov.dtype == np.float32
    assert (abs(out.cov - expected.cov) / unit)[kept].max() < 5e-6


@each_activation
def test_no_uncertainty_and_the_forward_pass(eager, activation):
    x = np.array([-1e9, -3, -0.5, 0, 0.5, 6, 7, 1e17])
    out = eager.activation_moments(x, np.zeros((8, 8)), activation)
    model = rg.MLP([([[1]], [0]), ([1], 0)], activation)
    assert_allclose(out.mean, FUNCTIONS[activation](x), rtol=4e-15)
    assert_allclose(eager.get(model(eager.put(x[:, None])))[:, 0], out.mean, rtol=1e-15)
    assert not out.cov.any()
    assert np.isnan(model([np.nan]))


@each_activation
@pytest.mark.parametrize("mu", [-1e12, 1e12])
def test_far_from_the_kinks(eager, activation, mu):
    sigma = np.array([[1, 1.2], [1.2, 4]])
    f = FUNCTIONS[activation]
    out = eager.activation_moments(np.full(2, mu), sigma, activation)
    assert_array_equal(out.mean, f(np.full(2, mu)))
    assert_allclose(out.cov, ((f(2 * mu) - f(mu)) / mu) ** 2 * sigma, rtol=1e-15)


def test_relu6_keeps_its_digits_in_both_tails(eager):
    out = eager.activation_moments(np.array([-20.0, 26]), np.eye(2), "relu6")
    assert_allclose(out.var, truth.unit(-20)[2], rtol=1e-11)


def test_heaviside_with_perfect_correlation_that_rounds(eager):
    sd = np.array([0.3, 1.7, 2**0.5])
    for sigma in (np.outer(sd, sd), np.full((3, 3), 2.0), np.full((3, 3), 3.0)):
        assert_allclose(
            eager.activation_moments(np.zeros(3), sigma, "heaviside").cov, 0.25, rtol=1e-14
        )
    model = rg.MLP([(sd[None], np.zeros(3)), (np.eye(3), np.zeros(3))], "heaviside")
    assert_allclose(eager.propagate(model, np.zeros(1), np.array([[0.7]])).cov, 0.25, rtol=1e-14)


@each_activation
def test_a_network_is_its_hidden_moments(eager, rng, activation):
    model = truth.network(rng, 3, 70, 2, activation=activation)
    (a, c), (b, d) = model.layers
    mean = 4 * rng.normal(size=(2, 3))
    cov = truth.covariances(rng, 2, 3) * [[[4]], [[0.05]]]
    hidden = rg.activation_moments(mean @ a + c, a.T @ cov @ a, activation, kernel="portable")
    out = eager.propagate(model, mean, cov)
    assert_allclose(out.mean, hidden.mean @ b + d, rtol=1e-12)
    assert_allclose(out.cov, b.T @ hidden.cov @ b, rtol=1e-11)


@pytest.mark.parametrize("name", libraries.KERNELS)
def test_a_new_activation_is_one_definition(name, monkeypatch):
    hat = PiecewiseLinear(knots=(-1.0, 0.0, 1.0), slopes=(0.0, 1.0, -1.0, 0.0))
    monkeypatch.setitem(_activations.NAMED, "hat", hat)
    mu = np.array([0.2, -0.5])
    sigma = truth.pairs(0.8, (0.7, 1.3))
    out = libraries.make(name, monkeypatch).activation_moments(mu, sigma, "hat")
    copies = np.repeat(np.eye(2), 3, axis=1)
    weights = np.kron(np.eye(2), [1, -2, 1])
    mean, cov = truth.relu_moments(mu @ copies + [1, 0, -1] * 2, copies.T @ sigma @ copies)
    assert_allclose(out.mean, weights @ mean, atol=1e-14)
    assert_allclose(out.cov, weights @ cov @ weights.T, atol=1e-14)


def test_unknown_activations():
    with pytest.raises(ValueError, match="'relu', 'abs', 'relu6', 'heaviside', 'gelu'.*LeakyReLU"):
        rg.activation_moments([0], [[1]], "swish")
    with pytest.raises(ValueError, match="slope is nan"):
        rg.LeakyReLU(float("nan"))
