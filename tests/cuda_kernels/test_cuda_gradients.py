"""The backward kernels against those of the CPU, directly and from PyTorch and JAX."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import libraries
import rectigauss as rg
import truth
from backward_cases import NAMES, PROBLEMS, assert_same, corner_cases, fused, problem
from rectigauss._core.trees import mapped
from rectigauss._engines.cuda import gradients, module, schedules, workspace
from rectigauss._libraries import library_of

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*LeafSpec"),
]


@pytest.fixture
def on_cuda(cupy):
    """`fused`, on the CUDA kernels."""

    def run(name, arguments, layers, cotangents, wanted=None):
        given = mapped(cupy.asarray, (tuple(arguments), tuple(layers), tuple(cotangents)))
        like = given[0][0]
        engine = library_of(like).cuda_engine(like.dtype)
        return [x.get() for x in fused(name, *given, wanted, engine)]

    return run


def launches(events):
    return sum(event.kind in ("launch", "product") for event in events)


@pytest.mark.parametrize("name", NAMES)
def test_networks(on_cuda, rng, dtype, name):
    for case in [*PROBLEMS, (3, 3, 37, 2, 0.2, "ees")]:
        given = problem(rng, *case, dtype)
        if dtype == np.float32 and case[4] < 0.1:  # The CPU would turn to float64.
            continue
        assert_same(
            on_cuda(name, *given), fused(name, *given), 1e-11 if dtype == np.float64 else 2e-4
        )


@pytest.mark.parametrize("p", [1, 2, 4, 31, 32, 33, 65, 260])
@pytest.mark.parametrize("size", [0.02, 1.0])
def test_each_edge_of_a_tile(on_cuda, rng, p, size):
    given = problem(rng, 1 if p > 99 else 9, 3, p, 2, size, "e-e")
    assert_same(on_cuda("relu6", *given), fused("relu6", *given), 1e-11)
    if p < 99:
        arguments = rng.normal(size=(3, p)), size * truth.covariances(rng, 1, p, rank=2)
        cotangents = rng.normal(size=(3, p)), rng.normal(size=(3, p, p))
        found = on_cuda("relu", arguments, (), cotangents)
        assert_same(found, fused("relu", arguments, (), cotangents), 1e-11)
        assert_array_equal(found[1], found[1].mT)


@pytest.mark.parametrize("name", NAMES)
def test_corner_cases(on_cuda, rng, name):
    arguments, cotangents = corner_cases(rng)
    pairs = zip(
        on_cuda(name, arguments, (), cotangents),
        fused(name, arguments, (), cotangents),
        strict=True,
    )
    for found, expected in pairs:
        assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("p", [5, 35])
def test_each_gradient_alone_and_nan_in_its_own_point(on_cuda, rng, p):
    given = problem(rng, 6, 2, p, 2, 0.5, "ees")
    whole = on_cuda("relu", *given)
    for n, expected in enumerate(whole):
        (alone,) = on_cuda("relu", *given, [k == n for k in range(len(whole))])
        assert_array_equal(alone, expected)
    given[0][0][3, 0] = given[0][1][5, 1] = np.nan
    for found, expected in zip(on_cuda("relu", *given)[:2], whole, strict=False):
        expected[[3, 5]] = np.nan
        assert_array_equal(found, expected)


@pytest.mark.parametrize(("name", "p", "n"), [("relu", 7, 150), ("relu6", 40, 5), ("gelu", 34, 3)])
def test_the_grid_the_memory_and_the_order_of_threads_change_no_bit(
    device, on_cuda, rng, monkeypatch, name, p, n
):
    given = problem(rng, n, 2, p, 2, 0.5, "ese")
    expected = on_cuda(name, *given)
    for change in (
        (module, "_MOST_BLOCKS", 2),
        (workspace, "_MOST_BYTES", 1),
        (schedules, "resident_blocks", lambda _: 1),  # A block then takes many points at once.
        (device, "reverse", True),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            for found, wanted in zip(on_cuda(name, *given), expected, strict=True):
                assert_array_equal(found, wanted)
    monkeypatch.setattr(gradients, "MOST_TERMS", 400)  # The sums then take several runs.
    assert_same(on_cuda(name, *given), expected, 1e-14)


def test_rows_are_added_exactly_in_any_order(cupy, rng):
    rows = rng.normal(size=(999, 2)) * 10.0 ** rng.integers(-9, 9, (999, 2))
    places = rng.integers(3, size=999)
    rows[places == 1] *= 1e-200
    rows[:2] = [[0, 0], [1, np.nan]]
    found = []
    for order in (np.arange(999), rng.permutation(999)):
        total = cupy.zeros((4, 2))
        gradients.add_rows(cupy, total, cupy.asarray(places[order]), cupy.asarray(rows[order]))
        found.append(total.get())
    assert_array_equal(*found)
    expected = [rows[places == n].astype(np.longdouble).sum(axis=0) for n in range(4)]
    assert_allclose(found[0], np.array(expected, float), rtol=1e-14)


# From PyTorch and JAX


def total(activation, mean, std, corr, *weights, **options):
    out = rg.propagate(
        rg.MLP([weights[:2], weights[2:]], activation), mean, std=std, corr=corr, **options
    )
    return (out.mean**2).sum() + out.cov.sum()


def arrays_for(rng, p, dtype=float, lead=(4,)):
    corr = rg.Moments(None, truth.covariances(rng, 3)).corr
    arrays = rng.normal(size=(*lead, 3)), rng.uniform(0.2, 1, (4, 3)), corr
    return [x.astype(dtype) for x in (*arrays, *sum(truth.network(rng, 3, p, 2).layers, ()))]


def gradient_of(place, function, count, compiled=False):
    """Return a function that gives the gradients by all of its arguments."""
    if place.module.__name__ == "jax":
        gradient = place.module.value_and_grad(function, range(count))
        gradient = place.compiled(gradient) if compiled else gradient
        return lambda *arrays: place.module.block_until_ready(gradient(*arrays))[1]
    function = place.compiled(function) if compiled else function

    def run(*arrays):
        leaves = [x.detach().requires_grad_() for x in arrays]
        return place.module.autograd.grad(function(*leaves), leaves)

    return run


def assert_differences(place, rng, function, arrays, found, limit=1e-6):
    """Compare with differences of the CPU's results, along a random direction for each array."""
    arrays = [x.astype(float) for x in arrays]
    for n, x in enumerate(arrays):
        step = 1e-6 * rng.normal(size=x.shape)
        up, down = (function(*arrays[:n], x + s, *arrays[n + 1 :]) for s in (step, -step))
        terms = place.get(found[n]) * step
        assert abs(terms.sum() - (up - down) / 2) <= limit * abs(terms).sum()


