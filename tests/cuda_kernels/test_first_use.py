"""The first use of a CUDA kernel through CuPy: what it compiles, tries, remembers and says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from rectigauss._engines import cuda
from rectigauss._engines.cuda import module
from rectigauss._libraries import cupy as adapter

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("fresh")]


@pytest.fixture
def fresh(cupy, monkeypatch, unsaid):
    """CuPy's adapter as it is before its first use."""
    from array_api_compat import cupy as xp

    library = adapter.cupy_library.__wrapped__(xp)
    monkeypatch.setattr(adapter, "cupy_library", lambda xp: library)
    return library


@pytest.fixture
def tried(monkeypatch):
    """The names of the kernels that have had their trial, in order."""
    names = []
    disagreement = cuda.disagreement

    def record(kernel, *rest):
        names.append(kernel)
        return disagreement(kernel, *rest)

    monkeypatch.setattr(cuda, "disagreement", record)
    return names


@pytest.fixture
def compiled(cupy, monkeypatch):
    """The C++ names of the kernels that NVRTC has been asked for."""
    names = []
    raw_module = cupy.RawModule

    def record(**options):
        names.extend(options["name_expressions"])
        return raw_module(**options)

    monkeypatch.setattr(cupy, "RawModule", record)
    return names


def cpp_names(kernels, dtype):
    return [name for kernel in kernels for name in module.cpp_names(kernel, dtype).values()]


def layer(activation):
    return truth.network(np.random.default_rng(0), 2, 3, 1, activation=activation)


