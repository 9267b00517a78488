"""The exact route of every call can be traced, and has gradients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import QUICK_COMPILE, need

RNG = np.random.default_rng(1)
MODEL = truth.network(RNG, 2, 3, 2)
POINTS = RNG.normal(size=(3, 2))
STD = np.array([0.5, 0.3])
ON_OUTPUT = {"model": rg.Effect(std="10%", on="output", shared=True)}
CALLS = {
    "estimate": lambda model, x, u: rg.estimate(model, x, std=u)[:2],
    "cross": lambda model, x, u: [rg.propagate(model, x, std=u, cross=True).cross_cov],
    "budget": lambda model, x, u: rg.budget(model, x, std=u),
    "shares": lambda model, x, u: [
        *rg.budget(model, x, std=u, effects={"gain": rg.Effect(std="9%", corr=1)}).effects.values()
    ],
    "joint": lambda model, x, u: rg.joint(model, x, std=u, shared=0.2 * x)[:2],
    "sums": lambda model, x, u: rg.joint(model, x, shared=u, weights=x.T, effects=ON_OUTPUT)[:2],
    "labels": lambda model, x, u: rg.joint(
        model,
        x,
        effects={"day": rg.Effect(std=u, corr=0.5, shared=["a", "b", "a"])},
        weights=[1, 2, -1],
    )[:2],
    "indices": lambda model, x, u: rg.sobol_indices(model, x, std=u)[:2],
    "effects": lambda model, x, u: rg.sobol_indices(
        model, x, std=u, effects={"gain": rg.Effect(std="9%", corr=1)} | ON_OUTPUT, groups="effects"
    )[:2],
}
QUICK = "joint", "indices"
NAMES = [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in CALLS]
GIVEN = POINTS, STD, *sum(MODEL.layers, ())


def total_of(name, activation="relu"):
    """A sum over all results in which no two entries count the same."""

    def total(x, u, a, c, b, d):
        arrays = CALLS[name](rg.MLP([(a, c), (b, d)], activation), x, u)
        return sum((n + 1) * (y * (y + 1)).sum() for n, y in enumerate(arrays))

    return total


def assert_gradients(function, found, rtol=1e-6):
    for n, gradient in enumerate(found):
        step = 1e-6 * np.random.default_rng(n).normal(size=GIVEN[n].shape)
        ahead, behind = (function(*GIVEN[:n], GIVEN[n] + x, *GIVEN[n + 1 :]) for x in (step, -step))
        assert_allclose((np.asarray(gradient) * step).sum(), (ahead - behind) / 2, rtol, 1e-13)


@pytest.mark.parametrize("name", CALLS)
def test_jit_takes_the_kernel(name, calls):
    jax = need("jax")
    total = total_of(name)
    found = jax.jit(total, compiler_options=QUICK_COMPILE)(*GIVEN).block_until_ready()
    assert "network" in calls
    assert_allclose(found, total(*GIVEN), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_gradients_in_jax(name):
    jax = need("jax")
    total = total_of(name)
    assert_gradients(
        total, jax.jit(jax.grad(total, range(6)), compiler_options=QUICK_COMPILE)(*GIVEN)
    )


@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize("name", CALLS)
def test_gradients_in_torch(name, activation):
    torch = need("torch")
    total = total_of(name, activation)
    leaves = [torch.tensor(x, requires_grad=True) for x in GIVEN]
    assert_gradients(total, torch.autograd.grad(total(*leaves), leaves, materialize_grads=True))


@pytest.mark.parametrize("name", NAMES)
def test_torch_func(name):
    torch = need("torch")
    total = total_of(name)
    assert_gradients(total, torch.func.grad(total, tuple(range(6)))(*map(torch.tensor, GIVEN)))


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in CALLS if x not in ("labels", "shares")])
def test_torch_compile(name):
    torch = need("torch")
    torch.compiler.reset()
    total = total_of(name)
    leaves = [torch.tensor(x, requires_grad=True) for x in GIVEN]
    found = torch.compile(total, backend="aot_eager", fullgraph=True)(*leaves)
    assert_gradients(total, torch.autograd.grad(found, leaves, materialize_grads=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_jax_without_float64(name):
    jax = need("jax")
    total = total_of(name)
    with jax.enable_x64(False):
        narrow = [x.astype(np.float32) for x in GIVEN]
        assert_allclose(jax.jit(total)(*narrow), total(*GIVEN), rtol=1e-6)
        found = jax.jit(jax.grad(total, range(6)), compiler_options=QUICK_COMPILE)(*narrow)
    assert_gradients(total, found, rtol=2e-3)


@pytest.mark.slow
def test_many_points_go_in_pieces_under_a_derivative(rng):
    jax = need("jax")
    model = truth.network(rng, 2, 70, 1)
    points = rng.normal(size=(17, 2))

    def variance(u):
        return rg.joint(model, points, std=0.1, shared=u, weights=np.ones(17)).cov[0, 0]

    slope = jax.jit(jax.grad(variance), compiler_options=QUICK_COMPILE)(0.3)
    assert_allclose(slope, (variance(0.3 + 1e-6) - variance(0.3 - 1e-6)) / 2e-6, rtol=1e-7)


def test_an_invalid_point_is_nan_under_tracing():
    jax = need("jax")
    std = np.array([STD, -STD, STD])
    out = jax.jit(lambda u: rg.joint(MODEL, POINTS, std=u, shared=0.1))(std)
    assert np.isnan(out.mean).tolist() == [False] * 2 + [True] * 2 + [False] * 2
    cov = np.array([np.eye(2), [[1, 0.5], [0.5, 1]], -np.eye(2)])
    out = jax.jit(jax.vmap(lambda x, y: rg.sobol_indices(MODEL, x, y)))(POINTS, cov)
    assert (
        out.converged.tolist()
        == (~np.isnan(out.first_order[:, 0, 0])).tolist()
        == [True, False, False]
    )


def test_what_must_be_sampled_still_says_so():
    jax = need("jax")
    torch = need("torch")
    with pytest.raises(TypeError, match="joint must sample here"):
        jax.jit(lambda x: rg.joint(MODEL, x, shared=0.1, coverage=0.9))(POINTS)
    out = rg.joint(MODEL, torch.tensor(POINTS, requires_grad=True), shared=0.1, coverage=0.9)
    out.std.sum().backward()
    with pytest.raises(RuntimeError, match="has no gradient"):
        out.high.sum().backward()
    effects = {"day": rg.Effect(std=0.1, shared=torch.eye(3, requires_grad=True))}
    with pytest.raises(RuntimeError, match="has no gradient"):
        rg.joint(MODEL, torch.tensor(POINTS), effects=effects).cov.sum().backward()


def test_a_vmap_over_the_weights_of_joint():
    jax = need("jax")
    weights = np.array([[1.0, 2, -1], [0.5, 0, 3]])

    def cov(row):
        return rg.joint(MODEL, POINTS, std=STD, shared=0.2, weights=row).cov

    assert_allclose(jax.vmap(cov)(weights), [*map(cov, weights)], rtol=1e-12)
