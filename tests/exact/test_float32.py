"""Where float32 cannot give the standard deviation to 1e-3, a point is computed in float64."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mp
from numpy.testing import assert_allclose, assert_array_equal

import libraries
import rectigauss as rg
import truth

X = np.linspace(-2, 2, 9, dtype="float32")[:, None]
NAMES = ["relu", "relu6", "abs", "tanh", "sigmoid", "softplus", "silu", "gelu"]


def twins(gain, activation="tanh", copies=1):
    """Near the activation's derivative, as a difference that Levenberg-Marquardt might leave."""
    first = np.ones((1, 2 * copies)), np.tile([0.5, -0.5], copies) / gain
    return rg.MLP([first, (np.tile([gain + 0.3, -gain], copies) / copies, 0)], activation)


def by_quadrature(model, points, std):
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    y = model(points[:, None].astype(float) + std * z[:, None])[..., 0]
    mean = y @ weights / weights.sum()
    return mean, np.sqrt((y - mean[:, None]) ** 2 @ weights / weights.sum())


@pytest.mark.parametrize("gain", [1024, 8192, 1e5 / 3])
def test_weights_that_cancel(library, gain):
    mean, std = by_quadrature(twins(gain), X, 0.25)
    out = library.propagate(twins(gain), X, std=0.25)
    assert out.cov.dtype == np.float32
    assert_allclose(out.std[:, 0], std, rtol=1e-3)
    assert_allclose(out.mean[:, 0], mean, atol=1e-6)


@pytest.mark.parametrize("copies", [1, 20])
def test_the_budget_and_estimate_of_weights_that_cancel(engine, copies):
    model = twins(8192, copies=copies)
    _, std = by_quadrature(model, X, 0.25)
    parts = engine.budget(model, X, std=0.25)
    assert_allclose(parts.contribution[:, 0, 0] + parts.nonlinear[:, 0], std**2, rtol=2e-3)
    assert_allclose(engine.estimate(model, X, std=0.25).std[:, 0], std, rtol=1e-3)


@pytest.mark.parametrize(
    ("mu", "sd", "expected"), [(3, 1e4, 2.99976), (3, 1e6, 3), (6, 1e-5, 0.583819e-5)]
)
def test_relu6_far_wider_or_narrower_than_its_slope(library, mu, sd, expected):
    model = rg.MLP([([[0.1]], [mu - 0.1]), ([1], 0)], "relu6")
    out = library.propagate(model, np.ones(1, "float32"), std=10 * sd)
    assert_allclose(out.std, expected, rtol=1e-3)


def test_inputs_that_cancel(engine):
    model = rg.MLP([([[1.1, 0.3], [-1.1, -0.3]], [5, 5]), ([1, 1], 0)])
    std = np.array([0.3, 0.3001], "float32")
    corr = np.ones((2, 2), "float32")
    out = engine.propagate(model, np.zeros(2, "float32"), std=std, corr=corr)
    assert_allclose(out.std, 1.4 * (std[1] - std[0]), rtol=1e-3)


def test_only_the_points_that_need_it_in_any_layout(eager, rng):
    """The large weights meet units that are off, unless the first input is positive."""
    (a, c), (b, d) = truth.network(rng, 2, 5, 2).layers
    first = np.hstack([a, [[1, 1], [0, 0]]]), np.r_[c, 1e-4, 0]
    model = rg.MLP([first, (np.vstack([b, [[1e4, 0], [-1e4, 0]]]), d)])
    mean = np.array([[[-9, 1]], [[0.1, 1]], [[-8, 0]]], "float32")
    std = np.array([[0.2, 0.1], [0.3, 0.4]], "float32")
    out = eager.propagate(model, mean, std=std)
    assert_allclose(out.std, rg.propagate(model, mean.astype(float), std=std).std, rtol=1e-3)
    assert_array_equal(out.cov[::2], eager.propagate(model, mean[::2], std=std).cov)
    same = eager.propagate(model, np.broadcast_to(mean[1], (3, 2)), std=std[0])
    assert_array_equal(same.cov, out.cov[[1, 1, 1], 0])


