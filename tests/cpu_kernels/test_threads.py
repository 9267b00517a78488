"""The threads of the fused CPU kernel."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth
from libraries import CPU_KERNELS, make, need_fused
from rectigauss._engines import cpu

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.fixture(autouse=True)
def _fused():
    need_fused()


def everything(n=40, p=70, dtype=float):
    rng = np.random.default_rng(0)
    model = truth.network(rng, 24, p, 33)
    mean = rng.normal(size=(n, 24)).astype(dtype)
    cov = truth.covariances(rng, n, 24, rank=6).astype(dtype)
    a = model.layers[0][0].astype(dtype)
    return [
        *rg.propagate(model, mean, cov),
        *rg.propagate(model, mean, cov[0] / 100),
        *rg.propagate(truth.network(rng, 24, p, 1), mean, std=1.0),
        *rg.budget(model, mean, std=0.5),
        *rg.relu_moments(mean @ a, a.T @ cov @ a),
        *rg.propagate(rg.MLP(model.layers, "tanh"), mean, cov),
        *rg.propagate(truth.network(rng, 24, p, 1, activation="silu"), mean, std=0.3),
        *rg.activation_moments(mean @ a, 100 * a.T @ cov @ a, "gelu"),
        rg.joint(model, mean[:8], cov[0], shared=0.5).cov,
        rg.sobol_indices(
            truth.network(rng, 2, p, 3, activation="tanh"), mean[:, :2], std=1
        ).total_order,
        rg.bvn_cdf(mean[0, :, None], np.linspace(-3, 3, 999, dtype=dtype), 0.3),
    ]


@pytest.mark.parametrize("size", [(40, 70), (1, 700), (5, 450)], ids=str)
def test_results_are_bit_identical_for_any_thread_count(monkeypatch, dtype, size):
    monkeypatch.setattr(cpu, "thread_count", lambda: 1)
    expected = everything(*size, dtype)
    for threads in (2, 3, 16):
        monkeypatch.setattr(cpu, "thread_count", lambda threads=threads: threads)
        for found, wanted in zip(everything(*size, dtype), expected, strict=True):
            assert_array_equal(found, wanted)


def test_a_shared_sigma_too_large_to_store(rng):
    model = truth.network(rng, 3, 2950, 1)
    mean = 30 * rng.normal(size=(2, 3))
    out = rg.propagate(model, mean, std=1.0)
    assert_array_equal(out.cov, rg.propagate(model, mean, std=np.ones((2, 3))).cov)
    assert_allclose(out.var, rg.monte_carlo(model, mean, std=1.0, draws=4000).var, rtol=0.12)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_affinity_and_omp_num_threads(monkeypatch):
    allowed = os.sched_getaffinity(0)
    for value, expected in [("1", 1), ("1,4", 1), ("999", len(allowed)), ("x", len(allowed))]:
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        assert cpu.thread_count() == expected
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert cpu.thread_count() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@POSIX
def test_an_unknown_instruction_set(monkeypatch):
    monkeypatch.setenv("RECTIGAUSS_ISA", "mmx")
    with pytest.raises(ValueError, match="'mmx'; this processor has .*simd128"):
        rg.owens_t(0, 1)


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: everything()[1], range(8)))
    assert_array_equal(results, [everything()[1]] * 8)


def test_the_gil_is_released():
    # A Python thread can see the result half written only if the kernel has let go of the GIL.
    engine = need_fused()
    mu = np.zeros((1, 1500))
    sigma = np.eye(1500)[None] + 2.0
    results = np.zeros((1, 1500)), np.zeros((1, 1500, 1500)), np.zeros(1, bool)
    seen = set()
    finished = threading.Event()
    cov = results[1]

    def watch():
        while not finished.wait(1e-4):
            seen.add((cov[0, 0, -1] != 0, cov[0, 0, 0] != 0))

    helper = threading.Thread(target=watch)
    helper.start()
    for _ in range(50):
        arguments = np.array([[0.0, 0, 0, 1]]), mu, sigma, (1.0, 1.0, 0.0), *results
        engine.launch("moments", mu.dtype, arguments)
        if (True, False) in seen:  # the last panel was written, and the first not yet
            break
        cov[0, 0, 0] = cov[0, 0, -1] = 0
    finished.set()
    helper.join()
    assert (True, False) in seen


def _forked():
    return everything()[1]


@pytest.mark.filterwarnings("ignore:.*fork")
@POSIX
def test_a_forked_child():
    expected = _forked()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(_forked).get(120), expected)


_ENDLESS = "estimate(rg.MLP(model.layers, 'selu'), {}, std=1, tolerance=1e-12, max_draws=2**34)"


@pytest.mark.parametrize(
    ("call", "n", "p"),
    [
        ("propagate(model, {}, std=1)", 10**6, 1000),
        ("propagate(model, {}, std=1)", 1, 400_000),
        ("joint(model, {}, shared=1)", 2, 400_000),
        (_ENDLESS, 1, 1000),
        (_ENDLESS, 1000, 10),
    ],
)
@POSIX
def test_ctrl_c_stops_a_call_that_would_take_many_minutes(call, n, p):
    code = f"""
import numpy as np, rectigauss as rg, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
model = rg.MLP([(rng.normal(size=(2, {p})), np.zeros({p})), (np.ones({p}), 0)])
threading.Timer(0.5, print, ["running"], dict(flush=True)).start()
try:
    rg.{call.format(f"np.zeros(({n}, 2))")}
except KeyboardInterrupt:
    print(rg.owens_t(0, 1))
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert float(child.communicate(timeout=60)[0]) == pytest.approx(0.125)
        finally:
            child.kill()


@pytest.mark.parametrize("name", ["relu", "relu6", "tanh"])
@pytest.mark.parametrize("kernel", CPU_KERNELS)
def test_a_point_of_a_small_network_owes_nothing_to_its_neighbours(
    monkeypatch, rng, dtype, kernel, name
):
    library = make(kernel, monkeypatch)
    model = truth.network(rng, 3, 13, 2, activation=name)
    mean = rng.normal(size=(300, 3)).astype(dtype)
    cov = (truth.covariances(rng, 300, 3) * 10 ** rng.uniform(-3, 1, (300, 1, 1))).astype(dtype)
    mean[7] = np.nan
    cov[9] = 0
    whole = library.propagate(model, mean, cov)
    order = rng.permutation(300)[:203]
    assert_array_equal(library.propagate(model, mean[order], cov[order]).cov, whole.cov[order])
    assert_array_equal(library.propagate(model, mean[0], cov[0]).cov, whole.cov[0])


def test_the_core_gives_the_same_bits_on_one_thread(monkeypatch, rng):
    model = truth.network(rng, 2, 12, 1)
    mean = rng.normal(size=(6000, 2))
    found = []
    for threads in (1, 2):
        monkeypatch.setattr(cpu, "thread_count", lambda threads=threads: threads)
        found.append(rg.propagate(model, mean, std=0.3, kernel="portable").cov)
    assert_array_equal(*found)
    assert_allclose(found[0], rg.propagate(model, mean, std=0.3).cov, rtol=1e-8)
