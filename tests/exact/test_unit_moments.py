"""`unit_moments`, against the 80-digit tables and against quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import smooth_truth
import truth
from libraries import need, need_fused

SMOOTH = ["tanh", "sigmoid", "softplus", "silu"]
OTHERS = ["abs", "relu6", "heaviside", "gelu", "identity", rg.LeakyReLU(0.1)]


def test_relu_meets_the_contract(library, dtype):
    rows = truth.table("relu_units")
    limits = truth.LIMITS[dtype.name]
    h, mean, variance = rows[rows[:, 0] >= limits.lowest].T
    out = library.unit_moments((4 * h).astype(dtype), 16)
    assert out.mean.dtype == out.var.dtype == dtype
    assert abs(out.mean / (4 * mean) - 1).max() <= limits.unit
    assert abs(out.var / (16 * variance) - 1).max() <= limits.unit


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_activations_meet_theirs(engine, name):
    mu, _, var, _, _, mean, variance, _ = smooth_truth.table(name)[::3].T
    out = engine.unit_moments(mu, var, name)
    assert (abs(out.mean - mean) <= 1e-13 * (1 + abs(mean))).all()
    assert (abs(out.var - variance) <= 2e-13 * smooth_truth.scale(name, var) ** 2).all()


@pytest.mark.parametrize("activation", OTHERS, ids=str)
def test_the_rest_agree_with_the_full_covariance(engine, rng, activation):
    mu = 3 * rng.normal(size=(2, 9))
    var = rng.uniform(0, 4, 9)
    out = engine.unit_moments(mu, var, activation)
    expected = rg.activation_moments(mu, np.diag(var), activation, kernel="portable")
    assert_allclose(out.mean, expected.mean, rtol=1e-12, atol=1e-13)
    assert_allclose(out.var, expected.var, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_a_fault_stays_in_its_own_unit(engine, activation):
    mu = np.array([-1, 2, np.nan, np.inf, 0, 0, 0, 0.5])
    var = np.array([0, 0, 1, 1, np.nan, np.inf, -1, 1])
    out = engine.unit_moments(mu, var, activation, check=False)
    assert_allclose(
        out.mean[:2], np.maximum(mu[:2], 0) if activation == "relu" else np.tanh(mu[:2])
    )
    assert_array_equal(out.var[:2], 0)
    assert np.isnan([out.mean[2:-1], out.var[2:-1]]).all()
    assert_allclose([x[-1] for x in out], rg.unit_moments(0.5, 1, activation))


def test_shapes_and_errors(host):
    assert host.unit_moments(np.zeros((4, 1, 3)), np.ones((2, 1))).var.shape == (4, 2, 3)
    assert host.unit_moments(np.zeros((0, 3)), 1).mean.shape == (0, 3)
    assert isinstance(rg.unit_moments(0, 1).mean, float)
    with pytest.raises(ValueError, match=r"var is not valid at point \(0, 1\).*negative"):
        host.unit_moments(np.zeros((2, 2)), np.array([1, -1e-3]))
    with pytest.raises(ValueError, match="mismatched shapes"):
        host.unit_moments(np.zeros(2), np.ones(3))
    with pytest.raises(ValueError, match="no exact moments"):
        host.unit_moments(0, 1, "selu")


@given(st.integers(1, 1200), st.floats(-100, 100))
def test_any_length_and_any_scale(length, exponent):
    rng = np.random.default_rng(length)
    scale = 10.0**exponent
    mu = rng.normal(size=length)
    var = rng.uniform(0.1, 2, length)
    expected = rg.unit_moments(mu, var, kernel="portable")
    out = rg.unit_moments(scale * mu, scale**2 * var)
    assert_allclose([out.mean / scale, out.var / scale**2], expected, rtol=1e-11)


def test_dask_stays_lazy():
    lazy = need("dask.array").linspace(-2, 2, 10, chunks=4)
    out = rg.unit_moments(lazy, 0.5, "tanh")
    assert_allclose(out.var.compute(), rg.unit_moments(lazy.compute(), 0.5, "tanh").var)


@pytest.mark.parametrize("kernel", ["fused", "portable"])
@pytest.mark.parametrize("activation", ["relu", "gelu"])
def test_gradients_in_torch(rng, kernel, activation):
    torch = need("torch")
    need_fused()
    given = rng.normal(size=(2, 3)), rng.uniform(0.2, 2, 3)
    leaves = [torch.tensor(x, requires_grad=True) for x in given]
    assert torch.autograd.gradcheck(
        lambda *x: rg.unit_moments(*x, activation, kernel=kernel), leaves
    )


@pytest.mark.slow
def test_torch_compile():
    torch = need("torch")
    mu = torch.zeros(2, 3, requires_grad=True)
    out = torch.compile(rg.unit_moments, backend="aot_eager", fullgraph=True)(mu, torch.ones(3))
    assert_allclose(out.var.detach(), 0.5 - 0.5 / np.pi, rtol=1e-6)
    assert_allclose(torch.autograd.grad(out.mean.sum(), mu)[0], 0.5)


def test_jax_transformations_use_the_kernels(calls):
    jax = need("jax")
    stats = need("scipy.stats")
    mu = np.array([[-30.0, -1, 0], [0.5, 2, 1e8]])
    by_mu, by_var = jax.jit(jax.vmap(jax.grad(lambda *x: rg.unit_moments(*x).mean.sum(), (0, 1))))(
        mu, np.ones((2, 3))
    )
    assert_allclose(by_mu, stats.norm.cdf(mu), rtol=1e-11)
    assert_allclose(by_var, stats.norm.pdf(mu) / 2, rtol=1e-11)
    assert calls == ["moments_gradient"]
    curvature = jax.hessian(lambda x: rg.unit_moments(x, 1.0).mean)(0.5)
    assert_allclose(curvature, stats.norm.pdf(0.5))
    assert np.isnan(jax.jit(rg.unit_moments)(0.0, -1.0)).all()
    assert calls[-1] == "unit_moments"
