"""What every step has: arrays on the GPU, a clock, and a record of the checks that failed."""

import argparse
import contextlib
import importlib
import math
import statistics
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from devices import Absent, Device

_SECONDS_A_SAMPLE = 0.02
_MOST_CALLS_A_SAMPLE = 200


class Bench:
    """A real GPU, or with --simulate the simulator and its stand-ins for PyTorch and JAX."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.simulated: bool = options.simulate
        self._simulator = importlib.import_module("simulator") if self.simulated else None
        self._simulated_device = self._simulator.install() if self._simulator else None
        self._stand_ins: dict[str, Any] = {}
        self._failures = 0

    def size(self, real: int, rehearsal: int) -> int:
        """Choose between the size for a real GPU and a small one for the simulator."""
        return rehearsal if self.simulated else real

    def device(self, library: str, dtype: str = "float64") -> Device:
        """Return the first GPU as one library sees it. Raises `Absent` if it sees none."""
        if self._simulator is None or library == "cupy":
            return Device(library, "cuda", dtype)
        device = Device(library, "cpu", dtype)
        if library not in self._stand_ins:
            kind = getattr(self._simulator.tensors, library.title())
            patch = importlib.import_module("pytest").MonkeyPatch()
            self._stand_ins[library] = kind(self._simulated_device, patch)
        if library == "torch":
            stand_in = self._stand_ins[library]
            device.put = lambda x: stand_in.put(np.asarray(x, dtype))
            device.get = stand_in.get
        return device

    def check(self, what: str, error: float, limit: float) -> None:
        """Print an error beside its limit. NaN fails."""
        holds = bool(error <= limit)
        self._failures += not holds
        print(f"{what:64} {error:8.1e}  limit {limit:.0e}  {'ok' if holds else 'FAILED'}")

    @contextlib.contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Print an error that the block raises, so that the rest of the step can go on."""
        try:
            yield
        except Absent as absence:
            print(f"{what}: left out, since {absence}")
        except Exception:
            self._failures += 1
            print(f"{what}: FAILED\n{traceback.format_exc(limit=-6)}")

    def seconds(self, device: Device, call: Callable[[], Any], samples: int = 5) -> float:
        """Time a call that has been warmed up, as the median between two CUDA events.

        The events are on CuPy's current stream. By default PyTorch works on that too. JAX has a
        stream of its own, so the host waits for its result before it records the second event. The
        simulator does not model time, and gives NaN.
        """
        cuda = Device("cupy", "cuda", "float64").library.cuda

        def sample(calls: int) -> float:
            start = cuda.Event()
            stop = cuda.Event()
            start.record()
            for _ in range(calls):
                result = call()
            if device.backend == "jax":
                device.library.block_until_ready(result)
            stop.record()
            stop.synchronize()
            return cuda.get_elapsed_time(start, stop) / 1e3 / calls

        first = sample(1)
        if math.isnan(first) or samples == 1:
            return first
        calls = min(_MOST_CALLS_A_SAMPLE, math.ceil(_SECONDS_A_SAMPLE / max(first, 1e-6)))
        return statistics.median(sample(calls) for _ in range(samples))

    def passed(self) -> bool:
        """Return whether every check has held, and the simulator has seen no fault."""
        faults = self._simulated_device.faults if self._simulated_device else []
        if faults:
            print(f"The simulator has seen these faults: {sorted(set(faults))}")
        return not (self._failures or faults)


def milliseconds(seconds: float) -> str:
    return "not timed" if math.isnan(seconds) else f"{1e3 * seconds:,.3f} ms"
