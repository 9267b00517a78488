"""Each method on each workload. The baseline and the approximations run in NumPy on the CPU."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytest

import approximations
import baseline
import rectigauss as rg
import workloads
from baseline import Array, Layers
from conftest import Measure
from devices import Device
from rectigauss._libraries.numpy import cpu_engine

EXACT = {"float64": 1e-10, "float32": 1e-3}


class Problem(NamedTuple):
    name: str
    layers: Layers
    mean: Array
    cov: Array
    variance: Array

    def error(self, cov: Array) -> float:
        """The RMS relative error of Var Y, on the points that both it and the reference have."""
        count = min(len(cov), len(self.variance))
        return float(np.sqrt(np.mean((cov[:count, 0, 0] / self.variance[:count] - 1) ** 2)))


@pytest.fixture(scope="module")
def problem(workload: str, arrays: workloads.Workload) -> Problem:
    return Problem(f"propagate {workload}", *arrays, workloads.reference(*arrays))


def test_baseline(measure: Measure, problem: Problem) -> None:
    call = functools.partial(baseline.propagate, *problem[1:4])
    measure(problem.name, "baseline", call, lambda out: problem.error(out[1]), 1e-9)


def _propagation(
    device: Device, layers: Layers, *arrays: Array, **options: Any
) -> Callable[[], Any]:
    model = rg.MLP([(device.put(a), device.put(c)) for a, c in layers])
    return device.prepared(
        functools.partial(rg.propagate, **options), model, *map(device.put, arrays)
    )


@pytest.mark.parametrize("kernel", ["auto", "portable"])
def test_propagate(measure: Measure, device: Device, problem: Problem, kernel: str) -> None:
    method = "rectigauss" if kernel == "auto" else "rectigauss portable"
    call = _propagation(device, *problem[1:4], kernel=kernel)
    limit = EXACT[device.dtype.name]
    measure(problem.name, method, call, lambda out: problem.error(device.get(out.cov)), limit)


def test_numpy_beside(measure: Measure, device: Device, problem: Problem) -> None:
    """What another library's time is compared with."""
    if device.backend == "numpy":
        pytest.skip("test_propagate times NumPy itself")
    call = _propagation(Device("numpy", None, device.dtype.name), *problem[1:4])
    limit = EXACT[device.dtype.name]
    measure(problem.name, "rectigauss on NumPy", call, lambda out: problem.error(out.cov), limit)


def test_avx2(measure: Measure, problem: Problem, monkeypatch: pytest.MonkeyPatch) -> None:
    """AVX2, on a processor that has more."""
    engine = cpu_engine()
    if isinstance(engine, str) or "avx2" not in engine.native.instruction_sets[1:]:
        pytest.skip("AVX2 is absent, or is what test_propagate times")
    monkeypatch.setenv("RECTIGAUSS_ISA", "avx2")
    call = functools.partial(rg.propagate, rg.MLP(problem.layers), problem.mean, problem.cov)
    measure(problem.name, "rectigauss on AVX2", call, lambda out: problem.error(out.cov), 1e-10)


@pytest.mark.parametrize("terms", [0, 1, 4])
def test_approximations(measure: Measure, problem: Problem, terms: int) -> None:
    method = {0: "linearisation", 1: "series to 1 term", 4: "series to 4 terms"}[terms]
    function = (
        functools.partial(approximations.series, terms=terms)
        if terms
        else approximations.linearised
    )
    call = functools.partial(function, *problem[1:4])
    # They have no contract. The limit only catches a result that is nothing like the variance.
    measure(problem.name, method, call, lambda out: problem.error(out[1]), 1e3)


@pytest.mark.parametrize("power", [3, 4, 5, 6])
def test_monte_carlo(measure: Measure, problem: Problem, power: int) -> None:
    count = max(1, min(len(problem.mean), 10 ** (6 - power) // 2))
    mean = problem.mean[:count]
    cov = problem.cov if problem.cov.ndim == 2 else problem.cov[:count]
    call = functools.partial(rg.monte_carlo, rg.MLP(problem.layers), mean, cov, draws=10**power)
    method = f"Monte Carlo, 10^{power} draws"
    scale = len(problem.mean) / count
    limit = 20 * 10 ** (-power / 2)
    measure(problem.name, method, call, lambda out: problem.error(out.cov), limit, scale)


def _compare(
    measure: Measure, device: Device, case: str, method: str, name: str, *arrays: Array
) -> None:
    """One of the functions that the baseline and rectigauss both have, against the other."""

    def last(result: Any) -> Any:
        return result[-1] if isinstance(result, tuple) else result

    ours = getattr(rg, name)
    theirs = functools.partial(getattr(baseline, name), *arrays)
    if method == "baseline":
        call = theirs
        get = np.asarray
        expected = last(ours(*arrays))
        limit = 1e-12
    else:
        call = device.prepared(ours, *map(device.put, arrays))
        get = device.get
        expected = last(theirs())
        limit = 1e-12 if device.dtype == np.float64 else 1e-4
    measure(case, method, call, lambda result: abs(get(last(result)) - expected).max(), limit)


both = pytest.mark.parametrize("method", ["baseline", "rectigauss"])


@both
def test_full_gamma(
    measure: Measure, device: Device, pytestconfig: pytest.Config, method: str
) -> None:
    ((a, c), _), mean, cov = baseline.workload("wide", pytestconfig.option.seed)
    _compare(
        measure, device, "relu_moments wide", method, "relu_moments", mean @ a + c, a.T @ cov @ a
    )


@both
def test_bvn_cdf(
    measure: Measure, device: Device, pytestconfig: pytest.Config, method: str
) -> None:
    rng = np.random.default_rng(pytestconfig.option.seed)
    arrays = *rng.normal(size=(2, 10**6)), rng.uniform(-1, 1, 10**6)
    _compare(measure, device, "bvn_cdf", method, "bvn_cdf", *arrays)


@both
@pytest.mark.parametrize("form", ["cov", "std"])
def test_one_point(
    measure: Measure, device: Device, pytestconfig: pytest.Config, method: str, form: str
) -> None:
    layers, mean, cov = baseline.workload("paper", pytestconfig.option.seed)
    mean = mean[:1]
    cov = cov[:1] if form == "cov" else 0.3**2 * np.eye(2)
    expected = rg.propagate(rg.MLP(layers), mean, cov, kernel="portable").cov.item()
    if method == "baseline":
        call: Callable[[], Any] = functools.partial(baseline.propagate, layers, mean, cov)
    elif form == "cov":
        call = _propagation(device, layers, mean, cov)
    else:
        call = _propagation(device, layers, mean, std=0.3)
    case = "one point of paper" + ("" if form == "cov" else ", with one std")
    measure(
        case, method, call, lambda out: abs(out[1].item() / expected - 1), EXACT[device.dtype.name]
    )
