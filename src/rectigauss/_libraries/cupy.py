"""CuPy: the CUDA driver once it has proved itself on the device, and else the portable core."""

import contextlib
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.ops import Array
from .._engines import cuda
from .._engines.base import Engine
from .._engines.points import Points
from .base import Library


class CupyLibrary(Library):
    name = "CuPy"
    adaptive = False  # a boolean index makes the host wait for the device
    tile = 256

    def __init__(self, cupy: Any, xp: Any) -> None:
        super().__init__(xp)
        self.cupy = cupy
        self._found: dict[tuple[int, Any], Engine | str] = {}
        self._warned: set[tuple[int, Any]] = set()
        self._lock = threading.Lock()

    @property
    def block(self) -> int:  # type: ignore[override]
        return min(2**22, cuda.free_entries(self.cupy) // 512)

    def has_float64(self, device: Any) -> bool:
        return True

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        with device:
            return (x if x.device == device else x.copy()).astype(dtype, copy=False)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        with device:
            return self.cupy.asarray(np.asarray(x, dtype))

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

    def fused_engine(self, points: Points, required: bool) -> Engine | str:
        like = points.like
        key = self.device(like).id, like.dtype
        with self._lock:
            if key not in self._found:
                self._found[key] = cuda.load(self.cupy, self, like)
        found = self._found[key]
        if isinstance(found, str):
            if required:
                raise RuntimeError(found)
            if key not in self._warned:
                self._warned.add(key)
                warnings.warn(f"{found}; using the portable core", RuntimeWarning, stacklevel=2)
        return found
