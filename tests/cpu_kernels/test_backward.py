"""The fused backward pass, on every instruction set."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import rectigauss as rg
import truth
from backward_cases import NAMES, PROBLEMS, assert_same, corner_cases, fused, problem
from libraries import CPU_KERNELS, QUICK_COMPILE, make, need, need_fused
from rectigauss._engines import backward, cpu


@pytest.fixture(params=CPU_KERNELS)
def instruction_set(request, monkeypatch):
    make(request.param, monkeypatch)


def by_the_core(name, arguments, layers, cotangents):
    torch = need("torch")

    def leaf(x):
        return x if x is None else torch.tensor(x, dtype=torch.float64, requires_grad=True)

    arguments = [*map(leaf, arguments)]
    layers = [[*map(leaf, pair)] for pair in layers]
    if layers:
        mean, std, matrix = arguments
        forms = dict(cov=matrix) if std is None else dict(std=std, corr=matrix)
        out = rg.propagate(rg.MLP(layers, name), mean, **forms, kernel="portable", check=False)
    else:
        out = rg.activation_moments(*arguments, name, kernel="portable", check=False)
    leaves = [x for x in itertools.chain(arguments, *layers) if x is not None]
    found = torch.autograd.grad(
        out, leaves, [torch.tensor(x, dtype=torch.float64) for x in cotangents]
    )
    return [x.numpy() for x in found]


@pytest.mark.parametrize("case", PROBLEMS, ids=str)
@pytest.mark.parametrize(
    "name", [x if x == "relu" else pytest.param(x, marks=pytest.mark.slow) for x in NAMES]
)
def test_networks_against_the_core(rng, monkeypatch, name, case):
    given = problem(rng, *case, np.float32)
    expected = by_the_core(name, *given)
    arguments, layers, cotangents = given
    wide = (
        [x if x is None else x.astype(float) for x in arguments],
        [tuple(x.astype(float) for x in pair) for pair in layers],
        tuple(x.astype(float) for x in cotangents),
    )
    for kernel in need_fused().native.instruction_sets:
        monkeypatch.setenv("RECTIGAUSS_ISA", kernel)
        assert_same(fused(name, *wide), expected, 1e-11)
        assert_same(fused(name, *given), expected, 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_corner_cases_against_the_core(monkeypatch, rng, name):
    arguments, cotangents = corner_cases(rng)
    expected = by_the_core(name, arguments, (), cotangents)
    for kernel in need_fused().native.instruction_sets:
        monkeypatch.setenv("RECTIGAUSS_ISA", kernel)
        for x, y in zip(fused(name, arguments, (), cotangents), expected, strict=True):
            assert_allclose(x, y, rtol=1e-11, atol=1e-11)


def test_the_pair_table(instruction_set, dtype):
    rows = truth.table("relu_pairs")
    rows = rows[(rows[:, :3].astype(dtype) == rows[:, :3]).all(axis=1)]
    arguments = rows[:, :2].astype(dtype), truth.pairs(rows[:, 2]).astype(dtype)
    cotangents = np.zeros((len(rows), 2), dtype), np.zeros((len(rows), 2, 2), dtype)
    cotangents[1][:, 0, 1] = 1
    by_mu, by_sigma = fused("relu", arguments, (), cotangents)
    assert np.isfinite(by_mu).all()
    assert np.isfinite(by_sigma).all()
    assert abs(2 * by_sigma[:, 0, 1] - rows[:, 4]).max() <= (1e-13 if dtype == np.float64 else 1e-6)


def test_a_dead_unit_keeps_its_digits(instruction_set):
    h = np.array([[-25.0], [-9], [-3]])
    cotangents = np.zeros((3, 1)), np.ones((3, 1, 1))
    by_mu, by_variance = fused("relu", (h, np.ones((3, 1, 1))), (), cotangents)
    peak = np.exp(-h * h / 2) / np.sqrt(2 * np.pi)
    tail = ndtr(h)
    assert_allclose(by_mu, 2 * (peak + h * tail) * (1 - tail), rtol=1e-9)
    assert_allclose(by_variance[..., 0], tail - (peak + h * tail) * peak, rtol=1e-9)


@pytest.mark.parametrize("name", ["relu6", "tanh", "silu"])
@pytest.mark.parametrize("form", ["e-e", "ess", "se-"])
def test_along_a_direction(instruction_set, rng, name, form):
    arguments, layers, cotangents = problem(rng, 21, 3, 26, 2, 1.5 if form == "e-e" else 0.3, form)

    def total(step):
        mean, std, matrix = (x if x is None else x * (1 + step) for x in arguments)
        model = rg.MLP([(a * (1 + step), c * (1 + step)) for a, c in layers], name)
        forms = dict(cov=matrix) if std is None else dict(std=std, corr=matrix)
        out = rg.propagate(model, mean, **forms, check=False)
        return sum(map(np.vdot, out, cotangents))

    arrays = [x for x in [*arguments, *layers[0], *layers[1]] if x is not None]
    found = fused(name, arguments, layers, cotangents)
    assert_allclose(
        sum(map(np.vdot, found, arrays)), (total(1e-6) - total(-1e-6)) / 2e-6, rtol=1e-6
    )
    for n in range(len(arrays)):
        (alone,) = fused(name, arguments, layers, cotangents, [k == n for k in range(len(arrays))])
        assert_array_equal(alone, found[n])


def test_nan_stays_in_its_point(instruction_set, rng):
    arguments, layers, cotangents = problem(rng, 9, 2, 5, 1, 0.5, "ee-")
    clean = fused("relu", arguments, layers, cotangents)
    arguments[0][3, 0] = arguments[1][5, 1] = np.nan
    for found, expected in zip(
        fused("relu", arguments, layers, cotangents)[:2], clean, strict=False
    ):
        expected[[3, 5]] = np.nan
        assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("form", ["e-e", "ess"])
@pytest.mark.parametrize("name", ["relu", "gelu"])
def test_sums_have_the_same_bits_at_any_thread_count(monkeypatch, rng, dtype, name, form):
    given = problem(rng, 301, 4, 30, 2, 0.5, form, dtype)
    hidden = rng.normal(size=(301, 30)).astype(dtype), truth.covariances(rng, 1, 30).astype(dtype)
    cotangents = hidden[0], rng.normal(size=(301, 30, 30)).astype(dtype)
    results = []
    for threads in (1, 2, 7):
        monkeypatch.setattr(cpu, "thread_count", lambda threads=threads: threads)
        results.append([*fused(name, *given), *fused(name, hidden, (), cotangents)])
    for first, *others in zip(*results, strict=True):
        assert_array_equal(others, [first] * 2)


@pytest.mark.parametrize("library", ["jax", "torch"])
@pytest.mark.slow
def test_crossed_batches_in_several_blocks(monkeypatch, rng, calls, library):
    module = need(library)
    layers = truth.network(rng, 2, 5, 2).layers
    monkeypatch.setattr(backward, "_COPIED_ENTRIES", 20)
    given = [rng.normal(size=(3, 1, 2)), rng.uniform(size=(4, 2)), *layers[0], *layers[1]]

    def loss(mean, std, *weights):
        out = rg.propagate(rg.MLP([weights[:2], weights[2:]]), mean, std=std)
        return (out.mean**2).sum() + (out.std * out.corr[..., 0]).sum()

    source, put = (
        (module, module.numpy.asarray) if library == "jax" else (module.func, module.tensor)
    )
    found = source.grad(loss, tuple(range(6)))(*map(put, given))
    found = [np.asarray(x) for x in found]
    assert calls == ["network", *["network_gradient"] * 3]
    for n, x in enumerate(given):
        step = 1e-6 * rng.normal(size=x.shape)
        up, down = (loss(*given[:n], x + s, *given[n + 1 :]) for s in (step, -step))
        assert_allclose(np.vdot(found[n], step), (up - down) / 2, rtol=1e-6)


@pytest.mark.slow
def test_jax_under_vmap(rng, calls):
    jax = need("jax")
    models = [truth.network(rng, 2, 5, 2) for _ in range(2)]
    mean, cov = jax.device_put((rng.normal(size=(3, 4, 2)), truth.covariances(rng, 2)))

    def loss(model, x, cov):
        return rg.propagate(model, x, cov).std.sum()

    def assert_trees(found, expected):
        jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-12, atol=1e-14), found, expected)

    def stacked(trees):
        return jax.tree.map(lambda *x: np.stack(x), *trees)

    gradient = jax.grad(loss, (0, 1, 2))
    given = (models[0], mean, cov)
    mapped = jax.vmap(jax.vmap(loss, (None, 0, None)), (None, 1, None))
    found = jax.block_until_ready(jax.grad(lambda *x: mapped(*x).sum(), (0, 1, 2))(*given))
    assert calls.count("network_gradient") == 1
    assert_trees(found, gradient(*given))
    each = stacked([gradient(models[0], x, cov) for x in mean])
    assert_trees(jax.vmap(gradient, (None, 0, None))(*given), each)
    assert_trees(jax.vmap(jax.grad(loss, (1, 2)), (None, 0, None))(*given), each[1:])
    each = stacked([jax.grad(loss)(model, mean, cov) for model in models])
    ensemble = jax.vmap(loss, (0, None, None))
    assert_trees(jax.grad(lambda x: ensemble(x, mean, cov).sum())(stacked(models)), each)
    jacobian = jax.jacrev(lambda x: rg.propagate(models[0], x, cov, kernel="fused").mean)(
        mean[0, 0]
    )
    assert_trees(jacobian.T, rg.budget(models[0], mean[0, 0], cov).sensitivity)
    with pytest.raises(ValueError, match="no gradients but the first, in reverse mode"):
        jax.jacfwd(lambda x: rg.propagate(models[0], x, cov, kernel="fused").mean)(mean[0, 0])


@pytest.mark.slow
def test_jax_beyond_the_first_gradient(rng):
    jax = need("jax")
    model = truth.network(rng, 2, 3, 1)
    mean = rng.normal(size=(2, 2))

    def loss(x):
        return jax.vmap(lambda x: rg.propagate(model, x, std=0.7).var[0])(x).sum()

    step = rng.normal(size=(2, 2))
    gradient = jax.jit(jax.grad(jax.checkpoint(loss)))
    expected = (gradient(mean + 1e-6 * step) - gradient(mean - 1e-6 * step)) / 2e-6
    twice = jax.grad(lambda x: (gradient(x) * step).sum())
    assert_allclose(jax.jit(twice, compiler_options=QUICK_COMPILE)(mean), expected, rtol=1e-6)
    exported = jax.export.export(jax.jit(jax.grad(loss)))(mean)
    assert_allclose(jax.jit(exported.call, compiler_options=QUICK_COMPILE)(mean), gradient(mean))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torch_jacobians(rng, calls):
    torch = need("torch")
    model = truth.network(rng, 2, 5, 3)
    mean = rng.normal(size=2)
    expected = rg.budget(model, mean, std=0.5).sensitivity.T

    def function(x):
        return rg.propagate(model, x, std=0.5).mean

    x = torch.tensor(mean)
    assert_allclose(torch.func.jacrev(function)(x), expected)
    assert calls.count("network_gradient") == 3
    assert_allclose(torch.autograd.functional.jacobian(function, x, vectorize=True), expected)
    assert_allclose(torch.func.vmap(torch.func.jacrev(function))(x[None])[0], expected)
    twice = torch.func.jacrev(torch.func.jacrev(function))(x)
    assert_allclose(twice, torch.func.hessian(function)(x), rtol=1e-10)
