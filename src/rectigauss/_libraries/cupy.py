"""CuPy: the CUDA driver once it has proved itself on the device, and else the portable core."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.ops import Array, Arrays
from .._engines import cuda
from .._engines.base import Engine
from .._engines.points import PerPoint, Points
from . import versions
from .base import MOST_FILLED, Library, device_room, filled
from .caller import warn
from .numpy import NUMPY

# `Library.settle_constants` in one launch. `own`, `row` and `column` broadcast the diagonal.
_SETTLE_CONSTANTS = """
if (i < stds) new_std[i] = isnan(own[i]) && old_std[i] > 0 ? own[i] : old_std[i];
if (i < corrs) new_corr[i] = isnan(row[i]) || isnan(column[i]) ? T(i / m % m == i % m) : corr[i];
"""


class CupyLibrary(Library):
    name = "CuPy"
    adaptive = False  # a boolean index makes the host wait for the device
    tile = 256

    def __init__(self, cupy: Any, xp: Any) -> None:
        versions.check(cupy, "cupy")
        super().__init__(xp)
        self.cupy = cupy
        self._settle_constants = cupy.ElementwiseKernel(
            "raw T old_std, raw T own, raw T corr, raw T row, raw T column, "
            "int64 stds, int64 corrs, int64 m",
            "raw T new_std, raw T new_corr",
            _SETTLE_CONSTANTS,
            "rectigauss_settle_constants",
        )
        self._found: dict[tuple[int, Any], cuda.CudaEngine | str] = {}
        self._warned: set[tuple[int, Any]] = set()
        self._lock = threading.Lock()

    @property
    def block(self) -> int:  # type: ignore[override]
        return max(1, min(2**22, cuda.free_bytes(self.cupy) // 4096))

    def room(self, like: Array) -> int:
        return device_room(cuda.free_bytes(self.cupy))

    def has_float64(self, device: Any) -> bool:
        return True

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        if x.device != device:
            # CuPy orders this copy neither after the work that makes its source, nor before the
            # release of that source.
            with x.device:
                source = self.cupy.asarray(x, order="C")
                self.wait(source)
            with device:
                self.wait(x := source.copy())
        with device:
            return x.astype(dtype, copy=False)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        x = np.asarray(x, dtype)
        with device:
            if x.size <= MOST_FILLED and self.cupy.cuda.get_current_stream().is_capturing():
                return filled(self.cupy.empty(x.shape, dtype), x, self.cupy.ndarray.fill)
            # CuPy would launch a kernel to fill an array without axes.
            return self.cupy.asarray(x if x.ndim else x[None]).reshape(x.shape)

    def to_numpy(self, x: Array) -> Array:
        return self.cupy.asnumpy(x)

    def strides(self, x: Array) -> Sequence[int]:
        return x.strides

    def on_host(self, x: Array) -> bool:
        return False

    def wait(self, x: Array) -> None:
        self.cupy.cuda.get_current_stream().synchronize()

    def scope(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        return self.device(like)

    def matmul(self, a: Array, b: Array) -> Array:
        # CUPY_TF32=1 lowers float32 products that have no batch axis, and no others.
        if a.dtype == np.float32 and max(a.ndim, b.ndim) <= 2:
            return (a.astype(np.float64) @ b.astype(np.float64)).astype(np.float32)
        return a @ b

    def definite(self, matrices: Array) -> Array:
        # Elimination by hand: cuSOLVER reports a failed factorisation only by synchronising.
        positive = matrices[:, 0, 0] > 0
        for _ in range(matrices.shape[-1] - 1):
            column = matrices[:, 1:, :1]
            matrices = matrices[:, 1:, 1:] - column * (column.mT / matrices[:, :1, :1])
            positive = positive & (matrices[:, 0, 0] > 0)
        return positive

    def judge(self, forms: Mapping[str, Array], kernel: str) -> list[Array]:
        engine = self.engine(Points(tuple(map(PerPoint, forms.values()))), kernel)
        if isinstance(engine, cuda.CudaEngine):
            return engine.judge(forms)
        return super().judge(forms, kernel)

    def all_true(self, flags: Sequence[Array]) -> bool:
        # Copies to pinned memory need no kernel, and do not make the host wait.
        cupy, copies = self.cupy, []
        for x in flags:
            x = x[:1] if x.strides == (0,) else x
            memory = cupy.cuda.alloc_pinned_memory(x.size)
            copies.append(x.get(out=np.ndarray(x.shape, bool, memory), blocking=False))
        self.wait(flags[0])
        return all(x.all() for x in copies)

    def settle_constants(self, std: Array, corr: Array) -> Arrays:
        cupy, diagonal = self.cupy, self.diagonal(corr)
        std, own = cupy.broadcast_arrays(std, diagonal)
        _, row, column = cupy.broadcast_arrays(corr, diagonal[..., :, None], diagonal[..., None, :])
        results = cupy.empty(std.shape, std.dtype), cupy.empty(corr.shape, corr.dtype)
        sizes = std.size, corr.size, corr.shape[-1]
        self._settle_constants(std, own, corr, row, column, *sizes, *results, size=max(sizes[:2]))
        return results

    def proved(self, device: int, dtype: Any) -> cuda.CudaEngine | str:
        """The engine, or the reason why there is none. The first use tries it."""
        with self._lock:
            if (device, dtype) not in self._found:
                with self.cupy.cuda.Device(device):
                    if self.cupy.cuda.get_current_stream().is_capturing():
                        raise RuntimeError(cuda.FIRST_USE)
                    self._found[device, dtype] = cuda.load(self.cupy, self, NUMPY, dtype)
            return self._found[device, dtype]

    def fused_engine(self, points: Points, required: bool) -> Engine | str:
        key = self.device(points.like).id, points.like.dtype
        if isinstance(found := self.proved(*key), str):
            if required:
                raise RuntimeError(found)
            if key not in self._warned:
                self._warned.add(key)
                warn(f"{found}; using the portable core", RuntimeWarning)
        return found


@functools.cache
def cupy_library(xp: Any) -> CupyLibrary:
    return CupyLibrary(importlib.import_module("cupy"), xp)
