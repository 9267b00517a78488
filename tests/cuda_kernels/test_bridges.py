"""PyTorch and JAX on the CUDA kernels: on a real device, or with stand-ins on the simulator."""

import collections
import functools
import itertools
import re
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth
from rectigauss import _cli
from rectigauss._cli import info
from rectigauss._engines.cuda import scratch
from rectigauss._libraries import bridge, trials
from rectigauss._libraries import cupy as adapter

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*LeafSpec"),
]


@pytest.fixture
def fresh(place, monkeypatch, unsaid):
    """The bridge as it is before its first use."""
    monkeypatch.setattr(place.bridge, "_TRIALS", trials.Trials())
    bridge.borrowed_cupy.cache_clear()
    yield
    bridge.borrowed_cupy.cache_clear()


def launches(events):
    return [event for event in events if event.kind in ("launch", "product")]


def everything(models, mean, std, corr, **options):
    single, deep, affine = models
    return (
        *rg.propagate(single, mean, std=std, corr=corr, **options),
        *rg.propagate(single, mean[:, None], std=std[:2], **options),
        *rg.budget(single, mean, corr, **options),
        *rg.propagate(deep, mean, std=0.2, approximate=True, **options),
        *rg.propagate(affine, mean, std=std, **options),
        *rg.relu_moments(mean, corr, **options),
        *rg.unit_moments(mean, std, single.activation[0], **options),
        rg.propagate(single, mean, std=std, cross=True, **options).cross_cov,
        rg.bvn_cdf(mean, std, 0.5, **options),
        rg.owens_t(mean.T, 2, **options),
    )


def problem(rng, activation="relu", p=40, dtype=float):
    shapes = (3, p, 2), (3, 2, 2, 2, 2), (3, 2)
    models = [truth.network(rng, *shape, activation=activation) for shape in shapes]
    corr = rg.Moments(None, truth.covariances(rng, 4, 3)).corr
    return models, [x.astype(dtype) for x in (rng.normal(size=(4, 3)), rng.random((4, 3)), corr)]


def assert_close(place, found, expected):
    for x, wanted in zip(map(place.get, found), expected, strict=True):
        assert x.dtype == wanted.dtype
        assert_allclose(x, wanted, atol=1e-12 if x.dtype == float else 1e-5, rtol=0)


@pytest.mark.parametrize(("activation", "p"), [("relu", 40), ("gelu", 5)])
@pytest.mark.parametrize("compiled", [False, True])
def test_every_fused_call(place, rng, dtype, activation, p, compiled):
    models, arrays = problem(rng, activation, p, dtype)
    function = functools.partial(everything, models, kernel="fused")
    found = (place.compiled(function) if compiled else function)(*map(place.put, arrays))
    assert_close(place, found, everything(models, *arrays))


@pytest.mark.parametrize("compiled", [False, True])
def test_all_work_is_on_the_librarys_stream_and_in_its_memory(device, place, rng, dtype, compiled):
    models, arrays = problem(rng, dtype=dtype)
    function = functools.partial(everything, models)
    arrays = [*map(place.put, arrays)]
    function = place.compiled(function) if compiled else function
    [*map(place.get, function(*arrays))]
    with device.recording() as events:
        [*map(place.get, function(*arrays))]
    assert {event.stream for event in launches(events)} == {place.stream}
    assert not [event for event in events if event.kind == "allocation"]


@pytest.mark.parametrize("p", [7, 70])
@pytest.mark.parametrize("form", ["cov", "std", "corr"])
def test_the_counts_are_those_of_cupy(device, cupy, place, rng, p, form):
    (model, *_), (mean, std, corr) = problem(rng, p=p)
    given = dict(cov=dict(cov=corr), std=dict(std=std), corr=dict(std=std, corr=corr))[form]
    counts = []
    for put, get in ((cupy.asarray, cupy.asnumpy), (place.put, place.get)) * 2:
        arguments = {name: put(x) for name, x in dict(mean=mean, **given).items()}
        with device.recording() as events:
            out = rg.propagate(model, **arguments)
            waits = sum(event.kind == "wait" for event in events)
            get(out.cov)
        counts.append((len(launches(events)), waits))
    # JAX does its own waiting, which the stand-in does not see.
    assert counts[3] == (counts[2][0], place.module.__name__ == "torch")


