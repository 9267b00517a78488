"""The CUDA driver and its adapter. Tests that take `device` need the simulator's record.

The accuracy contract and the corner cases reach them through the fixtures in conftest.py.
"""

import collections
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import libraries
import rectigauss as rg
import truth
from rectigauss._engines.cuda import module, schedules, workspace
from rectigauss._libraries import library_of

pytestmark = pytest.mark.gpu


@pytest.fixture
def fused(cupy, monkeypatch):
    """After the first use of the kernels for a network, in each dtype."""
    library = libraries.make("cupy-fused", monkeypatch)
    for dtype, activation in itertools.product(("float64", "float32"), ("relu", "tanh")):
        library.propagate(rg.MLP([([[1]], [0]), ([1], 0)], activation), np.ones(1, dtype), std=1)
    return library


def tally(events):
    return collections.Counter(event.kind for event in events)


def forms(rng, n, m):
    std = rng.uniform(0.1, 1, (n, m))
    cov = truth.covariances(rng, n, m)
    corr = rg.Moments(None, cov).corr
    return [
        dict(cov=cov),
        dict(cov=cov[0]),
        dict(std=0.3),
        dict(std=std),
        dict(std=std, corr=corr),
        dict(std=std, corr=corr[0]),
        dict(std=std[0], corr=corr[0]),
        dict(std=0.3, corr=corr),
    ]


# What a call asks of the device


@pytest.mark.parametrize("function", [rg.propagate, rg.budget])
@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize("p", [7, 70])
def test_six_launches_and_one_wait(device, fused, cupy, rng, function, activation, p):
    model = truth.network(rng, 6, p, 2, activation=activation)
    mean = rng.normal(size=(3, 6))
    for form in forms(rng, 3, 6):
        given = {k: x if np.isscalar(x) else cupy.asarray(x) for k, x in form.items()}
        for check in (True, False):
            with device.recording() as events:
                out = function(model, cupy.asarray(mean), **given, check=check)
            count = tally(events)
            assert 1 <= count["launch"] + count["product"] <= 6
            assert count["wait"] == check
        for found, expected in zip(out, function(model, mean, **form), strict=True):
            assert_allclose(found.get(), expected, rtol=1e-11, atol=1e-13)


def test_sound_points_in_float32_cost_no_more_launches_or_waits(device, fused, cupy, rng):
    model = truth.network(rng, 6, 70, 2)
    mean = rng.normal(size=(3, 6))
    counts = []
    for dtype in ("float64", "float32"):
        with device.recording() as events:
            rg.propagate(model, cupy.asarray(mean.astype(dtype)), std=0.3)
        counts.append([tally(events)[kind] for kind in ("launch", "wait")])
    assert counts[0] == counts[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "points", "limit"),
    [("paper", 1200, 500), ("lowrank", 8, 400), ("wide", 4, 96 + 60), ("precise", 128, 5)],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_fp64_slots_a_pair(device, fused, monkeypatch, name, points, limit, seed):
    monkeypatch.syspath_prepend(libraries.ROOT / "benchmarks")
    layers, mean, cov = libraries.need("baseline").workload(name, seed)
    arguments = rg.MLP(layers), mean[:points], cov[:points] if cov.ndim > 2 else cov
    with device.recording() as events:
        out = fused.propagate(*arguments)
    p = len(layers[0][1])
    assert sum(event.counts.fp64_slots for event in events) <= limit * points * p * (p - 1) / 2
    assert_allclose(out.cov, rg.propagate(*arguments).cov, rtol=1e-11)


def test_one_wide_point_fills_the_device(device, fused, rng):
    model = truth.network(rng, 2, 800, 1)
    mean = rng.normal(size=2)
    with device.recording() as events:
        out = fused.propagate(model, mean, std=1.0)
    assert max(events, key=lambda event: event.counts.slots).blocks >= 2 * 108
    assert_allclose(out.cov, rg.propagate(model, mean, std=1.0).cov, rtol=1e-12)


