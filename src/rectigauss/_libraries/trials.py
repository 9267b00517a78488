"""The first use of a CUDA kernel on a device, which compiles it and compares it with the core."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from .._engines import cuda
from . import notice
from .numpy import NUMPY

FIRST_USE = (
    "the CUDA kernels are compiled and tried at their first use, which cannot be captured in a "
    "graph: make one call in this dtype and on this device before the capture"
)


class _Key(NamedTuple):
    device: int
    dtype: Any
    kernel: str


class Trials:
    """Keeps what the first uses of the kernels have shown, for the arrays of one library.

    A wrong result and a refusal by the compiler are kept, since they would come again. Any other
    error may be due to the caller's circumstances, so the next call tries the kernel afresh.
    """

    def __init__(self) -> None:
        self._faults: dict[_Key, str | None] = {}  # None stands for a kernel that has passed.
        self._lock = threading.Lock()

    def any_passed(self, device: int, dtype: Any = None) -> bool:
        """Return whether some kernel has passed on this device, in this dtype or else in any."""
        return any(
            fault is None and key.device == device and (dtype is None or key.dtype == dtype)
            for key, fault in self._faults.copy().items()
        )

    def known_fault(self, cupy: Any, device: int, dtype: Any, kernels: Sequence[str]) -> str | None:
        """Return what is known against these kernels without a trial, which would take memory."""
        for kernel in kernels:
            if fault := self._faults.get(_Key(device, dtype, kernel)):
                return fault
        return cuda.compiler_fault(cupy, device)

    def fault(
        self,
        cupy: Any,
        device: int,
        dtype: Any,
        kernels: Sequence[str],
        make_route: Callable[[], cuda.Route | None],
    ) -> str | None:
        """Try those kernels that are new, and return the reason why one cannot be used, if any.

        `make_route` is called only if there is something to try. It returns None while the
        caller's stream is being captured in a graph, since a trial must wait for its results.
        """
        for kernel in kernels:
            if (key := _Key(device, dtype, kernel)) in self._faults:
                fault = self._faults[key]
            elif (route := make_route()) is None:
                fault = self._under_capture(key)
            else:
                fault = self._try(cupy, key, route)
            if fault:
                return fault
        return None

    def _under_capture(self, key: _Key) -> str | None:
        """Allow an untried kernel into a CUDA graph if any other has passed in this dtype.

        Our manual asks for one call before a capture, and does not say that it must use the same
        kernels.
        """
        if not self.any_passed(key.device, key.dtype):
            return FIRST_USE
        notice.untried_in_graph(key.kernel)
        return None

    def _try(self, cupy: Any, key: _Key, route: cuda.Route) -> str | None:
        if fault := cuda.compiler_fault(cupy, key.device):
            return fault
        with self._lock:
            if key in self._faults:  # Another thread has tried the kernel meanwhile.
                return self._faults[key]
            try:
                # A new thread is outside the caller's transforms, modes and traces.
                with ThreadPoolExecutor(1) as pool:
                    trial = pool.submit(cuda.disagreement, key.kernel, key.dtype, route, NUMPY)
                fault = trial.result()
            except Exception as error:
                # NVRTC, the driver and their loaders raise their own kinds of error.
                if isinstance(error, MemoryError) or "out of memory" in str(error).lower():
                    raise
                fault = (
                    f"the CUDA kernel {key.kernel!r} for {key.dtype} failed to compile or run on "
                    f"device {key.device} ({type(error).__name__}: {error})"
                )
                # JAX passes an error of a callback on as text, inside one of its own.
                if "CompileException" not in fault:
                    return fault
            self._faults[key] = fault
            return fault