def test_an_invalid_point(place, rng):
    (model, *_), (mean, std, corr) = problem(rng)
    corr[2, 0, 1] = corr[2, 1, 0] = 1.5
    corr[0, 1, :] = corr[0, :, 1] = np.nan  # of an input that is exact
    std[0, 1] = 0
    arrays = [*map(place.put, (mean, std, corr))]

    def function(mean, std, corr):
        return rg.propagate(model, mean, std=std, corr=corr, kernel="fused").std

    with pytest.raises(ValueError, match="corr .*at point 2"):
        function(*arrays)
    assert np.isnan(place.get(place.compiled(function)(*arrays))[:, 0]).tolist() == [0, 0, 1, 0]


def test_a_point_that_float32_cannot_give(place):
    model = rg.MLP([([[1, 1]], [1e-4, -1e-4]), ([5000, -5000], 0)], "tanh")
    mean = np.array([[0.5], [1]], "float32")
    found = rg.propagate(model, place.put(mean), std=0.25, kernel="fused").std
    assert_allclose(place.get(found), rg.propagate(model, mean.astype(float), std=0.25).std, 1e-5)


def test_a_compiler_keeps_the_digits_of_float64_weights(place):
    """The first layer holds a folded scaler, whose terms cancel. Its weights are traced."""
    layers = [(np.full((1, 2), 100.0), np.full(2, -155000.004)), (np.ones(2), np.zeros(1))]
    mean = 1550 + np.linspace(-0.02, 0.02, 9, dtype="float32")[:, None]

    def results(layers, mean):
        model = rg.MLP(layers, "tanh")
        return rg.propagate(model, mean, std=2.0**-9).mean, model(mean)

    found = place.compiled(results)([[*map(place.put, x)] for x in layers], place.put(mean))
    assert_close(place, found, [x.astype("float32") for x in results(layers, mean.astype(float))])


def test_what_the_kernels_do_not_take_goes_to_the_core(place, rng):
    model = truth.network(rng, 2, 3, 1, activation="heaviside")
    mean = rng.normal(size=(2, 2))
    assert_close(
        place, rg.propagate(model, place.put(mean), std=1), rg.propagate(model, mean, std=1)
    )
    with pytest.raises(ValueError, match="do not take Heaviside"):
        rg.propagate(model, place.put(mean), std=1, kernel="fused")


# The first use


def assert_on_the_core(place, reason):
    x = place.put(np.ones(1))
    with pytest.warns(RuntimeWarning, match=f"(?s){reason}.*using the portable core") as caught:
        assert_allclose(place.get(rg.owens_t(0, x)), 0.125)
    assert [warning.filename for warning in caught] == [__file__]
    rg.owens_t(place.put(np.ones(2, "float32")), 1)  # with no second warning
    with pytest.raises(ValueError, match=reason):
        rg.owens_t(0, x, kernel="fused")