@pytest.mark.parametrize("kernel", ["fused", "portable"])
@pytest.mark.parametrize("check", [True, False])
def test_only_the_checks_wait(device, fused, cupy, rng, monkeypatch, check, kernel):
    monkeypatch.setattr(workspace, "_MOST_BYTES", 2**16)  # several blocks
    model = truth.network(rng, 3, 9, 2)
    arrays = rng.normal(size=(20, 3)), rng.uniform(size=(20, 3)), np.stack([np.eye(3)] * 20)
    mean, std, corr = map(cupy.asarray, arrays)
    rg.bvn_cdf(rg.relu_moments(mean, corr).mean, std, 0.5)  # The first use waits too.
    with device.recording() as events:
        out = rg.propagate(model, mean, std=std, corr=corr, check=check, kernel=kernel)
        assert tally(events)["wait"] == check
        hidden = rg.relu_moments(mean, corr, check=check, kernel=kernel)
        rg.bvn_cdf(mean, std, 0.5, kernel=kernel)
        assert tally(events)["wait"] == 2 * check
    assert_allclose(out.cov.get(), rg.propagate(model, arrays[0], std=arrays[1]).cov, rtol=1e-12)
    assert_allclose(hidden.cov.get(), rg.relu_moments(arrays[0], np.eye(3)).cov, rtol=1e-12)


@pytest.mark.parametrize(("activation", "waits"), [("gelu", False), ("tanh", True)])
def test_the_core_waits_to_end_the_series_of_many_nodes(device, cupy, rng, activation, waits):
    model = truth.network(rng, 3, 4, 2, activation=activation)
    mean = rng.normal(size=(2, 3))
    with device.recording() as events:
        out = rg.propagate(model, cupy.asarray(mean), std=0.3, check=False, kernel="portable")
    assert bool(tally(events)["wait"]) == waits
    assert_allclose(out.cov.get(), rg.propagate(model, mean, std=0.3).cov, atol=1e-14)


# The same bits however the work is split


def everything(library, rng, p, activation, n=5):
    model = truth.network(rng, 9, p, 3, activation=activation)
    mean = rng.normal(size=(n, 9))
    cov = truth.covariances(rng, n, 9, rank=2)
    (a, c), _ = model.layers
    return lambda points=slice(None): (
        *library.propagate(model, mean[points], cov[points]),
        *library.budget(model, mean[points], cov[0]),
        *library.activation_moments((mean @ a + c)[points], (a.T @ cov @ a)[points], activation),
        library.owens_t(mean[points], 2),
    )


def assert_same_bits(found, expected):
    for x, wanted in zip(found, expected, strict=True):
        assert_array_equal(x, wanted)


@pytest.mark.parametrize(("p", "activation"), [(19, "relu6"), (70, "relu"), (40, "gelu")])
def test_grid_memory_and_neighbours_change_no_bit(fused, rng, monkeypatch, p, activation):
    results = everything(fused, rng, p, activation, n=9)
    expected = results()
    assert_same_bits(results(slice(3, 4)), (x[3:4] for x in expected))
    changes = (
        (module, "_MOST_BLOCKS", 2),
        (workspace, "_MOST_BYTES", 1),
        (schedules, "resident_blocks", lambda _: 1),  # A block then takes many points at once.
    )
    for place, name, value in changes:
        with monkeypatch.context() as patch:
            patch.setattr(place, name, value)
            assert_same_bits(results(), expected)


@pytest.mark.parametrize(("p", "activation"), [(12, "relu"), (70, "relu6"), (35, "gelu")])
def test_the_order_of_threads_changes_no_bit(device, fused, rng, monkeypatch, p, activation):
    results = everything(fused, rng, p, activation)
    expected = results()
    monkeypatch.setattr(device, "reverse", True)
    assert_same_bits(results(), expected)


@pytest.mark.parametrize("p", [1, 2, 3, 31, 32, 33, 63, 65, 257, 550])
@pytest.mark.parametrize("std", [0.02, 1.0])
def test_each_edge_of_a_tile_and_of_the_live_units(fused, rng, p, std):
    model = truth.network(rng, 3, p, 2, activation="relu6")
    mean = 3 * rng.normal(size=(2, 3))
    for name in ("propagate", "budget"):
        expected = getattr(rg, name)(model, mean, std=std, kernel="portable")
        for found, wanted in zip(getattr(fused, name)(model, mean, std=std), expected, strict=True):
            assert_allclose(found, wanted, atol=1e-13 * abs(wanted).max() + 1e-14 * std**2, rtol=0)


