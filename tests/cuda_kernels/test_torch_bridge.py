"""PyTorch on the CUDA kernels: its memory, streams, transforms and captured graphs."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from bridge_cases import assert_close, everything, problem
from rectigauss._libraries import bridge
from rectigauss._libraries import cupy as adapter

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*LeafSpec"),
]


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
def test_a_first_use_inside_a_transform(place, fresh_bridge, rng, context):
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
def test_a_trial_is_outside_the_callers_modes(place, fresh_bridge):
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
def test_capture_before_and_after_the_first_use(device, place, fresh_bridge, rng):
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
def test_a_lack_of_memory_at_the_first_use_is_forgotten(place, fresh_bridge, monkeypatch):
    def fail(*_):
        raise place.module.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 MiB")

    x = place.put(np.ones(1))
    monkeypatch.setattr(bridge, "cupy_library", adapter.cupy_library.__wrapped__)
    with monkeypatch.context() as patch:
        patch.setattr(place.bridge, "_bytes", fail)
        with pytest.raises(place.module.OutOfMemoryError):
            rg.owens_t(0, x)
    assert_allclose(place.get(rg.owens_t(0, x, kernel="fused")), 0.125)
