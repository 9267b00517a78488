"""What is particular to JAX."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth
from libraries import QUICK_COMPILE, need


@pytest.fixture
def jax():
    return need("jax")


each_kernel = pytest.mark.parametrize(
    "kernel", ["auto", pytest.param("portable", marks=pytest.mark.slow)]
)


@each_kernel
def test_jit_with_the_model_as_an_argument(jax, rng, dtype, kernel):
    model = truth.network(rng, 3, 70, 2, activation=rg.LeakyReLU(0.1))
    mean = rng.normal(size=(301, 3))
    cov = truth.covariances(rng, 301, 3)
    cov[5, 0, 0] = -1
    cov[6] = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    out = jax.jit(partial(rg.propagate, kernel=kernel))(
        model, mean.astype(dtype), cov.astype(dtype)
    )
    expected = rg.propagate(model, mean, cov, check=False)
    for found, wanted in zip(out, expected, strict=True):
        wanted[5:7] = np.nan  # nothing can raise under tracing
        assert found.dtype == dtype
        assert_allclose(found, wanted, atol=30 * np.finfo(dtype).eps, rtol=30 * np.finfo(dtype).eps)


@each_kernel
def test_vmap_and_partial_broadcasting(jax, rng, kernel):
    mu = rng.normal(size=(2, 3, 1, 4))
    sigma = truth.covariances(rng, 2, 5, 4)
    expected = rg.relu_moments(mu, sigma[:, None]).cov
    sigma[1, 2, 0, 1] = 9
    expected[1, :, 2] = np.nan
    assert_allclose(
        jax.vmap(partial(rg.relu_moments, kernel=kernel))(*map(jax.numpy.asarray, (mu, sigma))).cov,
        expected,
        atol=1e-14,
    )


@pytest.mark.slow
def test_the_gradient_by_a_model_is_a_model_across_tiles_and_blocks(jax, rng):
    model = truth.network(rng, 2, 67, 1)
    mean = rng.normal(size=(150, 2))

    def loss(model):
        return rg.propagate(model, mean, std=0.5).var.mean()

    gradient = jax.jit(jax.grad(loss), compiler_options=QUICK_COMPILE)(model)
    direction = truth.network(rng, 2, 67, 1)
    up, down = (jax.tree.map(lambda x, d, t=t: x + t * d, model, direction) for t in (1e-6, -1e-6))
    assert isinstance(gradient, rg.MLP)
    along = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    assert_allclose(along, (loss(up) - loss(down)) / 2e-6, rtol=1e-7)


@pytest.mark.slow
def test_it_lowers_for_cuda_with_full_precision_and_no_callback(jax, rng):
    def with_gradient(model, mean, cov):
        gradient = jax.grad(lambda model: rg.propagate(model, mean, cov).var.sum())(model)
        return gradient, rg.relu_moments(mean, cov), rg.owens_t(mean, 2.0)

    arguments = (
        truth.network(rng, 3, 70, 2),
        np.zeros((300, 3), "float32"),
        np.eye(3, dtype="float32"),
    )
    text = jax.jit(with_gradient).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert "callback" not in text
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.slow
def test_with_the_cuda_kernels_it_lowers_to_one_callback(jax, rng, monkeypatch):
    monkeypatch.setattr(need("rectigauss._libraries.jax.cuda"), "obstacle", lambda *_: None)
    function = partial(rg.propagate, truth.network(rng, 3, 41, 2), std=1.0, check=False)
    for each in (function, jax.vmap(function)):
        traced = jax.jit(each).trace(np.zeros((5, 4, 3)))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert text.count("xla_buffer_python_gpu_callback") == 1
        assert "dot_general" not in text
        assert "cmd_buffer" not in text
        assert "gpu_callback" not in traced.lower(lowering_platforms=("rocm",)).as_text()
    jax.clear_caches()


@pytest.mark.slow
def test_the_cuda_lowering_has_no_loop_over_terms(jax, rng):
    for p in (12, 60):  # a list of pairs, and a tile
        function = jax.jit(partial(rg.propagate, truth.network(rng, 3, p, 2), std=1.0))
        traced = function.trace(np.zeros((5, 3)))
        assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def everything(model, mean, cov, kernel="auto"):
    return (
        *rg.propagate(model, mean, cov, kernel=kernel),
        *rg.budget(model, mean, std=0.5, kernel=kernel),
        *rg.relu_moments(mean, cov, kernel=kernel),
        rg.bvn_cdf(mean, 0.3, -0.5, kernel=kernel),
        rg.owens_t(mean, 2.0, kernel=kernel),
    )


@pytest.mark.parametrize("kernel", ["auto", "fused"])
@pytest.mark.parametrize("way", ["eager", "jit", "vmap", "jit of vmap", "scan", "disable_jit"])
def test_every_function_reaches_the_fused_kernel(jax, rng, calls, way, kernel):
    function = partial(everything, truth.network(rng, 3, 9, 2), kernel=kernel)
    mean = rng.normal(size=(4, 3))
    cov = truth.covariances(rng, 4, 3)
    expected = function(mean, cov)
    launches = sorted(calls)
    transformed = {
        "eager": function,
        "jit": jax.jit(function),
        "vmap": jax.vmap(function),
        "jit of vmap": jax.jit(jax.vmap(function)),
        "scan": lambda *x: jax.lax.map(jax.checkpoint(lambda x: function(*x)), x),
        "disable_jit": jax.disable_jit()(function),
    }[way]
    calls.clear()
    for found, wanted in zip(transformed(*jax.device_put((mean, cov))), expected, strict=True):
        assert isinstance(found, jax.Array)
        assert_array_equal(found, wanted)
    assert sorted(calls) == sorted(launches * (4 if way == "scan" else 1))


@pytest.mark.parametrize("activation", ["relu", "heaviside"])
def test_nested_vmaps_over_models_points_and_uncertainties(jax, rng, activation):
    models = [truth.network(rng, 3, 5, 2, activation=activation) for _ in range(2)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *models)
    mean = rng.normal(size=(4, 1, 6, 3))
    std = rng.uniform(size=(7, 5, 3))

    def function(model, mean, std):
        return rg.propagate(model, mean, std=std, kernel="fused").cov

    for axes in [(None, 2, None), (0, None, None), (None, None, 0)]:
        function = jax.vmap(function, axes)
    expected = [
        rg.propagate(m, mean.transpose(2, 0, 1, 3), std=std[:, None, None]).cov for m in models
    ]
    assert_allclose(function(stacked, mean, std), np.stack(expected, 1), rtol=1e-13)
    assert function(stacked, mean, std[:0]).shape == (0, 2, 6, 4, 5, 2, 2)


def test_results_that_are_written_in_several_blocks(jax, rng):
    mu = rng.normal(size=(70, 260))
    sigma = truth.covariances(rng, 260)
    assert_array_equal(jax.jit(rg.relu_moments)(mu, sigma).cov, rg.relu_moments(mu, sigma).cov)


def test_the_fused_kernel_says_where_it_cannot_serve(jax):
    function = jax.jit(partial(rg.owens_t, 1.0, kernel="fused"))
    x = jax.numpy.ones(())
    with pytest.raises(ValueError, match="kernel='fused' was asked for, but .* no gradients"):
        jax.grad(function)(x)
    with pytest.raises(ValueError, match="an exported JAX program"):
        jax.export.export(function)(x)
    with pytest.raises(ValueError, match="JAX arrays on cuda"):
        function.trace(x).lower(lowering_platforms=("cuda",))


def test_a_derivative_of_a_function_that_has_run_on_the_kernel(jax):
    function = jax.jit(partial(rg.owens_t, 0.0))
    x = jax.numpy.array([1.0, 2])
    assert_allclose(function(x), np.arctan(x) / (2 * np.pi), rtol=1e-14)
    slopes = jax.grad(lambda x: jax.lax.map(function, x).sum())(x)
    assert_allclose(slopes, 1 / (2 * np.pi * (1 + x**2)), rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("points", ["700", "n"])
def test_export(jax, rng, calls, points):
    model = truth.network(rng, 3, 20, 2)
    cov = truth.covariances(rng, 3)

    def function(mean, std):
        crossed = rg.propagate(model, mean[:, None], std=std, progress=points == "n")
        return *crossed, *rg.relu_moments(mean, cov.tolist()), rg.owens_t(mean, 2.0)

    shape = jax.export.symbolic_shape(f"{points}, 3")
    types = [jax.ShapeDtypeStruct(s, float) for s in (shape, (2, 3))]
    stored = jax.export.export(jax.jit(function), platforms=("cpu", "cuda"))(*types).serialize()
    for n in (700, 1) if points == "n" else (700,):
        mean = rng.normal(size=(n, 3))
        std = rng.uniform(size=(2, 3))
        calls.clear()
        results = jax.block_until_ready(jax.export.deserialize(stored).call(mean, std))
        assert not calls
        for found, expected in zip(results, function(mean, std), strict=True):
            assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def test_the_default_precision_of_products_changes_nothing(jax, rng):
    model = truth.network(rng, 3, 5, 2)
    mean = np.zeros((4, 3), "float32")
    function = jax.jit(lambda x: (model(x), rg.propagate(model, x, std=1.0, kernel="portable")))
    with jax.default_matmul_precision("bfloat16"):
        products = [x for x in function.lower(mean).as_text().splitlines() if "dot_general" in x]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


def run(code, **environment):
    environment = {**os.environ, **environment}
    result = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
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


@pytest.mark.slow
def test_several_devices_reach_the_kernel_only_where_each_has_its_own_call(jax):
    code = """