@pytest.mark.parametrize("m", [3, 4, 5, 33, 70, 260])
def test_the_check_finds_the_one_faulty_matrix(fused, rng, m):
    n = 300 if m < 6 else 3
    model = truth.network(rng, m, 2, 1)
    mean = np.zeros(m)
    cov = truth.covariances(rng, n, m, rank=2)
    assert np.isfinite(fused.propagate(model, mean, cov).cov).all()
    cov[-1] = np.eye(m)
    cov[-1, -3:, -3:] = np.where(np.eye(3), 1, -0.51)
    with pytest.raises(ValueError, match=f"at point {n - 1}: the matrix is indefinite"):
        fused.propagate(model, mean, cov)
    cov[-1, 0, 0] = np.nan
    assert np.isnan(fused.propagate(model, mean, cov).cov[:, 0, 0]).tolist()[-2:] == [False, True]
    cov[1, -2, -1] += 0.1 * cov[1, -1, -1]
    with pytest.raises(ValueError, match="at point 1: .* not symmetric"):
        fused.relu_moments(mean, cov)


# Devices, streams, allocators and settings


def test_strided_arrays_on_a_second_device(device, cupy, rng):
    mu = rng.normal(size=(4, 10))
    sigma = truth.covariances(rng, 10)
    with cupy.cuda.Device(1):
        arrays = cupy.asarray(mu)[::-1, ::2], cupy.asarray(sigma)[::2, ::2]
    with device.recording() as events:
        out = rg.relu_moments(*arrays)
    used = {event.device for event in events if event.kind == "launch"}
    assert {out.cov.device.id, out.std.device.id} == used == {1}
    assert_allclose(out.cov.get(), rg.relu_moments(mu[::-1, ::2], sigma[::2, ::2]).cov, atol=1e-14)
    with pytest.raises(ValueError, match="mixed devices"):
        rg.relu_moments(arrays[0], cupy.asarray(np.eye(5)))