@pytest.mark.parametrize("name", NAMES)
def test_ordinary_points_are_computed_once(rng, calls, name):
    model = truth.network(rng, 8, 100, 2, activation=name)
    mean = rng.normal(size=(200, 8))
    for std in (0.01, 0.5):
        rg.propagate(model, mean.astype("float32"), std=std, check=False)
    assert calls == ["network", "network"]


@given(
    name=st.sampled_from(NAMES),
    m=st.sampled_from([1, 2, 9]),
    p=st.sampled_from([1, 5, 30]),
    gain=st.floats(0, 3.5),
    std=st.floats(-4, 1),
    seed=st.integers(0, 99),
)
def test_float32_gives_the_std_of_float64(name, m, p, gain, std, seed):
    libraries.need_fused()
    rng = np.random.default_rng(seed)
    gain = 10**gain
    std = np.float32(10**std)
    (a, c), (b, d) = truth.network(rng, m, p, 2).layers
    first = np.hstack([a, a + rng.normal(size=a.shape) / gain]), np.r_[c, c + 1 / gain]
    model = rg.MLP([first, (gain * np.vstack([b, -b]), d)], name)
    mean = rng.normal(size=(20, m)).astype("float32")
    found, expected = (rg.propagate(model, x, std=std).std for x in (mean, mean.astype(float)))
    assert_allclose(found, expected, rtol=1e-3, atol=1e-11 * gain * std)


@pytest.mark.parametrize("kernel", ["fused", "portable"])
@pytest.mark.parametrize("copies", [1, 20])
def test_gradients_of_weights_that_cancel(kernel, copies):
    torch = libraries.need("torch")

    def gradients(dtype):
        given = (
            X,
            np.float32([0.25]),
            *(x for pair in twins(8192, copies=copies).layers for x in pair),
        )
        leaves = [torch.tensor(np.float32(x), dtype=dtype, requires_grad=True) for x in given]
        mean, std, a, c, b, d = leaves
        out = rg.propagate(rg.MLP([(a, c), (b, d)], "tanh"), mean, std=std, kernel=kernel)
        return torch.autograd.grad((out.mean + out.std * mean).sum(), leaves)

    for found, expected in zip(gradients(torch.float32), gradients(torch.float64), strict=True):
        assert_allclose(found, expected, atol=1e-4 * float(expected.abs().max()), rtol=0)


def test_the_cpu_kernel_mends_under_jit_and_grad():
    jax = libraries.need("jax")
    model = twins(8192)
    libraries.need_fused()

    def total(x):
        return rg.propagate(model, x, std=0.25).std.sum()

    found, expected = (jax.jit(jax.value_and_grad(total))(x) for x in (X, X.astype(float)))
    for x, wanted in zip(found, expected, strict=True):
        assert x.dtype == np.float32
        assert_allclose(x, wanted, atol=1e-5)


@pytest.mark.slow
def test_a_device_without_float64_is_mended_on_the_host():
    jax = libraries.need("jax")
    with jax.enable_x64(False):
        out = rg.propagate(twins(8192), jax.numpy.asarray(X), std=0.25, kernel="portable")
    assert isinstance(out.cov, jax.Array)
    assert_allclose(out.std[:, 0], by_quadrature(twins(8192), X, 0.25)[1], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "mu", "dtype"),
    [
        ("sigmoid", -13, "float32"),
        ("tanh", 10, "float32"),
        ("tanh", 16, "float64"),
        ("sigmoid", 30, "float64"),
        ("softplus", -20, "float64"),
    ],
)
def test_a_saturated_unit_keeps_its_digits(library, name, mu, dtype):
    f = dict(tanh=mp.tanh, sigmoid=mp.sigmoid, softplus=lambda x: mp.log1p(mp.exp(x)))[name]
    with mp.workdps(60):
        nodes = [mp.mpf(n) / 4 for n in range(-60, 61)]
        first, second = (mp.fsum(mp.npdf(z) * f(mu + z) ** n / 4 for z in nodes) for n in (1, 2))
        expected = float(mp.sqrt(second - first**2))
    out = library.activation_moments(np.array([mu], dtype), np.ones((1, 1), dtype), name)
    assert_allclose(out.std, expected, rtol=1e-3)