@pytest.mark.parametrize(("activation", "p"), [("relu", 40), ("gelu", 5)])
@pytest.mark.parametrize("compiled", [False, True])
def test_both_passes_take_twelve_launches_and_no_wait(
    device, place, rng, dtype, activation, p, compiled
):
    arrays = arrays_for(rng, p, dtype)
    function = functools.partial(total, activation, check=False)
    gradient = gradient_of(place, functools.partial(function, kernel="fused"), 7, compiled)
    given = [*map(place.put, arrays)]
    gradient(*given)
    with device.recording() as events:
        found = gradient(*given)
    assert any("NetworkGradientJob" in event.name for event in events)
    assert launches(events) <= 12
    assert {event.stream for event in events if event.kind == "launch"} == {place.stream}
    kinds = {event.kind for event in events}
    assert "allocation" not in kinds
    assert "wait" not in kinds or place.module.__name__ == "jax"  # whose stand-in waits for results
    assert_differences(place, rng, function, arrays, found, 1e-6 if dtype == np.float64 else 1e-4)


def test_crossed_batches_layers_units_and_the_cross_covariance(place, rng):
    def function(mean, std, corr, *weights):
        options = {} if isinstance(mean, np.ndarray) else dict(kernel="fused")
        layer = rg.activation_moments(mean, corr, "relu6", check=False, **options)
        units = rg.unit_moments(mean, std, "gelu", **options)
        cross = rg.propagate(rg.MLP([weights[:2], weights[2:]]), mean, std=std, cross=True)
        rest = sum((x**2).sum() for x in (*layer, *units, cross.cross_cov, cross.cov))
        return rest + total("relu", mean, std, corr, *weights, check=False, **options)

    arrays = arrays_for(rng, 5, lead=(2, 1))
    found = gradient_of(place, function, 7)(*map(place.put, arrays))
    assert_differences(place, rng, function, arrays, found)