@pytest.mark.parametrize("p", [5, 40])
def test_strided_weights_and_inputs(cupy, rng, dtype, p):
    shapes = (4, p), (p,), (p, 3), (3,), (6, 4), (6, 4)
    arrays = [*(rng.normal(size=shape) for shape in shapes), truth.covariances(rng, 6, 4)]
    arrays[-2:] = abs(arrays[-2]), rg.Moments(None, arrays[-1]).corr

    def call(a, c, b, d, mean, std, corr):
        return rg.propagate(rg.MLP([(a, c), (b, d)]), mean, std=std, corr=corr)

    plain = call(*(cupy.asarray(x.astype(dtype)) for x in arrays))
    turned = call(*(cupy.asarray(x.astype(dtype)[::-1].T.copy()).T[::-1] for x in arrays))
    assert_same_bits((x.get() for x in turned), (x.get() for x in plain))
    assert_allclose(plain.cov.get(), call(*arrays).cov, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kernel", ["fused", "portable"])
def test_turned_weights_on_another_device_and_streams_of_their_own(cupy, rng, kernel):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("this needs two GPUs")
    model = truth.network(rng, 3, 5, 2)
    mean = rng.normal(size=(2, 3))
    with cupy.cuda.Stream(non_blocking=True):
        turned = rg.MLP([(cupy.asarray(a.T.copy()).T, cupy.asarray(c)) for a, c in model.layers])
        with cupy.cuda.Device(1), cupy.cuda.Stream(non_blocking=True):
            found = rg.propagate(turned, cupy.asarray(mean), std=0.3, kernel=kernel).cov.get()
        del turned
    assert_allclose(found, rg.propagate(model, mean, std=0.3).cov, rtol=1e-12)


@pytest.mark.parametrize(("activation", "p"), [("relu", 7), (rg.LeakyReLU(0.2), 40), ("tanh", 7)])
@pytest.mark.parametrize("std", [0.3, [0.1, 0.2, 0.3]])
def test_a_warm_call_can_be_captured(fused, cupy, rng, dtype, activation, p, std):
    layers = truth.network(rng, 3, p, 2).layers
    points = rng.normal(size=(2, 4, 3)).astype(dtype)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        model = rg.MLP([[cupy.asarray(x, dtype) for x in pair] for pair in layers], activation)
        mean = cupy.asarray(points[0])
        stream.begin_capture()
        try:
            out = rg.propagate(model, mean, std=std, check=False)
        finally:
            graph = stream.end_capture()
        for x in points:
            mean.set(x)
            graph.launch()
            expected = rg.propagate(rg.MLP(layers, activation), x, std=std)
            assert_allclose(out.cov.get(), expected.cov, atol=1e-6)


def test_a_capture_takes_small_numpy_weights_and_refuses_large_ones(fused, cupy, rng, dtype):
    small, large = (truth.network(rng, 8, p, 1) for p in (4, 100))
    points = rng.normal(size=(2, 8)).astype(dtype)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        mean = cupy.asarray(points)
        # This is the line that the error gives.
        moved = rg.MLP([(cupy.asarray(a), cupy.asarray(c)) for a, c in large.layers], "relu")
        rg.propagate(moved, mean, std=0.3, check=False)
        stream.begin_capture()
        try:
            with pytest.raises(
                RuntimeError, match=r"shape \(8, 100\) is on the host.*rectigauss.MLP"
            ):
                rg.propagate(large, mean, std=0.3, check=False)
            results = [rg.propagate(x, mean, std=0.3, check=False) for x in (small, moved)]
        finally:
            graph = stream.end_capture()
        graph.launch()
        for out, model in zip(results, (small, large), strict=True):
            assert_allclose(out.cov.get(), rg.propagate(model, points, std=0.3).cov, rtol=1e-5)


def test_more_matrices_than_cusolver_takes_at_once(cupy, rng):
    matrices = truth.covariances(rng, 33_000, 2)
    library = library_of(x := cupy.asarray(matrices))
    assert_allclose(library.eigh(x)[0].get(), np.linalg.eigvalsh(matrices), atol=1e-13)
    assert_allclose(library.svd(x)[1].get(), np.linalg.svdvals(matrices), atol=1e-13)


def test_the_callers_stream(cupy, rng):
    mu = rng.normal(size=(4, 100))
    sigma = truth.covariances(rng, 100)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        out = rg.relu_moments(cupy.asarray(mu), cupy.asarray(sigma), kernel="fused", check=False)
        stream.synchronize()
    assert_allclose(out.cov.get(), rg.relu_moments(mu, sigma).cov, atol=1e-13)


def test_every_launch_is_on_the_callers_stream(device, fused, cupy, rng):
    with cupy.cuda.Stream(non_blocking=True) as stream, device.recording() as events:
        everything(fused, rng, 40, "relu")()
    assert {event.stream for event in events if event.kind == "launch"} == {stream.ptr}


@pytest.mark.parametrize("kernel", ["fused", "portable"])
def test_another_allocator_that_holds_all_memory(device, fused, cupy, rng, monkeypatch, kernel):
    model = truth.network(rng, 3, 40, 1)
    mean = cupy.asarray(rng.normal(size=(20, 3)))

    def launches():
        with device.recording() as events:
            rg.propagate(model, mean, std=0.1, kernel=kernel)
        return tally(events)["launch"]

    expected = launches()
    monkeypatch.setattr(device, "free_bytes", 0)
    with cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        assert launches() == expected


def test_the_limit_of_cupys_own_pool_is_kept(fused, cupy, rng):
    model = truth.network(rng, 3, 40, 1)
    mean = rng.normal(size=(60, 3))
    pool = cupy.get_default_memory_pool()
    with cupy.cuda.using_allocator(pool.malloc):
        pool.free_all_blocks()
        pool.set_limit(pool.total_bytes() + 2**18)  # a third of what all the points would take
        try:
            out = fused.propagate(model, mean, std=0.1)
        finally:
            pool.set_limit(0)
    assert_allclose(out.cov, rg.propagate(model, mean, std=0.1).cov, rtol=1e-12)


@pytest.mark.parametrize("kernel", ["fused", "portable"])
def test_tf32_changes_no_bit(device, cupy, rng, kernel):
    linalg = cupy._core._routines_linalg
    model = truth.network(rng, 3, 4, 9, 2, activation=["identity", "relu"])
    mean = cupy.asarray(rng.normal(size=(3, 3)).astype("float32"))

    def results():
        out = rg.propagate(model, mean, std=0.5, kernel=kernel)
        return [x.get() for x in (*out, model(mean), mean @ mean)]

    *expected, exact = results()
    linalg.set_compute_type(np.float32, linalg.COMPUTE_TYPE_TF32)  # as CUPY_TF32=1 does on import
    try:
        *found, lowered = results()
    finally:
        linalg.set_compute_type(np.float32, linalg.COMPUTE_TYPE_DEFAULT)
    assert (lowered != exact).any()
    assert_same_bits(found, expected)
