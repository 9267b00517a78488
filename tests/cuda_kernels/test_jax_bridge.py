"""JAX on the CUDA kernels: its transforms, several devices, and the limit on scratch memory."""

import collections
import functools
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth
from bridge_cases import assert_close, launches
from rectigauss._engines.cuda import scratch
from rectigauss._libraries import trials

pytestmark = pytest.mark.gpu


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
def second_of_two(device, cupy, place, fresh_bridge, monkeypatch):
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
