"""The CUDA driver and its adapter: compiled by NVRTC, and run under host emulation.

The accuracy contract and the corner cases reach them through the fixtures in conftest.py.
"""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulation
import libraries
import rectigauss as rg
import truth
from emulation import cupy, state
from rectigauss._engines import cuda_driver
from rectigauss._libraries.cupy import CupyLibrary


def nvrtc_compile(ctype, architecture):
    """The PTX, and the registers and spilled bytes of each kernel."""
    nvrtc = libraries.need("cupy").cuda.nvrtc
    program = nvrtc.createProgram(cuda_driver.source(), "driver.cu", [], [])
    try:
        for name in cuda_driver.kernel_names(ctype):
            nvrtc.addNameExpression(program, name)
        options = [
            *cuda_driver.OPTIONS,
            f"-arch=sm_{architecture}",
            "-ftz=true",
            "--ptxas-options=-v",
        ]
        nvrtc.compileProgram(program, options)
        log, usage = nvrtc.getProgramLog(program), {}
        for name in cuda_driver.kernel_names(ctype):
            report = log.split(f"Function properties for {nvrtc.getLoweredName(program, name)}")[1]
            spilled = re.search(
                r"(\d+) bytes spill stores, (\d+) bytes spill loads", report
            ).groups()
            usage[name] = int(re.search(r"Used (\d+) registers", report)[1]), sum(map(int, spilled))
        return nvrtc.getPTX(program).decode(), usage
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.nvrtc
@pytest.mark.parametrize("architecture", [75, 80, 90])
@pytest.mark.parametrize("ctype", ["float", "double"])
@pytest.mark.slow
def test_every_kernel_compiles_without_a_spill(ctype, architecture):
    ptx, usage = nvrtc_compile(ctype, architecture)
    print({name: registers for name, (registers, _) in usage.items()})
    assert [spilled for _, spilled in usage.values()] == [0] * len(cuda_driver.kernel_names(ctype))
    double_instructions = re.findall(r"^\t.*\.f64", ptx, re.M)
    assert bool(double_instructions) == (ctype == "double")


@pytest.fixture
def emulated(monkeypatch):
    library = libraries.make("emulated-fused", monkeypatch)
    library.owens_t(np.ones(1), 1)  # the first use, which compares with the core
    monkeypatch.setattr(state, "reads", 0)
    monkeypatch.setattr(state, "launches", [])
    return library


@pytest.fixture
def fresh(monkeypatch):
    return libraries.emulate(monkeypatch, CupyLibrary(cupy, emulation.xp))


@pytest.mark.parametrize("kernel", ["fused", "portable"])
@pytest.mark.parametrize("check", [True, False])
def test_emulated_checks_cost_one_synchronisation(emulated, rng, monkeypatch, check, kernel):
    monkeypatch.setattr(state, "free", 2**16)  # several blocks
    model = truth.network(rng, 3, 9, 2)
    arrays = rng.normal(size=(20, 3)), rng.uniform(size=(20, 3)), np.stack([np.eye(3)] * 20)
    mean, std, corr = map(cupy.asarray, arrays)
    out = rg.propagate(model, mean, std=std, corr=corr, check=check, kernel=kernel)
    assert state.reads == check
    assert sum("contraction" in name for name, *_ in state.launches) == 4 * (kernel == "fused")
    hidden = rg.relu_moments(mean, corr, check=check, kernel=kernel)
    rg.bvn_cdf(mean, std, 0.5, kernel=kernel)
    assert state.reads == 2 * check
    assert_allclose(out.cov.host, rg.propagate(model, arrays[0], std=arrays[1]).cov, rtol=1e-12)
    assert_allclose(hidden.cov.host, rg.relu_moments(arrays[0], np.eye(3)).cov, rtol=1e-12)


