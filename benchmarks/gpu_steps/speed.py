"""Times the five workloads in one dtype, beside the baseline on the GPU and our CPU kernels.

At their usual size they take a large card less time than Python needs for the call. So each is also
timed with its points repeated.
"""

import functools
import itertools
import math
import statistics
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

import baseline
import rectigauss as rg
from devices import Absent, Device
from rectigauss._engines import cpu
from rectigauss._libraries.numpy import cpu_engine

from . import LIBRARIES
from .bench import Bench, milliseconds

_LIMITS = {"float64": 1e-10, "float32": 1e-3}  # of a variance, relative
_CHECKED_POINTS = 16
_REPEATS = 16


class _Workload:
    def __init__(self, bench: Bench, name: str, repeats: int) -> None:
        layers, mean, cov = baseline.workload(name)
        mean = np.tile(mean, (repeats, 1))
        cov = np.tile(cov, (repeats, 1, 1)) if cov.ndim > 2 else cov
        if bench.simulated:
            (a, c), (b, d) = layers
            layers = [(a[:, :40], c[:40]), (b[:40], d)]
            mean = mean[:2]
            cov = cov[:2] if cov.ndim > 2 else cov
        self.name = name if repeats == 1 else f"{name} x{repeats}"
        self.bench = bench
        self.layers = layers
        self.mean = mean
        self.cov = cov
        self.baseline_seconds = math.nan
        few = slice(_CHECKED_POINTS)
        own_cov = cov[few] if cov.ndim > 2 else cov
        self._expected = rg.propagate(rg.MLP(layers), mean[few], own_cov, kernel="portable").cov

    def on(self, device: Device) -> tuple[Any, Any, Any]:
        """Return the layers, the means and the covariance as arrays of a device."""
        layers = [(device.put(a), device.put(c)) for a, c in self.layers]
        return layers, device.put(self.mean), device.put(self.cov)

    def error(self, cov: Any) -> float:
        return float(abs(cov[:_CHECKED_POINTS] / self._expected - 1).max())

    def label(self, method: str, seconds: float) -> str:
        ratio = self.baseline_seconds / seconds
        speed = "" if math.isnan(ratio) else f"{ratio:,.1f}x"
        return f"{self.name:11} {method:28} {milliseconds(seconds):>14} {speed:>9}"


def run(bench: Bench) -> None:
    dtype = bench.options.dtype
    bench.device("cupy")  # Its events time every library.
    print("Each line has the time of a call, its speed over the baseline, and a variance's error.")
    names = [x for x in baseline.WORKLOADS if x in (bench.options.workload or baseline.WORKLOADS)]
    if not names:
        raise Absent("--workload names none of the five that this step times")
    for repeats, name in itertools.product([1] if bench.simulated else [1, _REPEATS], names):
        workload = _Workload(bench, name, repeats)
        with bench.attempt(f"the baseline on {name}"):
            _baseline(workload, bench.device("jax", dtype))
        for library in LIBRARIES:
            with bench.attempt(f"{library} on {name}"):
                _cuda_kernels(workload, bench.device(library, dtype))
        with bench.attempt(f"a graph of {name}"):
            _graph(workload, bench.device("cupy", dtype))
        with bench.attempt(f"the CPU kernels on {name}"):
            _cpu_kernels(workload, Device("numpy", "cpu", dtype))


def _baseline(workload: _Workload, device: Device) -> None:
    """Its error is shown and not judged, since the paper's formula cancels in float32."""
    import jitted_baseline

    # With x64 on, JAX's Owen's T computes in float64 whatever it is given, which would be unfair.
    device.library.config.update("jax_enable_x64", device.dtype == np.float64)
    call = functools.partial(jitted_baseline.propagate, *workload.on(device))
    _, cov = call()
    error = workload.error(device.get(cov))
    workload.baseline_seconds = workload.bench.seconds(device, call)
    print(
        f"{workload.label('the baseline, jitted JAX', workload.baseline_seconds):64} {error:8.1e}"
    )


def _propagation(workload: _Workload, device: Device) -> Callable[[], rg.Moments]:
    layers, mean, cov = workload.on(device)
    function = functools.partial(rg.propagate, kernel="fused")
    if device.backend == "jax":
        function = device.library.jit(function)
    return functools.partial(function, rg.MLP(layers), mean, cov)


def _cuda_kernels(workload: _Workload, device: Device) -> None:
    call = _propagation(workload, device)
    error = workload.error(device.get(call().cov))
    seconds = workload.bench.seconds(device, call)
    label = workload.label(f"ours through {LIBRARIES[device.backend]}", seconds)
    workload.bench.check(label, error, _LIMITS[device.dtype.name])


def _graph(workload: _Workload, device: Device) -> None:
    """A replay takes none of Python's time, and cannot check the covariance."""
    call = functools.partial(_propagation(workload, device), check=False)
    with device.library.cuda.Stream(non_blocking=True) as stream:
        device.library.cuda.Device().synchronize()
        stream.begin_capture()
        try:
            out = call()
        finally:
            graph = stream.end_capture()
        seconds = workload.bench.seconds(device, graph.launch)
        error = workload.error(device.get(out.cov))
    label = workload.label("ours, replayed as a graph", seconds)
    workload.bench.check(label, error, _LIMITS[device.dtype.name])


def _cpu_kernels(workload: _Workload, device: Device) -> None:
    if isinstance(cpu_engine(), str):
        raise Absent("they are not built")
    call = _propagation(workload, device)
    error = workload.error(np.asarray(call().cov))
    seconds = statistics.median(timeit.repeat(call, number=1, repeat=5))
    label = workload.label(f"ours on {cpu.thread_count()} CPU threads", seconds)
    workload.bench.check(label, error, _LIMITS[device.dtype.name])