import jax, numpy as np, pytest, rectigauss as rg
from jax.sharding import AxisType, NamedSharding, PartitionSpec
mesh, spec = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,)), PartitionSpec("x")
sharding, x = NamedSharding(mesh, spec), np.linspace(0, 3, 8)
auto, fused = lambda x: rg.owens_t(0, x), lambda x: rg.owens_t(0, x, kernel="fused")
def spread(f):
    return jax.jit(lambda x: f(x + 0), out_shardings=sharding)
def each(f):
    return jax.shard_map(f, mesh=mesh, in_specs=spec, out_specs=spec)
elsewhere = fused(jax.device_put(x, jax.devices()[2]))
assert elsewhere.devices() == {jax.devices()[2]}
mapped = jax.jit(each(fused))(x), each(fused)(x), jax.pmap(fused)(x[::2])
for y in (elsewhere, *mapped, spread(auto)(x)):
    np.testing.assert_allclose(y, np.arctan(x[:: 8 // len(y)]) / (2 * np.pi), rtol=1e-14)
slopes = jax.jit(jax.grad(lambda x: each(auto)(x).sum()))(x)
np.testing.assert_allclose(slopes, 1 / (2 * np.pi * (1 + x**2)), rtol=1e-14)
model = rg.MLP([(np.array([[1.0, -2]]), np.array([0.5, 1])), (np.array([1.0, 3]), np.zeros(()))])
def variance(model, x, kernel="fused"):
    return rg.propagate(model, x[:, None], std=0.5, kernel=kernel).var
sharded = jax.shard_map(variance, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec)
split = lambda model, x: variance(model, jax.lax.with_sharding_constraint(x, sharding), "auto")
alone, *others = (
    jax.jit(jax.grad(lambda *given: f(*given).sum(), (0, 1)))(model, x)
    for f in (variance, sharded, split)
)
jax.tree.map(lambda *x: np.testing.assert_allclose(x[1:], [x[0]] * 2, atol=1e-13), alone, *others)
for call in (lambda: spread(fused)(x), lambda: fused(jax.device_put(x, sharding))):
    with pytest.raises(ValueError, match="sharded"):
        call()
print("done")
"""
    flags = "--xla_force_host_platform_device_count=4"
    assert run(code, XLA_FLAGS=flags, JAX_PLATFORMS="cpu") == "done\n"


@pytest.mark.slow
def test_a_model_made_before_jax_is_imported_and_without_x64(jax):
    code = """
import importlib.util, rectigauss as rg
model = rg.MLP([([[1.0]], [0.0]), ([2.0], 1.0)])
importlib.util.find_spec("jax")
import jax
print(jax.jit(lambda model, x: model(x))(model, jax.numpy.array([3])).__repr__())
"""
    assert run(code, JAX_ENABLE_X64="0") == "Array([7.], dtype=float32)\n"
