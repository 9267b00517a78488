"""Another library's CUDA arrays on the CUDA engine, which takes CuPy's.

CuPy is lent the library's memory and its stream, so nothing is copied and no work needs ordering.
"""

import contextlib
import functools
import importlib
import importlib.util
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from .._core.ops import Array
from .._engines import cuda
from .cupy import CupyLibrary, cupy_library
from .numpy import NUMPY

_LEGACY_STREAM = 1  # the default stream by name, since CuPy may be set to take 0 for another
_INSTALL = (
    'CuPy is not installed: pip install "rectigauss[cupy]" for CUDA 13, '
    'or "rectigauss[cupy-cuda12]" for CUDA 12'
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


class Trials:
    """What the first use of one bridge has shown, on each device and in each dtype."""

    def __init__(self) -> None:
        self._found: dict[tuple[int, Any], cuda.CudaEngine | str] = {}
        self._lock = threading.RLock()

    def known(self, device: int, dtype: Any) -> cuda.CudaEngine | str | None:
        return self._found.get((device, dtype))

    def engine(
        self,
        device: int,
        dtype: Any,
        scope: Callable[[Loan], contextlib.AbstractContextManager[Any]],
        run: Callable[[cuda.CudaEngine], cuda.Run],
    ) -> cuda.CudaEngine | str:
        """The engine, or the reason why there is none.

        The kernels are tried within `scope`, and then through the whole bridge by `run`.
        """
        if isinstance(library := borrowed_cupy(), str):
            return library

        def attempt() -> cuda.CudaEngine | str:
            with scope(Loan(library, device)):
                found = library.proved(device, dtype)
            if isinstance(found, str):
                return found
            return cuda.bridge_fault(run(found), NUMPY, dtype) or found

        with self._lock:
            if (device, dtype) not in self._found:
                self._found[device, dtype] = cuda.guarded(attempt, f"CuPy on device {device}")
            return self._found[device, dtype]
