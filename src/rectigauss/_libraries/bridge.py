"""Lend another library's CUDA arrays to the CUDA engine, which takes CuPy's.

CuPy is lent the library's memory and its stream, so nothing is copied and no work needs ordering.
"""

import contextlib
import functools
import importlib
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from .._core.ops import Array
from .cupy import CupyLibrary, cupy_library

# This handle always means the default stream. CuPy may be set to take 0 for the per-thread one.
_LEGACY_STREAM = 1
# A CUDA build of PyTorch or JAX brings NVRTC and the headers. Our extras would bring a second
# toolkit, whose versions may clash with those that it has pinned.
_INSTALL = (
    "CuPy is not installed: pip install cupy-cuda13x if your PyTorch or JAX is built for CUDA 13, "
    "or cupy-cuda12x for CUDA 12"
)


@functools.cache
def borrowed_cupy() -> CupyLibrary | str:
    """Return CuPy's adapter for use by another library, or the reason why there is none."""
    try:
        if importlib.util.find_spec("cupy") is None:
            return _INSTALL
        return cupy_library(importlib.import_module("array_api_compat.cupy"))
    except Exception as error:  # A broken installation may raise anything.
        return f"CuPy cannot be used ({type(error).__name__}: {str(error).strip()})"


class _Stream(NamedTuple):
    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer or _LEGACY_STREAM


class Loan:
    """Presents another library's memory on one device as CuPy arrays."""

    def __init__(self, library: CupyLibrary, device: int) -> None:
        self.library = library
        self.device = device
        self._cuda = library.cupy.cuda

    def pointer(self, address: int, size: int, owner: Any) -> Any:
        """Wrap an address for CuPy. `owner` stays alive as long as any array on this memory."""
        memory = _owned_memory(self._cuda)(address, size, owner, self.device)
        memory.owner = owner
        return self._cuda.MemoryPointer(memory, 0)

    def view(
        self, pointer: Any, shape: Sequence[int], dtype: Any, strides: Sequence[int] | None = None
    ) -> Array:
        return self.library.cupy.ndarray(tuple(shape), dtype, pointer, strides)

    @staticmethod
    def owner_of(x: Array) -> tuple[Any, int]:
        """Return the owner of an array's memory, and the array's offset in it in bytes."""
        return x.data.mem.owner, x.data.ptr - x.data.mem.ptr

    @contextlib.contextmanager
    def working(self, stream: int, allocate: Callable[[int], Any]) -> Iterator[None]:
        """Make CuPy use this device and stream for a while, and take memory from `allocate`."""
        cuda = self._cuda
        with (
            cuda.Device(self.device),
            cuda.Stream.from_external(_Stream(stream)),
            cuda.using_allocator(allocate),
        ):
            yield


@functools.cache
def _owned_memory(cuda: Any) -> type:
    # Unlike CuPy's own class, a subclass can hold an attribute.
    return type("OwnedMemory", (cuda.UnownedMemory,), {})
