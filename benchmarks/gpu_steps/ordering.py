"""Checks the calls whose work something else puts in order: a stream, a graph or a compiler."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import rectigauss as rg
import truth
from baseline import Array
from devices import Device

from .bench import Bench

_LIMIT = 1e-12


class _Problem:
    """A layer of two tiles, at two sets of points. A replay or a second call gets the second."""

    def __init__(self, bench: Bench, device: Device) -> None:
        rng = np.random.default_rng(0)
        self.bench = bench
        self.device = device
        self.host_model = truth.network(rng, 8, 40, 2)
        self.model = rg.MLP([(device.put(a), device.put(c)) for a, c in self.host_model.layers])
        self.first, self.second = rng.normal(size=(2, bench.size(512, rehearsal=2), 8))

    def variance(self, mean: Any, model: rg.MLP | None = None, check: bool = False) -> Any:
        out = rg.propagate(model or self.model, mean, std=0.3, check=check, kernel="fused")
        return out.cov

    def compare(self, what: str, found: Any, mean: Array) -> None:
        expected = rg.propagate(self.host_model, mean, std=0.3, kernel="portable").cov
        self.bench.check(what, abs(self.device.get(found) - expected).max(), _LIMIT)


def run(bench: Bench) -> None:
    library = bench.options.library
    problem = _Problem(bench, bench.device(library))
    parts: dict[str, list[Callable[[_Problem], None]]] = {
        "cupy": [_eager, _side_stream, _graph, _weights_on_the_host],
        "torch": [_eager, _side_stream, _graph, _weights_on_the_host, _torch_compile],
        "jax": [_eager, _jit, _vmap_and_scan],
    }
    for part in parts[library]:
        with bench.attempt(part.__name__.strip("_")):
            part(problem)


def _eager(problem: _Problem) -> None:
    found = problem.variance(problem.device.put(problem.first), problem.host_model, check=True)
    problem.compare("An eager call, with NumPy weights", found, problem.first)


def _new_stream(device: Device) -> Any:
    """Return a context in which the library works on a stream that waits for no other."""
    cuda = device.library.cuda
    if device.backend == "cupy":
        cuda.Device().synchronize()
        return cuda.Stream(non_blocking=True)
    cuda.synchronize()
    return cuda.stream(cuda.Stream())


def _side_stream(problem: _Problem) -> None:
    """The points come from slow work on the stream. A launch on another reads them too soon."""
    device = problem.device
    with _new_stream(device):
        ballast = device.put(np.ones(problem.bench.size(2**24, rehearsal=1)))
        for points in (problem.first, problem.second):  # The first round compiles.
            mean = device.put(points)
            for _ in range(problem.bench.size(300, rehearsal=1)):
                ballast *= 1.0
            found = problem.variance(mean * ballast[:1])
            problem.compare("A call behind slow work on a stream of its own", found, points)


def _captured(device: Device, call: Callable[[], Any]) -> tuple[Any, Callable[[], None]]:
    """Capture a call in a CUDA graph. Return its result, and a function that replays the graph."""
    cuda = device.library.cuda
    if device.backend == "torch":
        with cuda.graph(graph := cuda.CUDAGraph()):
            return call(), graph.replay
    stream = cuda.get_current_stream()
    stream.begin_capture()
    try:
        result = call()
    finally:
        graph = stream.end_capture()
    return result, graph.launch


def _graph(problem: _Problem) -> None:
    device = problem.device
    with _new_stream(device):
        mean = device.put(problem.first)
        problem.variance(mean)
        found, replay = _captured(device, functools.partial(problem.variance, mean))
        for points in (problem.first, problem.second):
            mean[...] = device.put(points)
            replay()
            problem.compare("A replay of a captured graph", found, points)


def _weights_on_the_host(problem: _Problem) -> None:
    with _new_stream(problem.device):
        mean = problem.device.put(problem.first)
        try:
            _captured(problem.device, lambda: problem.variance(mean * 1.0, problem.host_model))
        except RuntimeError as error:
            if "cannot hold its upload" not in str(error):
                raise
            print("A capture with large NumPy weights is refused, as it should be.")
        else:
            raise AssertionError("a graph has captured an upload from the host")


def _torch_compile(problem: _Problem) -> None:
    # The simulator's tensors are the CPU's, for which Inductor would need a C++ compiler.
    backend = "aot_eager" if problem.bench.simulated else "inductor"
    function = functools.partial(problem.variance, check=True)
    compiled = problem.device.library.compile(function, fullgraph=True, backend=backend)
    for points in (problem.first, problem.second):
        problem.compare(
            f"torch.compile with {backend}", compiled(problem.device.put(points)), points
        )


def _jit(problem: _Problem) -> None:
    jax = problem.device.library
    # XLA's own operations come before and after the kernels, on the same stream.
    compiled = jax.jit(lambda x: problem.variance(x / 2, check=True) + 0 * x.sum())
    for points in (problem.first, problem.second):
        problem.compare("jit", compiled(problem.device.put(2 * points)), points)


def _vmap_and_scan(problem: _Problem) -> None:
    jax = problem.device.library
    both = np.stack([problem.first, problem.second])
    found = jax.jit(jax.vmap(problem.variance))(problem.device.put(both))
    problem.compare("vmap under jit", found, both)
    found = jax.lax.map(problem.variance, problem.device.put(both))
    problem.compare("scan", found, both)