def test_a_second_derivative_comes_from_the_core(torch, rng):
    model = truth.network(rng, 2, 3, 1)
    mean = rng.normal(size=(2, 2))

    def slope(points):
        x = torch.put(points).requires_grad_()
        value = rg.propagate(model, x, std=0.5).var.sum()
        return x, torch.module.autograd.grad(value, x, create_graph=True)[0].sum()

    x, first = slope(mean)
    (second,) = torch.module.autograd.grad(first, x)
    assert_differences(torch, rng, lambda x: slope(x)[1].item(), [mean], [second])


@pytest.mark.parametrize("p", [7, 40])
def test_both_passes_can_be_captured(torch, rng, p):
    cuda = torch.module.cuda
    arrays = arrays_for(rng, p)
    given = [torch.put(x).requires_grad_() for x in arrays]
    seeds = torch.put(np.ones((4, 2))), torch.put(np.ones((4, 2, 2)))

    def moments(mean, std, corr, *weights):
        return rg.propagate(rg.MLP([weights[:2], weights[2:]]), mean, std=std, check=False)

    def gradient():
        return torch.module.autograd.grad(moments(*given), [given[0], given[1], *given[3:]], seeds)

    gradient()
    with cuda.graph(graph := cuda.CUDAGraph()):
        found = gradient()
    given[0].detach().copy_(torch.put(2 * arrays[0]))
    graph.replay()
    for x, expected in zip(found, gradient(), strict=True):
        assert_array_equal(torch.get(x), torch.get(expected))


def test_jax_under_vmap(jax, rng):
    mean, std, corr, *weights = arrays_for(rng, 5, lead=(2, 4))
    vmap = jax.module.vmap
    grad = jax.module.grad

    def loss(mean, a):
        return total("relu", mean, std, corr, a, *weights[1:], check=False, kernel="fused")

    def assert_stacked(found, expected):
        for x, wanted in zip(found, zip(*expected, strict=True), strict=True):
            assert_allclose(x, np.stack(wanted), rtol=1e-12, atol=1e-13)

    a = weights[0]
    gradient = grad(loss, (0, 1))
    each = [gradient(x, a) for x in mean]
    assert_stacked(vmap(gradient, (0, None))(mean, a), each)
    assert_stacked(
        vmap(gradient, (None, 0))(mean[0], np.stack([a, -a])), [each[0], gradient(mean[0], -a)]
    )
    assert_allclose(
        grad(lambda a: vmap(loss, (0, None))(mean, a).sum())(a), each[0][1] + each[1][1]
    )
    model = rg.MLP([weights[:2], weights[2:]])
    jacobian = jax.module.jacrev(lambda x: rg.propagate(model, x, std=0.5, kernel="fused").mean)
    assert_allclose(jacobian(mean[0, 0]).T, rg.budget(model, mean[0, 0], std=0.5).sensitivity)


def test_a_loaded_model_in_float32_with_the_checks_on(place, rng):
    """Its weights are on the host and in float64. The second model needs float64 for its point."""
    libraries.need("onnx")
    model = rg.load(libraries.shared("networks/addmo_skl2onnx_8_100_1.onnx"))
    cancelling = rg.MLP([([[1, 1]], [1e-4, -1e-4]), ([5000, -5000], 0)], "tanh")
    for network, mean in ((model, rng.uniform(1, 30, (3, 8))), (cancelling, np.array([[0.5]]))):

        def function(mean, std, network=network):
            return rg.propagate(network, mean, std=std).std.sum()

        if network is cancelling and place.module.__name__ == "jax":  # It cannot look under grad.
            continue
        arrays = [x.astype(np.float32) for x in (mean, 0.25 * mean)]
        found = gradient_of(place, function, 2)(*map(place.put, arrays))
        assert_differences(place, rng, function, arrays, found, 1e-3)
