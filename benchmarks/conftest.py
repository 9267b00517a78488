"""The options of the benchmark suite, and the one way in which it times a call."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

import report
import workloads
from devices import Absent, Device

RECORDS: list[report.Record] = []
Measure = Callable[..., Any]


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("rectigauss").addoption
    add("--backend", choices=("numpy", "jax", "torch", "cupy"), default="numpy")
    add("--device", help="cpu, cuda or cuda:N")
    add("--dtype", choices=("float64", "float32"), default="float64")
    add("--workload", choices=workloads.NAMES, action="append", help="repeatable")
    add("--activation", action="append", help="timed beside ReLU; repeatable. Default: tanh, gelu")
    add("--networks", type=Path, default=Path("../shared/networks"), help="the published ones")
    add("--seconds", type=float, default=1.0, help="about how long each call is repeated")
    add("--seed", type=int, default=0)
    add("--results", type=Path, default=Path("results"), help="the folder for the report")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "workload" in metafunc.fixturenames:
        names = metafunc.config.option.workload or workloads.NAMES
        metafunc.parametrize("workload", names, scope="module")
    if "activation" in metafunc.fixturenames:
        names = ["relu", *(metafunc.config.option.activation or ["tanh", "gelu"])]
        metafunc.parametrize("activation", dict.fromkeys(names))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup() -> Iterator[None]:
    """Skip a benchmark that lacks a library, a device or a file."""
    try:
        return (yield)
    except Absent as absence:
        pytest.skip(str(absence))


pytest_runtest_call = pytest_runtest_setup


@pytest.fixture(scope="session")
def device(pytestconfig: pytest.Config) -> Device:
    option = pytestconfig.option
    return Device(option.backend, option.device, option.dtype)


@pytest.fixture
def measure(benchmark: Any, device: Device, pytestconfig: pytest.Config) -> Measure:
    """Make a first call, which compiles, check its result, and only then time further calls."""
    duration = pytestconfig.option.seconds
    pause = 0.3 * min(1, duration)  # The threads of BLAS spin for a while after their work.

    def run(
        case: str,
        method: str,
        call: Callable[[], Any],
        error_of: Callable[[Any], float],
        limit: float,
        scale: float = 1.0,
    ) -> report.Record:
        time.sleep(pause)
        start = time.perf_counter()
        result = call()
        first = time.perf_counter() - start
        error = float(error_of(result))
        assert error <= limit
        del result
        time.sleep(pause)
        start = time.perf_counter()
        call()
        fewest = 1 if first > 5 * duration else 3
        rounds = min(2000, max(fewest, int(duration / (time.perf_counter() - start))))
        benchmark.group = case
        processor = time.process_time()
        wall = time.perf_counter()
        benchmark.pedantic(call, rounds=rounds)
        cores = (time.process_time() - processor) / (time.perf_counter() - wall)
        seconds = benchmark.stats.stats.median * scale
        RECORDS.append(report.Record(case, method, seconds, first, error, cores, scale > 1))
        benchmark.extra_info.update(RECORDS[-1]._asdict())
        return RECORDS[-1]

    return run


@pytest.fixture(scope="module")
def arrays(workload: str, pytestconfig: pytest.Config) -> workloads.Workload:
    return workloads.make(workload, pytestconfig.option.seed, pytestconfig.option.networks)


@pytest.fixture
def folder(pytestconfig: pytest.Config) -> Path:
    if not (pytestconfig.option.networks / "plain").is_dir():
        pytest.skip(f"{pytestconfig.option.networks} does not hold the networks; pass --networks")
    return pytestconfig.option.networks


@pytest.fixture
def note() -> Callable[[str], None]:
    return report.NOTES.append


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    if RECORDS or report.NOTES:
        names = ("backend", "device", "dtype", "seed")
        settings = {name: getattr(config.option, name) for name in names}
        terminalreporter.write_line(report.write(config.option.results, settings, RECORDS))
