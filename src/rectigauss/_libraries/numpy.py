"""The adapter for NumPy, whose arrays the CPU kernels take."""

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import numpy as np

from .._core.ops import Array, Arrays
from .._engines import cpu
from .._engines.base import Engine
from .._engines.points import PerPoint, Points
from .._engines.portable import PortableEngine
from .._engines.tasks import Check, Task
from .base import Library, block_size, run_block

_CACHED = 2**15  # Three arrays of this many entries fit into the processor's cache.
_SMALL = 2**10  # Up to this many entries, the time of a step is mostly that of its call.
_MOST_THREADS = 2  # More threads would mostly wait for the GIL.
# The choice of an engine on the host ignores the task and the points, so these stand in.
_ANY_CHECK = Check("std")
_NO_POINTS = Points(())
_KINDS = {"d": "float64", "f": "float32", "e": "half"}


def _broadcast_to(x: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast as NumPy does, but repeat a single number without its costly iterator."""
    if type(x) is not np.ndarray or x.size != 1 or x.ndim > len(shape):
        return np.broadcast_to(x, shape)
    repeated = np.ndarray(shape, x.dtype, x, strides=(0,) * len(shape))
    repeated.flags.writeable = False
    return repeated


def _without_wrappers() -> ModuleType:
    """Return NumPy's namespace, with steps that skip its slow wrappers in Python."""
    namespace = ModuleType(np.__name__)
    ufuncs = dict(sum=np.add, max=np.maximum, min=np.minimum, any=np.logical_or, all=np.logical_and)
    vars(namespace).update(vars(np))
    vars(namespace).update({x: functools.partial(f.reduce, axis=None) for x, f in ufuncs.items()})
    vars(namespace)["reshape"] = lambda x, shape: x.reshape(shape)
    vars(namespace)["broadcast_to"] = _broadcast_to
    return namespace


def _keep_freed_pages() -> None:
    """Stop glibc from returning each block's pages to the system, only to fault them in again.

    glibc raises its threshold for returning memory to the size of the largest block that it has
    freed. So we allocate and free one large block, whose pages are never touched.
    """
    np.empty(30 * 2**20, np.uint8)


class NumpyLibrary(Library):
    name = "NumPy"
    block = 2**18  # With blocks this large, a step outlasts the passing of the GIL between threads.
    cached = 2**17

    def __init__(self) -> None:
        super().__init__(_without_wrappers())

    def kind(self, dtype: Any) -> str:
        if dtype.kind in "iub":
            return "integer"
        return _KINDS.get(dtype.char) or ("half" if dtype.name == "bfloat16" else "other")

    def is_float32(self, x: Array) -> bool:
        return x.itemsize == 4

    def has_float64(self, device: Any) -> bool:
        return True

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        if type(x) is np.ndarray and x.dtype == dtype:
            return x
        if np.ma.isMaskedArray(x):
            return np.asarray(np.ma.filled(x.astype(dtype), np.nan))
        if 0 in x.strides and x.size and x.dtype != dtype:
            # Convert what a broadcast array holds, and not each repeat of it.
            distinct = x[tuple(slice(None if stride else 1) for stride in x.strides)]
            return np.broadcast_to(distinct.astype(dtype), x.shape)
        return np.asarray(x, dtype=dtype)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        return self.cast(x, dtype, device) if isinstance(x, np.ndarray) else np.asarray(x, dtype)

    def to_numpy(self, x: Array) -> Array:
        return x

    def strides(self, x: Array) -> Sequence[int]:
        return x.strides

    # The rest are the same operations as the defaults, in forms that NumPy runs faster.

    def at_least(self, x: Array, low: Array | float) -> Array:
        return x.clip(low, np.inf) if isinstance(low, float) else np.maximum(x, low)

    def at_most(self, x: Array, high: Array | float) -> Array:
        return x.clip(-np.inf, high) if isinstance(high, float) else np.minimum(x, high)

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return x.clip(low, high) if x.size > _SMALL else np.minimum(np.maximum(x, low), high)

    def nonzero(self, x: Array) -> Array:
        return x + (x == 0)

    def diagonal(self, x: Array) -> Array:
        return x.diagonal(0, -2, -1)

    def rows(self, x: Array, index: Array) -> Array:
        return x.take(index, axis=0)

    def power_series(self, left: Array, right: Array, x: Array) -> Array:
        if left.ndim < 4 or (left.shape[-1], right.shape[-2]) != (1, 1) or left.shape[-2] < 4:
            return super().power_series(left, right, x)
        # We take a few tiles at a time, so that they stay in the cache. NumPy hands a column times
        # a row to BLAS only if we pad them to an inner size of 2.
        shape = np.broadcast_shapes(left.shape[1:], right.shape[1:], x.shape)
        *lead, height, width = shape
        columns = np.zeros((len(left), *lead, height, 2), x.dtype)
        rows = np.zeros((len(left), *lead, 2, width), x.dtype)
        columns[..., :1] = left[::-1]
        rows[..., :1, :] = right[::-1]
        columns, rows = (y.reshape(len(y), -1, *y.shape[-2:]) for y in (columns, rows))
        x = np.broadcast_to(x, shape).reshape(-1, height, width)
        result = np.zeros(x.shape, x.dtype)
        size = max(1, _CACHED // (height * width))
        for start in range(0, len(x), size):
            part = slice(start, start + size)
            total = result[part]
            factor = x[part]
            term = None
            for column, row in zip(columns[:, part], rows[:, part], strict=True):
                total += (term := np.matmul(column, row, out=term))
                total *= factor
        return result.reshape(shape)

    def put(
        self, target: Array, where: Array, compute: Callable[..., Array], arrays: Arrays
    ) -> None:
        if not all(
            x.shape == target.shape and x.flags.c_contiguous for x in (target, where, *arrays)
        ):
            return super().put(target, where, compute, arrays)
        if len(index := np.flatnonzero(where)):
            target.reshape(-1)[index] = compute(*[x.take(index, mode="clip") for x in arrays])

    def places(self, where: Array) -> Arrays:
        return np.unravel_index(np.flatnonzero(where), where.shape)

    def definite(self, matrices: Array) -> Array:
        try:
            np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:  # NumPy's error does not say which matrix failed.
            return super().definite(matrices)
        return np.ones(len(matrices), bool)

    def are_valid(self, forms: Mapping[str, Array], kernel: str) -> list[Array]:
        engine = self.engine(_ANY_CHECK, _NO_POINTS, kernel)
        flags = list[Array]()
        for form, rows in forms.items():
            if len(rows) == 1:  # One row needs no blocks.
                flags.append(engine.check(form, rows))
            else:
                flags += self.run_on(engine, Check(form), Points((PerPoint(rows),)))
        return flags

    def all_true(self, flags: Sequence[Array]) -> bool:
        # A false flag is a byte of 0. For a few flags this takes a fraction of the time of `all`.
        return b"\0" not in b"".join(map(np.ndarray.tobytes, map(np.asarray, flags)))

    def run_on(self, engine: Engine, task: Task, points: Points) -> Arrays:
        """Run a task. The core gets a few blocks at once, since NumPy's steps use one thread."""
        if points.size == 1 and not task.reads_values:
            return run_block(engine, task, points)
        if task.reads_values:
            _keep_freed_pages()
        if task.reads_values or not isinstance(engine, PortableEngine):
            return super().run_on(engine, task, points)
        threads = min(cpu.thread_count(), _MOST_THREADS)
        n = points.size
        size = block_size(engine, task, points)
        if n > size:
            _keep_freed_pages()
        if n <= size or threads == 1:
            return super().run_on(engine, task, points)

        def compute(start: int) -> Arrays:
            with self.scope(points.prototype):
                return run_block(engine, task, points.part(start, start + size))

        pool = ThreadPoolExecutor(threads)
        try:
            return self.join(pool.map(compute, range(0, n, size)), n)
        finally:
            pool.shutdown(cancel_futures=True)

    def computes_on_cpu(self, prototype: Array) -> bool:
        return True

    def takes_cpu_kernel(self, arrays: Sequence[Array]) -> bool:
        return True

    def fused_engine(self, task: Task, points: Points, required: bool) -> Engine | str:
        return cpu_engine()


NUMPY = NumpyLibrary()


@functools.cache
def cpu_engine() -> cpu.CpuEngine | str:
    """Return the CPU engine, or the reason why there is none."""
    return cpu.load(NUMPY)
