"""A task on the CUDA engine, from inside a JAX program: on XLA's buffers and on its stream.

XLA holds most of the device's memory, so the workspace is one more result, which is thrown away.
"""

import contextlib
import functools
import math
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..._core.ops import Array, Arrays
from ..._engines import cuda
from ..._engines.points import Points
from ..._engines.tasks import Task
from ..bridge import Loan, Trials, borrowed_cupy
from . import callback

PLATFORM = "cuda"
_ALIGNMENT = 256
_TRIALS = Trials()


class _Piece:
    """Of the scratch buffer. It is free again once no array holds this."""

    def __init__(self, start: int, stop: int) -> None:
        self.start, self.stop = start, stop


class _Scratch:
    """An allocator within one buffer. All work is on one stream, so a piece can be used again."""

    def __init__(self, loan: Loan, buffer: Array) -> None:
        self._loan, self._buffer, self._pieces = loan, buffer, weakref.WeakSet[_Piece]()
        self._elsewhere = loan.library.cupy.cuda.get_allocator()

    def _gaps(self) -> list[tuple[int, int]]:
        ends = sorted(end for piece in self._pieces for end in (piece.start, piece.stop))
        ends = [0, *ends, self._buffer.size]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def largest_gap(self) -> int:
        return max(stop - start for start, stop in self._gaps())

    def __call__(self, size: int) -> Any:
        whole = -(-size // _ALIGNMENT) * _ALIGNMENT
        for start, stop in self._gaps():
            if stop - start >= whole:
                self._pieces.add(piece := _Piece(start, start + whole))
                return self._loan.pointer(self._buffer.data.ptr + start, size, piece)
        return self._elsewhere(size)


def devices() -> list[Any]:
    try:
        return jax.local_devices(backend=PLATFORM)
    except RuntimeError:  # which says that this build of JAX has no such backend
        return []


def _place(context: Any, buffer: Any) -> tuple[int, int]:
    """The device and the stream of a callback."""
    return buffer.__dlpack_device__()[1], context.stream


def _view(loan: Loan, buffer: Any) -> Array:
    dtype, address = np.dtype(buffer.dtype), buffer.__cuda_array_interface__["data"][0]
    size = math.prod(buffer.shape) * dtype.itemsize
    return loan.view(loan.pointer(address, size, buffer), buffer.shape, dtype)


def _callback(task: Task, depth: int, context: Any, buffers: list[Any], points: Points) -> None:
    (device, stream), library = _place(context, buffers[-1]), borrowed_cupy()
    assert not isinstance(library, str)
    view = functools.partial(_view, loan := Loan(library, device))
    (*results, scratch), points = map(view, buffers), points.converted(view)
    with loan.working(stream, _Scratch(loan, scratch)):
        if isinstance(engine := library.proved(device, points.like.dtype), str):
            raise RuntimeError(engine)  # on a device that was not there to be tried
        if results[0].size:
            callback.fill(library, engine, task, points, depth, results)


def on_device(task: Task, points: Points, depth: int) -> Arrays:
    """`depth` counts the axes that vmap has put before those of every array."""
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in points.arrays()))
    one = points.converted(lambda x: jax.ShapeDtypeStruct(x.shape[depth:], x.dtype))
    types = callback.result_types(task, one, batch)
    size = cuda.scratch_bytes(task, one.layers, one.like, math.prod(batch) * one.size)
    types.append(jax.ShapeDtypeStruct((size,), np.uint8))
    return callback.call(functools.partial(_callback, task, depth), types, points)[:-1]


def _trial(device: Any, task: Task, points: Points) -> Arrays:
    def on_host() -> Arrays:
        home = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
        with home.enable_x64(points.like.dtype == np.float64):
            function = jax.jit(functools.partial(on_device, task, depth=0))
            return tuple(map(np.asarray, function(jax.device_put(points, device))))

    # This is called while another program is lowered. A new thread has none of its contexts.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(on_host).result()


def obstacle(task: Task, dtype: Any) -> str | None:
    """What keeps the CUDA kernels from the task, if anything. Their first use tries them."""
    if isinstance(library := borrowed_cupy(), str):
        return library
    if not devices():
        return "JAX has no CUDA device on which to try the kernels"
    if reason := cuda.obstacle(task):
        return reason
    # A program does not know yet on which device it will run.
    for device in devices():
        number, run = device.local_hardware_id, functools.partial(_trial, device)
        found = _TRIALS.engine(number, dtype, lambda _: contextlib.nullcontext(), lambda _: run)  # noqa: B023
        if isinstance(found, str):
            return found
    return None
