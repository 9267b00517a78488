"""Makes PyTorch's and JAX's arrays on the CPU pass for arrays of the simulated device.

Neither library has a CUDA build here, so their own operations run on the host. What stands in is
only what the bridges ask of them: where an array lies, the stream, and fresh memory. An array that
lies outside the device is copied there, by work on the library's stream, as its maker would be.
"""

import contextlib
import ctypes
import types
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from .device import Device, Event


def _memory(device: Device, size: int, stream: int) -> Any:
    """Bytes of the device, from the pool of a stream, for as long as anything holds them."""
    address = device.allocate(max(size, 1), stream)
    memory = (ctypes.c_char * max(size, 1)).from_address(address)
    weakref.finalize(memory, device.release, address).atexit = False
    return memory


def _upload(device: Device, source: int, size: int, stream: int) -> Any:
    """The values are taken now, as if the array had been made on the device. A graph keeps them."""
    memory = _memory(device, size, stream)
    address = ctypes.addressof(memory)
    values = ctypes.string_at(source, size)

    def work() -> dict[int, int]:
        device.note(Event("copy", stream=stream))
        ctypes.memmove(address, values, size)
        device.mark_written(address, size)
        return device.uses([], [address])

    device.submit(stream, "a copy", work, across=True)
    return memory


class Torch:
    """`stream` is PyTorch's current one, which CuPy knows nothing of."""

    def __init__(self, device: Device, patch: Any) -> None:
        import torch

        from rectigauss._libraries.torch import cuda, library

        self._torch = torch
        self._device = device
        self.stream = device.streams.create(1)
        view = cuda._view
        patch.setattr(library, "HOST", library.DEVICE)
        patch.setattr(cuda, "is_cuda", lambda place: place.type == "cpu")
        patch.setattr(cuda, "is_capturing", lambda _: device.streams.is_capturing(self.stream))
        patch.setattr(cuda, "_view", lambda loan, x: view(loan, self.moved(x)))
        patch.setattr(
            cuda, "_bytes", lambda size, _: self._bytes(_memory(device, size, self.stream))
        )
        patch.setattr(torch.cuda, "current_stream", self._current_stream)
        patch.setattr(torch.accelerator, "synchronize", lambda _: device.wait())
        patch.setattr(torch.cuda, "synchronize", device.wait)
        patch.setattr(torch.cuda, "Stream", lambda: device.streams.create(1))
        patch.setattr(torch.cuda, "stream", self._on_stream)
        patch.setattr(torch.cuda, "CUDAGraph", types.SimpleNamespace)
        patch.setattr(torch.cuda, "graph", self._capturing)

    @contextlib.contextmanager
    def _on_stream(self, stream: int) -> Iterator[None]:
        before = self.stream
        self.stream = stream
        try:
            yield
        finally:
            self.stream = before

    @contextlib.contextmanager
    def _capturing(self, graph: Any) -> Iterator[None]:
        """Stand in for `torch.cuda.graph`, which waits for the device and takes a new stream."""
        streams = self._device.streams
        graph.replay = lambda: streams.replay(graph.handle, self.stream)
        self._device.wait()
        with self._on_stream(streams.create(1)):
            streams.begin_capture(self.stream)
            try:
                yield
            finally:
                graph.handle = streams.end_capture(self.stream)

    def _current_stream(self, _: Any) -> Any:
        return types.SimpleNamespace(cuda_stream=self.stream)

    def _bytes(self, memory: Any) -> Any:
        return self._torch.frombuffer(memory, dtype=self._torch.uint8)

    def moved(self, x: Any) -> Any:
        """With the same strides, in the device's memory."""
        if self._device.holds((storage := x.untyped_storage()).data_ptr()):
            return x
        copy = self._bytes(_upload(self._device, storage.data_ptr(), storage.nbytes(), self.stream))
        layout = x.storage_offset(), x.shape, x.stride()
        return self._torch.empty(0, dtype=x.dtype).set_(copy.untyped_storage(), *layout)

    def put(self, x: Any) -> Any:
        return self.moved(self._torch.tensor(x.copy()))

    def get(self, x: Any) -> Any:
        """Reads x as PyTorch would, on its stream."""
        uses = self._device.uses([x.untyped_storage().data_ptr()], [])
        self._device.submit(self.stream, "PyTorch's next operation", lambda: uses)
        return x.detach().numpy().copy()


class Jax:
    """XLA makes the arguments of a callback on `stream`, and there reads and frees its results."""

    def __init__(self, device: Device, patch: Any) -> None:
        from rectigauss._libraries.jax import cuda, library

        self._device = device
        self._callback = cuda._callback
        self.stream = device.streams.create(1)
        self.number = 0  # of the device that runs the program
        patch.setattr(cuda, "PLATFORM", "cpu")
        patch.setattr(library.JaxLibrary, "takes_cpu_kernel", lambda *_: False)
        patch.setattr(cuda, "_callback", self._on_device)

    def _buffer(self, x: Any, memory: Any) -> Any:
        """What a buffer of XLA has on CUDA."""
        return types.SimpleNamespace(
            shape=x.shape,
            dtype=x.dtype,
            memory=memory,
            __cuda_array_interface__={"data": (ctypes.addressof(memory), False)},
            __dlpack_device__=lambda: (2, self.number),
        )

    def _on_device(
        self, work: Any, task: Any, depth: int, _: Any, buffers: list[Any], points: Any
    ) -> None:
        device = self._device
        stream = self.stream
        results = [np.asarray(x) for x in buffers]
        device.current = self.number
        targets = [self._buffer(x, _memory(device, x.nbytes, stream)) for x in results]
        points = points.converted(np.asarray).converted(
            lambda x: self._buffer(x, _upload(device, x.ctypes.data, x.nbytes, stream))
        )
        device.current = 0  # the bridge must choose for itself
        self._callback(work, task, depth, types.SimpleNamespace(stream=stream), targets, points)
        device.current = self.number
        for x, target in zip(results[:-1], targets, strict=False):
            device.copy(x.ctypes.data, ctypes.addressof(target.memory), x.nbytes, stream)
        device.current = 0
