"""Run a task on the CUDA engine from inside a JAX program, on XLA's buffers and stream.

XLA holds most of the device's memory, so the workspace is one more result, which is thrown away.

JAX takes most of a device's memory as soon as an array is put there, so a kernel is tried on the
device of the call and on no other. That happens when the program is lowered, if the device is known
by then. Under a plain `jit` with several GPUs it is not, and the program's first run tries them.
"""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..._core.ops import Array, Arrays
from ..._engines import cuda
from ..._engines.backward import Gradient
from ..._engines.points import Points
from ..._engines.tasks import Task
from .. import notice
from ..base import no_fused_kernel
from ..bridge import Loan, borrowed_cupy
from ..cupy import CupyLibrary
from ..numpy import NUMPY
from ..trials import Trials
from . import callback

PLATFORM = "cuda"
_ALIGNMENT = 256
_TRIALS = Trials()


class _Allocation:
    """A range of bytes in the scratch buffer. It is free again once no array refers to it."""

    def __init__(self, start: int, stop: int) -> None:
        self.start = start
        self.stop = stop


class _Scratch:
    """An allocator within one buffer. All work is on one stream, so memory can be used again."""

    def __init__(self, loan: Loan, buffer: Array) -> None:
        self._loan = loan
        self._buffer = buffer
        self._allocations = weakref.WeakSet[_Allocation]()
        self._elsewhere = loan.library.cupy.cuda.get_allocator()

    def _gaps(self) -> list[tuple[int, int]]:
        ends = sorted(
            end for allocation in self._allocations for end in (allocation.start, allocation.stop)
        )
        ends = [0, *ends, self._buffer.size]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def largest_gap(self) -> int:
        return max(stop - start for start, stop in self._gaps())

    def __call__(self, size: int) -> Any:
        whole = -(-size // _ALIGNMENT) * _ALIGNMENT
        for start, stop in self._gaps():
            if stop - start >= whole:
                self._allocations.add(allocation := _Allocation(start, start + whole))
                return self._loan.pointer(self._buffer.data.ptr + start, size, allocation)
        return self._elsewhere(size)


def devices() -> list[Any]:
    try:
        return jax.local_devices(backend=PLATFORM)
    except RuntimeError:  # This build of JAX has no such backend.
        return []


def _place(context: Any, buffer: Any) -> tuple[int, int]:
    """Return the device and the stream of a callback."""
    return buffer.__dlpack_device__()[1], context.stream


def _view(loan: Loan, buffer: Any) -> Array:
    dtype = np.dtype(buffer.dtype)
    address = buffer.__cuda_array_interface__["data"][0]
    size = math.prod(buffer.shape) * dtype.itemsize
    return loan.view(loan.pointer(address, size, buffer), buffer.shape, dtype)


# What a callback does with CuPy's views of its arguments and results, on XLA's stream. It also
# takes the number of axes that vmap has put before those of every array.
_Work = Callable[[CupyLibrary, Task, Points, int, list[Array]], None]


def _callback(
    work: _Work, task: Task, depth: int, context: Any, buffers: list[Any], points: Points
) -> None:
    device, stream = _place(context, buffers[-1])
    library = borrowed_cupy()
    assert not isinstance(library, str)
    view = functools.partial(_view, loan := Loan(library, device))
    *results, scratch = map(view, buffers)
    points = points.converted(view)
    with loan.working(stream, _Scratch(loan, scratch)):
        if any(x.size for x in results):
            work(library, task, points, depth, results)


def _launch(
    library: CupyLibrary, task: Task, points: Points, depth: int, results: list[Array]
) -> None:
    callback.fill(
        library, library.cuda_engine(points.prototype.dtype), task, points, depth, results
    )


def _try_and_launch(
    required: bool,
    library: CupyLibrary,
    task: Task,
    points: Points,
    depth: int,
    results: list[Array],
) -> None:
    """Launch the kernels, after a trial of those that this device has not run yet."""
    device = points.prototype.device.id
    make_route = functools.partial(library.trial_route, device)
    kernels = cuda.kernels_for(task)
    fault = _TRIALS.fault(library.cupy, device, points.prototype.dtype, kernels, make_route)
    if fault is None:
        return _launch(library, task, points, depth, results)
    if required:
        raise no_fused_kernel(fault)
    # The program was compiled without the core, so only the host can stand in.
    notice.no_cuda_kernels(fault, substitute="the host")
    points = points.converted(library.to_numpy)
    on_host = [np.empty(x.shape, x.dtype) for x in results]
    with NUMPY.scope(points.prototype):
        callback.fill(NUMPY, NUMPY.engine(task, points, "auto"), task, points, depth, on_host)
    for result, values in zip(results, on_host, strict=True):
        result.set(values)


def _call(work: _Work, task: Task, depth: int, points: Points) -> Arrays:
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in points.arrays()))
    one = points.converted(lambda x: jax.ShapeDtypeStruct(x.shape[depth:], x.dtype))
    types = callback.result_types(task, points if isinstance(task, Gradient) else one, batch)
    size = cuda.scratch_bytes(task, one, max(1, math.prod(batch) * one.size))
    types.append(jax.ShapeDtypeStruct((size,), np.uint8))
    return callback.call(functools.partial(_callback, work, task, depth), types, points)[:-1]


def on_device(task: Task, points: Points, depth: int, required: bool) -> Arrays:
    """Run a task on the kernels. vmap has put `depth` axes before those of every array."""
    return _call(functools.partial(_try_and_launch, required), task, depth, points)


def _trial_route(device: Any) -> cuda.Route:
    def route(task: Task, points: Points) -> Arrays:
        # Before JAX 0.8 the switch was in jax.experimental.
        home = jax if hasattr(jax, "enable_x64") else jax.experimental
        with home.enable_x64(points.prototype.dtype == np.float64):
            function = jax.jit(functools.partial(_call, _launch, task, 0))
            return tuple(map(np.asarray, function(jax.device_put(points, device))))

    return route


def obstacle(task: Task, dtype: Any, required: bool, known: Sequence[Any] | None) -> str | None:
    """Return what keeps the CUDA kernels from a task, if anything.

    `known` lists the devices that the program will run on, if JAX has told. If the task has kernels
    that cannot be used, and they are not `required`, a warning says so.
    """
    if not devices():
        return "JAX has no CUDA device on which to try the kernels"
    if reason := cuda.obstacle(task):
        return reason
    fault = _fault(cuda.kernels_for(task), dtype, devices() if len(devices()) == 1 else known)
    if fault and not required:
        notice.no_cuda_kernels(fault)
    return fault


def _fault(kernels: Sequence[str], dtype: Any, known: Sequence[Any] | None) -> str | None:
    if isinstance(library := borrowed_cupy(), str):
        return library
    for device in known or devices():
        number = device.local_hardware_id
        if known:
            make_route = functools.partial(_trial_route, device)
            fault = _TRIALS.fault(library.cupy, number, dtype, kernels, make_route)
        else:
            fault = _TRIALS.known_fault(library.cupy, number, dtype, kernels)
        if fault:
            return fault
    return None
