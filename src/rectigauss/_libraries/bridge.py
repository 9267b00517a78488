"""Another library's CUDA arrays on the CUDA engine, which takes CuPy's.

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

_LEGACY_STREAM = 1  # the default stream by name, since CuPy may be set to take 0 for another
# A CUDA build of PyTorch or JAX brings NVRTC and the headers. Our extras would bring a second
# toolkit, whose versions may clash with those that it has pinned.
_INSTALL = (
    "CuPy is not installed: pip install cupy-cuda13x if your PyTorch or JAX is built for CUDA 13, "
    "or cupy-cuda12x for CUDA 12"
)


@functools.cache
def borrowed_cupy() -> CupyLibrary | str:
    """CuPy's adapter, or the reason why there is none. The caller did not ask for CuPy."""
    try:
        if importlib.util.find_spec("cupy") is None:
            return _INSTALL
        return cupy_library(importlib.import_module("array_api_compat.cupy"))
    except Exception as error:  # a broken installation may raise anything
        return f"CuPy cannot be used ({type(error).__name__}: {str(error).strip()})"


class _Stream(NamedTuple):
    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer or _LEGACY_STREAM


class Loan:
    """Memory on one device, as CuPy takes it."""

    def __init__(self, library: CupyLibrary, device: int) -> None:
        self.library, self.device, self._cuda = library, device, library.cupy.cuda

    def pointer(self, address: int, size: int, owner: Any) -> Any:
        """`owner` lives as long as any array on this memory, and `owner_of` finds it again."""
        memory = _owned_memory(self._cuda)(address, size, owner, self.device)
        memory.owner = owner
        return self._cuda.MemoryPointer(memory, 0)

    def view(
        self, pointer: Any, shape: Sequence[int], dtype: Any, strides: Sequence[int] | None = None
    ) -> Array:
        return self.library.cupy.ndarray(tuple(shape), dtype, pointer, strides)

    @staticmethod
    def owner_of(x: Array) -> tuple[Any, int]:
        """And how many bytes into its memory x starts."""
        return x.data.mem.owner, x.data.ptr - x.data.mem.ptr

    @contextlib.contextmanager
    def working(self, stream: int, allocate: Callable[[int], Any]) -> Iterator[None]:
        """Meanwhile CuPy uses this device and stream, and takes its pointers from `allocate`."""
        cuda = self._cuda
        with (
            cuda.Device(self.device),
            cuda.Stream.from_external(_Stream(stream)),
            cuda.using_allocator(allocate),
        ):
            yield


@functools.cache
def _owned_memory(cuda: Any) -> type:
    return type("OwnedMemory", (cuda.UnownedMemory,), {})  # a subclass can hold an attribute
