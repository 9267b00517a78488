"""The adapter for CuPy.

It takes the CUDA kernels once they have passed their trial on the device, and otherwise the
portable core.
"""

import contextlib
import functools
import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.ops import Array, Arrays
from .._engines import cuda
from .._engines.backward import Gradient
from .._engines.base import Engine
from .._engines.points import PerPoint, Points
from .._engines.tasks import Check, Task
from . import notice, versions
from .base import Library, device_entries, filled
from .numpy import NUMPY
from .trials import FIRST_USE, Trials

# `Library.clear_constant_inputs` in one launch. `own`, `row` and `column` broadcast the diagonal.
_CLEAR_CONSTANT_INPUTS = """
if (i < stds) new_std[i] = isnan(own[i]) && old_std[i] > 0 ? own[i] : old_std[i];
if (i < corrs) new_corr[i] = isnan(row[i]) || isnan(column[i]) ? T(i / m % m == i % m) : corr[i];
"""


class CupyLibrary(Library):
    name = "CuPy"
    adaptive = False  # A boolean index would make the host wait for the device.
    tile = 256

    def __init__(self, cupy: Any, xp: Any) -> None:
        versions.check(cupy, "cupy")
        super().__init__(xp)
        self.cupy = cupy
        self._clear_constant_inputs = cupy.ElementwiseKernel(
            "raw T old_std, raw T own, raw T corr, raw T row, raw T column, "
            "int64 stds, int64 corrs, int64 m",
            "raw T new_std, raw T new_corr",
            _CLEAR_CONSTANT_INPUTS,
            "rectigauss_settle_constants",
        )
        self._trials = Trials()
        self._engines: dict[Any, cuda.CudaEngine] = {}

    @property
    def block(self) -> int:  # type: ignore[override]
        return max(1, min(2**22, cuda.free_bytes(self.cupy) // 4096))

    def max_entries(self, prototype: Array) -> int:
        return device_entries(cuda.free_bytes(self.cupy))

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
            if self.cupy.cuda.get_current_stream().is_capturing():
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

    def scope(self, prototype: Array) -> contextlib.AbstractContextManager[Any]:
        return self.device(prototype)

    def matmul(self, a: Array, b: Array) -> Array:
        # CUPY_TF32=1 lowers float32 products that have no batch axis, and no others.
        if a.dtype == np.float32 and max(a.ndim, b.ndim) <= 2:
            return (a.astype(np.float64) @ b.astype(np.float64)).astype(np.float32)
        return a @ b

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return x.clip(low, high)  # `clip` takes only one launch.

    def definite(self, matrices: Array) -> Array:
        # We eliminate by hand, because cuSOLVER reports a failed factorisation only after a wait.
        positive = matrices[:, 0, 0] > 0
        for _ in range(matrices.shape[-1] - 1):
            column = matrices[:, 1:, :1]
            matrices = matrices[:, 1:, 1:] - column * (column.mT / matrices[:, :1, :1])
            positive = positive & (matrices[:, 0, 0] > 0)
        return positive

    def are_valid(self, forms: Mapping[str, Array], kernel: str) -> list[Array]:
        engine = self.engine(
            Check(next(iter(forms))), Points(tuple(map(PerPoint, forms.values()))), kernel
        )
        if isinstance(engine, cuda.CudaEngine):
            return engine.are_valid(forms)
        return super().are_valid(forms, kernel)

    def all_true(self, flags: Sequence[Array]) -> bool:
        # Copies to pinned memory need no kernel, and do not make the host wait.
        cupy = self.cupy
        copies = []
        for x in flags:
            x = x[:1] if x.strides == (0,) else x
            memory = cupy.cuda.alloc_pinned_memory(x.size)
            copies.append(x.get(out=np.ndarray(x.shape, bool, memory), blocking=False))
        self.wait(flags[0])
        return all(x.all() for x in copies)

    def clear_constant_inputs(self, std: Array, corr: Array) -> Arrays:
        cupy = self.cupy
        diagonal = self.diagonal(corr)
        std, own = cupy.broadcast_arrays(std, diagonal)
        _, row, column = cupy.broadcast_arrays(corr, diagonal[..., :, None], diagonal[..., None, :])
        results = cupy.empty(std.shape, std.dtype), cupy.empty(corr.shape, corr.dtype)
        sizes = std.size, corr.size, corr.shape[-1]
        self._clear_constant_inputs(
            std, own, corr, row, column, *sizes, *results, size=max(sizes[:2])
        )
        return results

    def cuda_engine(self, dtype: Any) -> cuda.CudaEngine:
        """Return the engine for a dtype, which serves every device. Its kernels may be untried."""
        if dtype not in self._engines:
            self._engines[dtype] = cuda.CudaEngine(self.cupy, self, NUMPY, dtype)
        return self._engines[dtype]

    def run_on(self, engine: Engine, task: Task, points: Points) -> Arrays:
        if isinstance(task, Gradient):  # Only the bridges ask for one.
            return task.over(engine, points)
        return super().run_on(engine, task, points)

    def trial_route(self, device: int) -> cuda.Route | None:
        """Return a way to the kernels on the caller's stream, or None if that is being captured."""
        cupy = self.cupy
        stream = cupy.cuda.get_current_stream(device)
        allocator = cupy.cuda.get_allocator()

        def route(task: Task, points: Points) -> Arrays:
            with cupy.cuda.Device(device), stream, cupy.cuda.using_allocator(allocator):
                engine = self.cuda_engine(points.prototype.dtype)
                results = self.run_on(engine, task, points.converted(cupy.asarray))
                return tuple(map(cupy.asnumpy, results))

        with cupy.cuda.Device(device):
            return None if stream.is_capturing() else route

    def fused_engine(self, task: Task, points: Points, required: bool) -> Engine | str:
        device = self.device(points.prototype).id
        dtype = points.prototype.dtype
        fault = self._trials.fault(
            self.cupy, device, dtype, cuda.kernels_for(task), lambda: self.trial_route(device)
        )
        if fault is None:
            return self.cuda_engine(dtype)
        if required or fault == FIRST_USE:
            raise RuntimeError(fault)
        notice.no_cuda_kernels(fault)
        return fault


@functools.cache
def cupy_library(xp: Any) -> CupyLibrary:
    return CupyLibrary(importlib.import_module("cupy"), xp)