def test_without_cupy(place, fresh, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_on_the_core(place, "pip install cupy-cuda13x .* or cupy-cuda12x")


def test_the_core_by_choice_needs_no_warning(place, fresh, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_allclose(place.get(rg.owens_t(0, place.put(np.ones(1)), kernel="portable")), 0.125)


@pytest.mark.parametrize("fault", ["old", "driver", "stream"])
def test_with_a_cupy_that_is_broken(place, fresh, cupy, monkeypatch, fault):
    def fail(*_):
        raise OSError("libnvrtc is missing")

    monkeypatch.setattr(bridge, "cupy_library", adapter.cupy_library.__wrapped__)
    if fault == "old":
        monkeypatch.setattr(cupy, "__version__", "13.6.0")
    else:
        monkeypatch.setattr(
            *{"driver": (cupy.cuda, "Device"), "stream": (bridge, "_Stream")}[fault], fail
        )
    assert_on_the_core(place, "needs CuPy 14" if fault == "old" else "libnvrtc is missing")


def test_the_trial_goes_through_the_bridge(place, fresh, monkeypatch):
    view = bridge.Loan.view
    turns = itertools.cycle([True, False])

    def backwards(*arguments):
        x = view(*arguments)
        return x[::-1] if x.shape == (70,) and next(turns) else x

    monkeypatch.setattr(bridge.Loan, "view", backwards)
    assert_on_the_core(place, "differs from the portable core")


def test_info_says_what_each_library_would_use(place, fresh, cupy, monkeypatch, capsys):
    name = place.module.__name__
    own = info._cuda_array
    monkeypatch.setattr(
        info, "_cuda_array", lambda x: place.put(np.ones(1)) if x == name else own(x)
    )

    def said(module):
        assert _cli.main(["info"]) == 0
        return re.search(rf"  {module}: .*?on CUDA: (.*?)\n", capsys.readouterr().out, re.S)[1]

    assert said(name) == said("cupy") == "fused"
    monkeypatch.setitem(sys.modules, "cupy", None)
    bridge.borrowed_cupy.cache_clear()
    assert said(name).startswith("portable, since CuPy is not installed: pip install")


# PyTorch


def test_tensors_are_read_and_written_in_place(device, torch, rng):
    model = truth.network(rng, 3, 40, 2)
    mean = rng.normal(size=(3, 8))
    turned = rg.MLP([(torch.put(a.T).T, torch.put(c)) for a, c in model.layers])
    x = torch.put(mean).T[1::2]
    std = torch.put(np.array([0.3])).expand(4, 3)
    rg.propagate(turned, x, std=std)
    with device.recording() as events:
        out = rg.propagate(turned, x, std=std, check=False)
    assert {event.kind for event in events} == {"launch"}
    assert all("rg_cuda" in event.name for event in events)
    assert all(device.holds(y.data_ptr()) and y._base is None for y in out)
    assert_close(torch, out, rg.propagate(model, mean.T[1::2], std=0.3))


def test_each_call_takes_the_stream_of_its_time(device, torch, rng):
    models, arrays = problem(rng)
    for _ in range(2):
        torch.stream = device.streams.create(1)
        assert_close(
            torch, everything(models, *map(torch.put, arrays)), everything(models, *arrays)
        )


def test_a_bridge_that_took_another_stream_would_be_seen(device, torch, monkeypatch):
    x = torch.put(np.ones(1))
    rg.owens_t(x, x)
    monkeypatch.setattr(bridge._Stream, "__cuda_stream__", lambda _: (0, 0))
    torch.get(rg.owens_t(torch.put(np.ones(1)), x))
    device.wait()
    faults = device.faults
    device.faults = []
    assert {"no order between streams", "memory freed while another stream uses it"} == {
        fault.partition(" in ")[0] for fault in faults
    }


@pytest.mark.parametrize("compiled", [False, True])
def test_pytorchs_derivatives_of_a_budget_come_from_the_core(torch, rng, compiled):
    model = truth.network(rng, 2, 3, 1)
    mean = rng.normal(size=(2, 2))
    x = torch.put(mean).requires_grad_()
    step = np.array([1e-6, 0])

    def total(x, kernel="auto"):
        return rg.budget(model, x, std=0.5, kernel=kernel).nonlinear.sum()

    (torch.compiled(total) if compiled else total)(x).backward()
    assert_allclose(torch.get(x.grad)[:, 0].sum(), (total(mean + step) - total(mean - step)) / 2e-6)
    with pytest.raises(ValueError, match="no gradients"):
        total(x, "fused")


@pytest.mark.parametrize("place", ["torch"], indirect=True)
@pytest.mark.parametrize("context", ["grad", "jvp", "vmap", "constant", "inference", "autocast"])
def test_a_first_use_inside_a_transform(place, fresh, rng, context):
    module = place.module
    model = truth.network(rng, 2, 3, 1)
    points = rng.normal(size=(2, 2))
    x = place.put(points)
    std = place.put(np.full((1, 2), 0.5))
    expected = rg.propagate(model, points, std=0.5).var.sum()

    def total(x, **options):
        return rg.propagate(model, x, std=std, **options).var.sum()

    def with_constant(scale):
        return scale * total(x)

    found = {
        "grad": lambda: module.func.grad_and_value(total)(x)[1],
        "jvp": lambda: module.func.jvp(total, (x,), (x.clone(),))[0],
        "vmap": lambda: module.func.vmap(total)(x).sum(),
        "constant": lambda: module.func.grad(with_constant)(place.put(np.ones(1))[0]),
        "inference": lambda: module.inference_mode()(total)(x),
        "autocast": lambda: module.autocast(x.device.type)(total)(x),
    }[context]()
    assert_allclose([found.item(), place.get(total(x, kernel="fused"))], expected)


@pytest.mark.parametrize("place", ["torch"], indirect=True)
def test_a_trial_is_outside_the_callers_modes(place, fresh):
    seen = []

    class Spy(place.module.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            seen.append(function)
            return function(*arguments, **options or {})

    x = place.put(np.ones(1))
    counts = []
    for _ in range(2):
        with Spy():
            rg.owens_t(x, x, kernel="fused")
        counts.append(len(seen))
        seen.clear()
    assert counts[0] <= counts[1] + 2  # The first also asks where to try.


def test_a_failure_that_may_pass_is_not_remembered(place, fresh, monkeypatch):
    def fail(*_):
        raise OSError("too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(bridge, "_Stream", fail)
        assert_on_the_core(place, "too many open files")
    assert_allclose(place.get(rg.owens_t(0, place.put(np.ones(1)), kernel="fused")), 0.125)


def test_a_capture_takes_small_numpy_weights_and_refuses_large_ones(torch, rng, dtype):
    small, large = (truth.network(rng, 8, p, 1) for p in (4, 100))
    points = rng.normal(size=(2, 8)).astype(dtype)
    moved = rg.MLP([(torch.put(a), torch.put(c)) for a, c in large.layers], large.activation)
    call = functools.partial(rg.propagate, mean=torch.put(points), std=0.3, check=False)
    call(moved)
    with torch.module.cuda.graph(graph := torch.module.cuda.CUDAGraph()):
        with pytest.raises(RuntimeError, match=r"shape \(8, 100\) is on the host.*rectigauss.MLP"):
            call(large)
        results = [call(small), call(moved)]
    graph.replay()
    for out, model in zip(results, (small, large), strict=True):
        assert_close(torch, out, rg.propagate(model, points, std=0.3))


@pytest.mark.parametrize("place", ["torch"], indirect=True)
def test_capture_before_and_after_the_first_use(device, place, fresh, rng):
    layers = truth.network(rng, 3, 7, 2).layers
    points = rng.normal(size=(2, 4, 3))
    model = rg.MLP([[*map(place.put, pair)] for pair in layers])
    mean = place.put(points[0])
    std = place.put(np.full(3, 0.3))
    streams = device.streams
    call = functools.partial(rg.propagate, model, mean, std=std, check=False, kernel="fused")
    streams.begin_capture(place.stream)
    with pytest.raises(ValueError, match="before the capture"):
        call()
    streams.end_capture(place.stream)
    call()
    streams.begin_capture(place.stream)
    out = call()
    graph = streams.end_capture(place.stream)
    mean.numpy()[:] = points[1]
    streams.replay(graph, place.stream)
    assert_close(place, out, rg.propagate(rg.MLP(layers), points[1], std=0.3))


@pytest.mark.parametrize("place", ["torch"], indirect=True)
def test_a_lack_of_memory_at_the_first_use_is_forgotten(place, fresh, monkeypatch):
    def fail(*_):
        raise place.module.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 MiB")

    x = place.put(np.ones(1))
    monkeypatch.setattr(bridge, "cupy_library", adapter.cupy_library.__wrapped__)
    with monkeypatch.context() as patch:
        patch.setattr(place.bridge, "_bytes", fail)
        with pytest.raises(place.module.OutOfMemoryError):
            rg.owens_t(0, x)
    assert_allclose(place.get(rg.owens_t(0, x, kernel="fused")), 0.125)


# JAX


@pytest.mark.parametrize("p", [5, 40])
def test_vmap_over_points_and_models_takes_one_workspace(device, jax, rng, p):
    a = rng.normal(size=(2, 3, p))
    mean = rng.normal(size=(3, 6))

    def one(a, mean):
        return rg.propagate(rg.MLP([(a, -a[0]), (a[1], 0)]), mean, std=0.5, check=False).var

    function = jax.compiled(jax.module.vmap(jax.module.vmap(one, (None, 1)), (0, None)))
    assert_close(jax, [function(a, mean)], [np.array([one(x, mean.T) for x in a])])
    with device.recording() as events:
        function(a, mean).block_until_ready()
    assert collections.Counter(event.kind for event in events)["launch"] <= 2 * 4


def test_with_jit_turned_off(jax, rng):
    model = truth.network(rng, 3, 5, 2)
    mean = rng.normal(size=(4, 3))
    with jax.module.disable_jit():
        found = rg.propagate(model, jax.put(mean), std=0.5, kernel="fused")
    assert_close(jax, found, rg.propagate(model, mean, std=0.5))


def test_shard_map(jax, rng):
    model = truth.network(rng, 3, 5, 2)
    mean = rng.normal(size=(8, 3))
    sharding = jax.module.sharding
    mesh = sharding.Mesh(jax.bridge.devices()[:2], ["points"])
    rows = sharding.PartitionSpec("points")
    function = functools.partial(rg.propagate, model, std=0.5, kernel="fused")
    mapped = jax.module.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows)
    assert_close(jax, jax.compiled(mapped)(mean), rg.propagate(model, mean, std=0.5))


def test_a_program_on_the_second_device(device, cupy, jax, rng):
    model = truth.network(rng, 3, 5, 2)
    mean = rng.normal(size=(4, 3))
    function = jax.compiled(functools.partial(rg.propagate, model, std=0.5))
    jax.get(function(mean).cov)
    with cupy.cuda.Device(1):
        jax.number = 1
        jax.stream = device.streams.create(1)
    with device.recording() as events:
        assert_close(jax, function(mean), rg.propagate(model, mean, std=0.5))
    assert {(event.device, event.stream) for event in launches(events)} == {(1, jax.stream)}


@pytest.fixture
def second_of_two(device, cupy, place, fresh, monkeypatch):
    """JAX sees two GPUs and runs its programs on the second. Yields what the simulator records."""
    both = [types.SimpleNamespace(local_hardware_id=number) for number in (0, 1)]
    monkeypatch.setattr(place.bridge, "devices", lambda: both)
    with cupy.cuda.Device(1):
        place.number = 1
        place.stream = device.streams.create(1)
    with device.recording(instructions=False) as events:
        yield events


@pytest.mark.parametrize("place", ["jax"], indirect=True)
@pytest.mark.parametrize("compiled", [False, True])
def test_the_first_use_touches_only_the_device_of_the_call(place, second_of_two, rng, compiled):
    model = truth.network(rng, 3, 5, 2)
    mean = rng.normal(size=(4, 3))
    function = functools.partial(rg.propagate, model, std=0.5, kernel="fused")
    found = (place.compiled(function) if compiled else function)(place.put(mean))
    assert_close(place, found, rg.propagate(model, mean, std=0.5))
    assert place.bridge._TRIALS.any_passed(1)
    assert not place.bridge._TRIALS.any_passed(0)
    assert {event.device for event in second_of_two if event.kind != "copy"} == {1}


@pytest.mark.parametrize("place", ["jax"], indirect=True)
def test_a_trial_that_fails_inside_a_program(place, second_of_two, monkeypatch):
    monkeypatch.setattr(trials.cuda, "disagreement", lambda *_: "the kernel is wrong")
    x = place.put(np.ones(1))
    with pytest.raises(Exception, match="kernel='fused' was asked for, but the kernel is wrong"):
        place.get(rg.bvn_cdf(x, x, 0, kernel="fused"))
    with pytest.warns(RuntimeWarning, match="the kernel is wrong; using the host"):
        assert_allclose(place.get(rg.owens_t(0, x)), 0.125)
    second_of_two.clear()
    assert_allclose(place.get(rg.owens_t(0, place.put(np.ones(2)))), 0.125)
    assert not second_of_two  # A later program is compiled with the core.


def test_a_batch_beyond_the_scratch_goes_in_rounds(device, jax, rng, monkeypatch):
    model = truth.network(rng, 3, 70, 2, activation="gelu")
    mean = rng.normal(size=(5, 3))
    function = functools.partial(rg.propagate, model, std=0.1, check=False)
    expected = jax.get(function(jax.put(mean)).cov)
    monkeypatch.setattr(scratch, "_MOST_BYTES", 1)
    jax.module.clear_caches()
    with device.recording() as events:
        assert_array_equal(jax.get(function(jax.put(mean)).cov), expected)
    assert len(launches(events)) > 5
    assert not [event for event in events if event.kind == "allocation"]


def test_an_export_and_forward_mode_take_the_core(device, jax, rng):
    model = truth.network(rng, 2, 3, 1)
    mean = rng.normal(size=(2, 2))

    def total(x):
        return rg.propagate(model, x, std=0.5, check=False).var.sum()

    with device.recording() as events:
        exported = jax.module.export.export(jax.compiled(total))(mean)
        assert_allclose(exported.call(mean), total(mean))
    assert not events
    step = np.array([1e-6, 0])
    found = jax.module.jacfwd(total)(mean)
    assert_allclose(found[:, 0].sum(), (total(mean + step) - total(mean - step)) / 2e-6)