@pytest.mark.parametrize(("activation", "waits"), [("gelu", False), ("tanh", True)])
def test_emulated_mixtures_of_many_nodes_wait_to_end_their_series(emulated, rng, activation, waits):
    model, mean = truth.network(rng, 3, 4, 2, activation=activation), rng.normal(size=(2, 3))
    out = rg.propagate(model, cupy.asarray(mean), std=0.3, check=False)
    assert bool(state.reads) == waits
    assert_allclose(out.cov.host, rg.propagate(model, mean, std=0.3).cov, atol=1e-14)


def test_emulated_blocks_stride_over_a_short_grid(emulated, rng, monkeypatch):
    model, mean, cov = (
        truth.network(rng, 35, 50, 5),
        rng.normal(size=(5, 35)),
        truth.covariances(rng, 35, rank=9),
    )

    def results():
        return (
            *emulated.propagate(model, mean, cov),
            *emulated.relu_moments(mean, cov),
            emulated.owens_t(mean, 2),
        )

    expected = results()
    monkeypatch.setattr(cuda_driver, "_MOST_BLOCKS", 2)
    for found, wanted in zip(results(), expected, strict=True):
        assert_array_equal(found, wanted)


def test_emulated_strided_arrays_on_a_second_device(emulated, rng):
    mu, sigma = rng.normal(size=(4, 10)), truth.covariances(rng, 10)
    with emulation.Device(1):
        arrays = cupy.asarray(mu)[::-1, ::2], cupy.asarray(sigma)[::2, ::2]
    out = rg.relu_moments(*arrays)
    assert (
        {out.cov.device.id, out.std.device.id} == {device for *_, device in state.launches} == {1}
    )
    assert_allclose(out.cov.host, rg.relu_moments(mu[::-1, ::2], sigma[::2, ::2]).cov, atol=1e-14)
    with pytest.raises(ValueError, match="mixed devices"):
        rg.relu_moments(arrays[0], cupy.asarray(np.eye(5)))


@pytest.mark.parametrize("kernel", ["fused", "portable"])
def test_emulated_tf32_changes_no_bit(emulated, rng, monkeypatch, kernel):
    model = truth.network(rng, 3, 4, 9, 2, activation=["identity", "relu"])
    mean = cupy.asarray(rng.normal(size=(3, 3)).astype("float32"))

    def results():
        out = rg.propagate(model, mean, std=0.5, kernel=kernel)
        return [x.host for x in (*out, model(mean), mean @ mean)]

    *expected, exact = results()
    monkeypatch.setenv("CUPY_TF32", "1")
    *found, lowered = results()
    assert (lowered != exact).any()
    for x, wanted in zip(found, expected, strict=True):
        assert_array_equal(x, wanted)


def assert_falls_back(message):
    x = cupy.asarray(np.ones(1))
    with pytest.warns(RuntimeWarning, match=message + ".*using the portable core"):
        assert_allclose(rg.owens_t(0, x).host, 0.125)
    assert_allclose(rg.owens_t(0, x).host, 0.125)  # with no second warning
    with pytest.raises(RuntimeError, match=message):
        rg.owens_t(0, x, kernel="fused")


def test_emulated_kernel_that_differs_from_the_core(fresh, monkeypatch):
    source, step = cuda_driver.source(), "total += twice * (moment - next);"
    assert step in source
    monkeypatch.setattr(
        cuda_driver, "source", lambda: source.replace(step, step.replace(";", " * T(1.000001);"))
    )
    assert_falls_back("differs from the portable core")


def test_emulated_kernel_that_does_not_compile(fresh, monkeypatch):
    monkeypatch.setattr(cuda_driver, "source", lambda: "#error no")
    assert_falls_back("failed to compile")


@pytest.mark.gpu
def test_the_callers_stream_on_a_real_device(rng):
    real = libraries.need_gpu()
    mu, sigma = rng.normal(size=(64, 100)), truth.covariances(rng, 100)
    with real.cuda.Stream(non_blocking=True) as stream:
        out = rg.relu_moments(real.asarray(mu), real.asarray(sigma), kernel="fused", check=False)
        stream.synchronize()
    assert_allclose(out.cov.get(), rg.relu_moments(mu, sigma).cov, atol=1e-13)
