"""What holds for both PyTorch and JAX on the CUDA kernels, on a real device or the simulator."""

import functools
import itertools
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from bridge_cases import assert_close, everything, launches, problem
from rectigauss import _cli
from rectigauss._cli import info
from rectigauss._libraries import bridge
from rectigauss._libraries import cupy as adapter

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*LeafSpec"),
]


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


def assert_on_the_core(place, reason):
    x = place.put(np.ones(1))
    with pytest.warns(RuntimeWarning, match=f"(?s){reason}.*using the portable core") as caught:
        assert_allclose(place.get(rg.owens_t(0, x)), 0.125)
    assert [warning.filename for warning in caught] == [__file__]
    rg.owens_t(place.put(np.ones(2, "float32")), 1)  # with no second warning
    with pytest.raises(ValueError, match=reason):
        rg.owens_t(0, x, kernel="fused")


def test_without_cupy(place, fresh_bridge, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_on_the_core(place, "pip install cupy-cuda13x .* or cupy-cuda12x")


def test_the_core_by_choice_needs_no_warning(place, fresh_bridge, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_allclose(place.get(rg.owens_t(0, place.put(np.ones(1)), kernel="portable")), 0.125)


@pytest.mark.parametrize("fault", ["old", "driver", "stream"])
def test_with_a_cupy_that_is_broken(place, fresh_bridge, cupy, monkeypatch, fault):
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


def test_the_trial_goes_through_the_bridge(place, fresh_bridge, monkeypatch):
    view = bridge.Loan.view
    turns = itertools.cycle([True, False])

    def backwards(*arguments):
        x = view(*arguments)
        return x[::-1] if x.shape == (70,) and next(turns) else x

    monkeypatch.setattr(bridge.Loan, "view", backwards)
    assert_on_the_core(place, "differs from the portable core")


def test_info_says_what_each_library_would_use(place, fresh_bridge, cupy, monkeypatch, capsys):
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


def test_a_failure_that_may_pass_is_not_remembered(place, fresh_bridge, monkeypatch):
    def fail(*_):
        raise OSError("too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(bridge, "_Stream", fail)
        assert_on_the_core(place, "too many open files")
    assert_allclose(place.get(rg.owens_t(0, place.put(np.ones(1)), kernel="fused")), 0.125)
