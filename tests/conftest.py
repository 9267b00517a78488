import functools
import gc
import os

# Read once, when each library is imported.
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
os.environ.setdefault("KERAS_BACKEND", "torch")
# Threads that spin while they wait would slow the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MKL_NUM_THREADS", "1")

import hypothesis
import numpy as np
import pytest

import echo
import libraries
import rectigauss as rg
import simulator
from rectigauss._libraries import notice

pytest_plugins = ["absent", "selection"]

# Tracing makes millions of objects. By default, collecting them takes a tenth of the tests' time.
gc.set_threshold(100_000)

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--simulate", action="store_true", help="run CuPy on a simulated GPU")


def pytest_configure(config):
    if config.option.simulate:
        simulator.install()


def pytest_collection_modifyitems(config, items):
    long = "of_large_matrices", "sizes_around_each_vector", "the_table_and_the_hardest_rows"
    for item in items if config.option.simulate else ():
        if "cupy-portable" in item.name and any(name in item.name for name in long):
            item.add_marker(pytest.mark.skip("the core takes too long on this case when simulated"))


@pytest.fixture(autouse=True)
def _detectors(pytestconfig):
    """A test fails if the simulator has seen a fault in any kernel."""
    yield
    if pytestconfig.option.simulate:
        device = simulator.install()
        device.streams.check_deliveries()
        faults = device.faults
        device.faults = []
        assert not faults


@pytest.fixture
def cupy():
    return libraries.need_gpu()


@pytest.fixture
def device(pytestconfig):
    """The simulated one, for what only it can show."""
    if not pytestconfig.option.simulate:
        pytest.skip("this needs --simulate")
    return simulator.install()


@pytest.fixture
def unsaid(monkeypatch):
    """The warnings that come once in a process have not been given yet."""
    monkeypatch.setattr(notice, "_said", set())


@pytest.fixture(params=libraries.EVERY)
def library(request, monkeypatch):
    """Every backend and kernel."""
    return libraries.make(request.param, monkeypatch)


@pytest.fixture(params=["fused", "portable"])
def estimate(request):
    """`rg.estimate` on the CPU kernel, and on the portable sampler."""
    if request.param == "fused":
        libraries.need_fused()
    return functools.partial(rg.estimate, kernel=request.param)


@pytest.fixture(params=libraries.EAGER)
def eager(request, monkeypatch):
    """Those that do not compile anew for each shape."""
    return libraries.make(request.param, monkeypatch)


@pytest.fixture(params=libraries.HOST)
def host(request, monkeypatch):
    """NumPy on both of its kernels."""
    return libraries.make(request.param, monkeypatch)


@pytest.fixture(params=[*libraries.HOST, libraries.CUDA_KERNELS])
def engine(request, monkeypatch):
    """The core, the CPU kernels and the CUDA kernels, each through one library."""
    return libraries.make(request.param, monkeypatch)


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def calls(monkeypatch):
    """The names of the fused CPU kernels that have run, in order."""
    engine = libraries.need_fused()
    names = []
    launch = engine.launch
    monkeypatch.setattr(
        engine, "launch", lambda name, *rest: (names.append(name), launch(name, *rest))
    )
    return names


@pytest.fixture
def write(tmp_path):
    """Saves an ONNX graph."""
    return libraries.need("sources").graph_writer(tmp_path)


@pytest.fixture
def read(tmp_path, monkeypatch, capsys):
    """Runs the command on a table."""
    return echo.reader(tmp_path, monkeypatch, capsys)
