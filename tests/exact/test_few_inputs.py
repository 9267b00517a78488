"""The CPU kernel's routes for a smooth layer whose uncertainty has few dimensions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import libraries
import rectigauss as rg
import smooth_truth
import truth

FUNCTIONS = smooth_truth.FUNCTIONS | {"gelu": lambda x: x * ndtr(x.astype(float))}
each_name = pytest.mark.parametrize("name", FUNCTIONS)


@pytest.fixture(params=libraries.CPU_KERNELS)
def kernel(request, monkeypatch):
    return libraries.make(request.param, monkeypatch)


def through_gamma(model, mean, cov):
    """Cov Y from the full Gamma, which always takes pairs, and the scale of its limit."""
    (a, c), (b, _) = model.layers
    sigma = a.T @ cov @ a
    gamma = rg.activation_moments(mean @ a + c, sigma, model.activation[0]).cov
    size = smooth_truth.scale(model.activation[0], np.linalg.diagonal(sigma))
    return b.T @ gamma @ b, (size**2 @ b**2).max()


@each_name
@pytest.mark.parametrize("sd", [0.01, 0.3, 1.1, 1.3, 1.7, 2.5, 5.5, 40, 300])
def test_one_input_against_quadrature(kernel, rng, dtype, name, sd):
    a = rng.choice([-1, 1], 40) * rng.uniform(0.2, 1, 40)
    c = max(1, sd) * rng.normal(size=40)
    a, c, b = (x.astype(dtype).astype(np.longdouble) for x in (a, c, rng.normal(size=(40, 2))))
    step = 0.1 / max(1, sd)
    sd = dtype.type(sd)
    z = step * np.arange(-int(10 / step), 10 / step, dtype=np.longdouble)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    y = FUNCTIONS[name](c + sd * z[:, None] * a) @ b
    centred = y - weights @ y
    model = rg.MLP([(a[None].astype(float), c.astype(float)), (b.astype(float), [0, 0])], name)
    out, parts = (f(model, np.zeros(1, dtype), std=sd) for f in (kernel.propagate, kernel.budget))
    size = (smooth_truth.scale(name, (sd * a) ** 2) ** 2 @ b**2).max()
    of_mean, of_cov = smooth_truth.LIMITS[dtype.name]
    assert_allclose(out.mean, weights @ y, atol=of_mean * max(1, sd) * 10, rtol=0)
    assert_allclose(out.cov, centred.T * weights @ centred, atol=of_cov * size, rtol=0)
    linear = (weights * z @ centred) ** 2
    assert_allclose(parts.contribution[0], linear, atol=5 * of_cov * size, rtol=0)
    assert_allclose(parts.nonlinear, out.var - linear, atol=5 * of_cov * size, rtol=0)


@each_name
@pytest.mark.parametrize(
    ("m", "rank", "p", "q", "std"),
    [
        (2, 2, 100, 1, 0.01),
        (2, 2, 100, 3, 0.05),
        (2, 2, 301, 2, 0.3),
        (3, 3, 301, 1, 0.03),
        (5, 5, 600, 1, 0.005),
        (20, 1, 50, 2, 0.2),
        (20, 1, 50, 2, 2.0),
        (20, 2, 150, 1, 0.05),
    ],
)
def test_the_sum_of_squares_is_the_sum_over_pairs(kernel, rng, dtype, name, m, rank, p, q, std):
    model = truth.network(rng, m, p, q, activation=name)
    mean = rng.normal(size=(2, m))
    root = np.round(64 * rng.normal(size=(2, m, rank))) / 64  # so that its square is exact
    mean = mean.astype(dtype)
    cov = root @ root.mT * 2.0 ** round(np.log2(std**2 / rank))
    for given in (cov, cov[0]):
        expected, size = through_gamma(model, mean, given)
        found = kernel.propagate(model, mean, given.astype(dtype)).cov
        assert_allclose(found, expected, atol=smooth_truth.LIMITS[dtype.name][1] * size, rtol=0)


@each_name
@pytest.mark.parametrize("stds", [(5, 0.05), (3, 1.5), (40, 1e-6), (4, 0.02, 0.01)], ids=str)
def test_a_wide_input_beside_others(kernel, rng, dtype, name, stds):
    """The inputs are turned, so that none of them is the wide direction itself."""
    m = len(stds)
    turn = np.linalg.qr(rng.normal(size=(m, m)))[0]
    first = turn @ (
        np.array(stds)[:, None] * rng.uniform(0.5, 1, (m, 48)) * rng.choice([-1, 1], (m, 48))
    )
    layers = [(first, stds[0] * rng.normal(size=48)), (rng.normal(size=(48, 2)), np.zeros(2))]
    model = rg.MLP([[x.astype(dtype).astype(float) for x in pair] for pair in layers], name)
    mean = rng.normal(size=(1, m)).astype(dtype)
    expected, size = through_gamma(model, mean, np.eye(m))
    found = kernel.propagate(model, mean, std=1).cov
    assert_allclose(found, expected, atol=smooth_truth.LIMITS[dtype.name][1] * size, rtol=0)


@pytest.mark.parametrize(
    "std", [(0, 0.1, 0, 0), (0, 4, 0, 0), (0.1, 0, 0, 1e-9), (1e-30, 0.1, 0.1, 0), (0, 0, 0, 0)]
)
@pytest.mark.parametrize("rho", [0, 0.7, 1, -1, 1 - 1e-9])
def test_inputs_that_are_exact_or_move_together(kernel, rng, std, rho):
    model = truth.network(rng, 4, 200, 2, activation="tanh")
    mean = rng.normal(size=(2, 4))
    corr = np.eye(4)
    corr[1, 2] = corr[2, 1] = rho
    expected, size = through_gamma(model, mean, np.outer(std, std) * corr)
    found = kernel.propagate(model, mean, std=std, corr=corr).cov
    assert_allclose(found, expected, atol=2e-13 * size, rtol=0)


@pytest.mark.parametrize(("m", "std"), [(1, 5.0), (1, 0.1), (2, 0.02)])
def test_a_point_owes_nothing_to_its_neighbours(kernel, rng, dtype, m, std):
    model = truth.network(rng, m, 90, 2, activation="tanh")
    mean = rng.normal(size=(6, m)).astype(dtype)
    std = std * rng.uniform(0.1, 3, (6, m))
    mean[1, 0] = np.nan
    std[3, 0] = np.inf
    for function in (kernel.propagate, kernel.budget):
        together = function(model, mean, std=std.astype(dtype))
        assert np.isnan(together[-1].reshape(6, -1)).all(1).tolist() == [0, 1, 0, 1, 0, 0]
        for n in range(6):
            alone = function(model, mean[n], std=std[n].astype(dtype))
            assert_array_equal(alone[-1], together[-1][n])


@pytest.mark.parametrize(("mu", "sd", "expected"), [(16, 1, 1.37016e-12), (16, 1.5, 2.05213e-10)])
def test_saturated_units_keep_their_digits(kernel, mu, sd, expected):
    model = rg.MLP([(np.ones((1, 64)), np.zeros(64)), (np.ones(64) / 64, 0)], "tanh")
    assert_allclose(kernel.propagate(model, [mu], std=sd).std, expected, rtol=1e-4)
