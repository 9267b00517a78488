"""What is particular to JAX."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import QUICK_COMPILE, need


@pytest.fixture
def jax():
    return need("jax")


def test_jit_with_the_model_as_an_argument(jax, rng, dtype):
    model = truth.network(rng, 3, 70, 2, activation=rg.LeakyReLU(0.1))
    mean, cov = rng.normal(size=(301, 3)), truth.covariances(rng, 301, 3)
    cov[5, 0, 0], cov[6] = -1, [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    out = jax.jit(rg.propagate)(model, mean.astype(dtype), cov.astype(dtype))
    expected = rg.propagate(model, mean, cov, check=False)
    for found, wanted in zip(out, expected, strict=True):
        wanted[5:7] = np.nan  # nothing can raise under tracing
        assert found.dtype == dtype
        assert_allclose(found, wanted, atol=30 * np.finfo(dtype).eps, rtol=30 * np.finfo(dtype).eps)


def test_vmap_and_partial_broadcasting(jax, rng):
    mu, sigma = rng.normal(size=(2, 3, 1, 4)), truth.covariances(rng, 2, 5, 4)
    expected = rg.relu_moments(mu, sigma[:, None]).cov
    sigma[1, 2, 0, 1] = 9
    expected[1, :, 2] = np.nan
    assert_allclose(
        jax.vmap(rg.relu_moments)(*map(jax.numpy.asarray, (mu, sigma))).cov, expected, atol=1e-14
    )


def test_the_gradient_by_a_model_is_a_model_across_tiles_and_blocks(jax, rng):
    model, mean = truth.network(rng, 2, 67, 1), rng.normal(size=(150, 2))

    def loss(model):
        return rg.propagate(model, mean, std=0.5).var.mean()

    gradient, direction = (
        jax.jit(jax.grad(loss), compiler_options=QUICK_COMPILE)(model),
        truth.network(rng, 2, 67, 1),
    )
    up, down = (jax.tree.map(lambda x, d, t=t: x + t * d, model, direction) for t in (1e-6, -1e-6))
    assert isinstance(gradient, rg.MLP)
    along = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    assert_allclose(along, (loss(up) - loss(down)) / 2e-6, rtol=1e-7)


def test_it_lowers_for_cuda_with_full_precision_and_no_callback(jax, rng):
    def everything(model, mean, cov):
        gradient = jax.grad(lambda model: rg.propagate(model, mean, cov).var.sum())(model)
        return gradient, rg.relu_moments(mean, cov), rg.owens_t(mean, 2.0)

    arguments = (
        truth.network(rng, 3, 70, 2),
        np.zeros((300, 3), "float32"),
        np.eye(3, dtype="float32"),
    )
    text = jax.jit(everything).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert "callback" not in text
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


def run(code, **environment):
    environment = {**os.environ, **environment}
    result = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_sharding_over_the_batch(jax):
    code = """
import jax, numpy as np, rectigauss as rg
from jax.sharding import AxisType, NamedSharding, PartitionSpec
rng = np.random.default_rng(0)
model = rg.MLP([(rng.normal(size=(3, 70)), rng.normal(size=70)), (rng.normal(size=70), 0)])
mean, cov = rng.normal(size=(1004, 3)), np.eye(3) * rng.uniform(size=(1004, 1, 1))
expected = rg.propagate(model, mean, cov)
for kind in (AxisType.Auto, AxisType.Explicit):
    sharding = NamedSharding(jax.make_mesh((4,), ("x",), axis_types=(kind,)), PartitionSpec("x"))
    arguments = jax.device_put((mean, cov), sharding)
    compiled = jax.jit(rg.propagate).lower(model, *arguments).compile()
    assert "all-gather" not in compiled.as_text() and "all-to-all" not in compiled.as_text()
    for found, wanted in zip(compiled(model, *arguments), expected):
        np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-13)
        print({shard.data.shape[0] for shard in found.addressable_shards})
"""
    flags = "--xla_force_host_platform_device_count=4"
    assert run(code, XLA_FLAGS=flags, JAX_PLATFORMS="cpu").split() == ["{251}"] * 4


def test_a_model_made_before_jax_is_imported_and_without_x64(jax):
    code = """
import importlib.util, rectigauss as rg
model = rg.MLP([([[1.0]], [0.0]), ([2.0], 1.0)])
importlib.util.find_spec("jax")
import jax
print(jax.jit(lambda model, x: model(x))(model, jax.numpy.array([3])).__repr__())
"""
    assert run(code, JAX_ENABLE_X64="0") == "Array([7.], dtype=float32)\n"