CALLS = {
    "relu": (lambda x: rg.propagate(layer("relu"), x, std=0.1), {"validity", "network Kinks"}),
    "tanh": (lambda x: rg.budget(layer("tanh"), x, std=0.1, check=False), {"network Smooth"}),
    "moments": (lambda x: rg.relu_moments(x, [[1, 0], [0, 1]]), {"validity", "moments Kinks"}),
    "gelu": (
        lambda x: rg.activation_moments(x, [[1, 0], [0, 1]], "gelu", check=False),
        {"moments Smooth"},
    ),
    "bvn_cdf": (lambda x: rg.bvn_cdf(x, x, 0.5), {"bvn_cdf"}),
    "owens_t": (lambda x: rg.owens_t(x, x), {"owens_t"}),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_compiles_and_tries_only_what_it_uses(device, cupy, dtype, tried, compiled, name):
    call, kernels = CALLS[name]
    x = cupy.asarray(np.ones((1, 2), dtype))
    with device.recording(instructions=False) as events:
        call(x)
        call(x)
    assert sorted(tried) == sorted(kernels)
    launched = [event.name for event in events if event.kind in ("launch", "product")]
    assert max(map(launched.count, launched)) < 10  # of each stage
    assert all("rg_cuda" in name for name in launched)
    assert compiled == cpp_names(tried, dtype)


@pytest.mark.parametrize("activation", ["relu", "heaviside", "tanh", "softplus"])
def test_no_kernel_runs_without_its_trial(cupy, tried, compiled, activation):
    """The core launches some kernels too. Wide units take it to the closed form of a pair."""
    x = cupy.asarray(np.ones((2, 2)))
    model = rg.MLP([([[1.0, 2.0], [1e-3, 0.0]], [0, 0]), ([1, 1], 0)], activation)
    rg.joint(model, x, shared=9.0)
    helpers = [] if activation == "heaviside" else ["contraction"]  # It is part of that trial.
    assert sorted(compiled) == sorted(cpp_names([*tried, *helpers], float))


@pytest.mark.parametrize(
    ("dtype", "kernel"),
    [
        (np.dtype(x), y)
        for x in ("float64", "float32")
        for y in module.kernels_in(x)
        if y != "contraction"
    ],
    ids=str,
)
def test_each_trial_has_its_own_kernel_and_sees_a_small_error(fresh, compiled, dtype, kernel):
    route = fresh.trial_route(0)
    error = 1e3 * np.finfo(dtype).resolution
    if "gradient" in kernel:  # Its truth is a difference quotient.
        error = max(error, 1e-6)

    def spoiled(task, points):
        *results, last = route(task, points)
        return *results, ~last if last.dtype == bool else last + error

    assert cuda.disagreement(kernel, dtype, route, adapter.Library(np)) is None
    assert "differs from the portable core" in cuda.disagreement(
        kernel, dtype, spoiled, adapter.Library(np)
    )
    helpers = ["contraction"] * ("gradient" in kernel or "between" in kernel)
    assert sorted(compiled) == sorted(cpp_names([kernel, *helpers], dtype))


def test_a_first_use_under_capture_is_refused_and_forgotten(cupy):
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x = cupy.ones(1)
        stream.begin_capture()
        with pytest.raises(RuntimeError, match="make one call .* before the capture"):
            rg.owens_t(x, x)
        stream.end_capture()
        assert_allclose(rg.owens_t(0, x, kernel="fused").get(), 0.125)


def test_any_earlier_call_in_the_dtype_is_enough_for_a_capture(cupy, tried):
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x = cupy.asarray(np.zeros(1))
        rg.owens_t(x, x)
        stream.begin_capture()
        with pytest.warns(RuntimeWarning, match="'bvn_cdf' is captured .* same call once before"):
            found = rg.bvn_cdf(x, x, x, kernel="fused")
        (graph := stream.end_capture()).launch()
        assert_allclose(found.get(), 0.25)
        del graph
        rg.bvn_cdf(x, x, x)
    assert tried == ["owens_t", "bvn_cdf"]


def assert_falls_back(cupy, message):
    x = cupy.asarray(np.zeros(1))
    with pytest.warns(RuntimeWarning, match=f"(?s){message}.*using the portable core") as caught:
        assert_allclose(rg.owens_t(x, 1).get(), 0.125)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(rg.owens_t(x, 1).get(), 0.125)  # with no second warning
    with pytest.raises(RuntimeError, match=message):
        rg.owens_t(x, 1, kernel="fused")


def test_a_kernel_that_differs_from_the_core(cupy, monkeypatch, tried):
    source = module.source()
    step = "job.result[i] = "
    assert step in source
    monkeypatch.setattr(module, "source", lambda: source.replace(step, f"{step} T(1.000001) * "))
    assert_falls_back(cupy, "'owens_t' for float64 differs from the portable core")
    assert tried == ["owens_t"]
    rg.propagate(layer("relu"), cupy.asarray(np.ones(2)), std=1, kernel="fused")  # Others serve.


def test_a_kernel_that_does_not_compile(cupy, monkeypatch, tried):
    monkeypatch.setattr(module, "source", lambda: "#error no")
    assert_falls_back(cupy, "failed to compile")
    assert tried == ["owens_t"]


def test_a_failure_that_may_pass_is_not_remembered(cupy, monkeypatch):
    def fail():
        raise OSError("too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(module, "source", fail)
        assert_falls_back(cupy, "too many open files")
    assert_allclose(rg.owens_t(0, cupy.asarray(np.ones(1)), kernel="fused").get(), 0.125)


@pytest.mark.parametrize(("capability", "advice"), [(70, True), (61, True), (37, False)])
def test_a_gpu_that_is_too_old_for_this_nvrtc(cupy, monkeypatch, capability, advice):
    x = cupy.asarray(np.ones(1))
    old = type("Old", (cupy.cuda.Device,), {"compute_capability": str(capability)})
    monkeypatch.setattr(cupy.cuda.nvrtc, "getSupportedArchs", lambda: (75, 80, 90))
    monkeypatch.setattr(cupy.cuda, "Device", old)
    with pytest.raises(RuntimeError, match=f"sm_75 or later, and this GPU is sm_{capability}") as e:
        rg.owens_t(0, x, kernel="fused")
    assert ('pip install "rectigauss[cupy-cuda12]"' in str(e.value)) == advice
