"""The adapter for any eager array-API library. The other adapters derive from it."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.ops import Array, Arrays, Ops, Results
from .._engines.base import Engine
from .._engines.points import PerPoint, Points
from .._engines.portable import PortableEngine
from .._engines.tasks import Check, Task

# In a call that a CUDA graph captures, an array from the host may have this many entries.
_MOST_FILLED = 256
NO_DERIVATIVE = (
    "the fused kernel gives no gradients but the first, in reverse mode, of `propagate` through "
    "one hidden layer, of `activation_moments` and of `unit_moments`"
)


class Library(Ops):
    """Converts arrays, finds their device and an engine for them, and loops over blocks."""

    name = "array API"
    lazy = False

    def __init__(self, xp: Any, name: str | None = None) -> None:
        super().__init__(xp)
        self.name = name or self.name

    # Arrays

    def kind(self, dtype: Any) -> str:
        """Classify a dtype as "float64", "float32", "half", "integer" or "other"."""
        xp = self.xp
        if xp.isdtype(dtype, ("integral", "bool")):
            return "integer"
        if not xp.isdtype(dtype, "real floating") or (bits := xp.finfo(dtype).bits) > 64:
            return "other"
        return {64: "float64", 32: "float32"}.get(bits, "half")

    def is_float32(self, x: Array) -> bool:
        """Return whether x is float32, given that it is either float32 or float64."""
        return x.dtype == self.xp.float32

    def is_number(self, x: Any) -> bool:
        """Return whether x is one plain real number, which takes the dtype of the arrays."""
        return type(x) in (float, int)

    def follows(self, x: Array) -> bool:
        """Return whether x counts as a plain number beside arrays on another device."""
        return False

    def wrapped(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the arguments. A lazy library wraps those that are of its blocks' type."""
        return arguments

    def each_matrix(self, function: Callable[[Array], Array], matrices: Array) -> Array:
        """Apply a function that keeps the shape of the matrices. A lazy library defers it."""
        return function(matrices)

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        """Give an array of this library the dtype, and put it on the device."""
        return self.xp.asarray(x, dtype=dtype, device=device)

    def beside(self, x: Array, prototype: Array) -> Array:
        """Convert a NumPy array to this library, with the dtype and the device of `prototype`."""
        return self.from_numpy(x, prototype.dtype, self.device(prototype))

    def host_float64(self) -> Array:
        """Return an empty array of the kind that keeps another library's weights in float64."""
        return np.empty(0)

    def as_integers(self, x: Array) -> Array:
        return self.xp.astype(x, self.xp.int64)

    def to_numpy(self, x: Array) -> Array:
        return np.from_dlpack(x, device="cpu")

    def strides(self, x: Array) -> Sequence[int] | None:
        """Return the strides, or None if an axis of stride 0 cannot safely be dropped."""
        return None

    def on_host(self, x: Array) -> bool:
        return True

    def wait(self, x: Array) -> None:
        """Return once x has been computed."""

    def scope(self, prototype: Array) -> contextlib.AbstractContextManager[Any]:
        # Branch-free code computes values that it then discards. NumPy would warn about them.
        return np.errstate(all="ignore")

    def is_tracing(self, arrays: Sequence[Any]) -> bool:
        """Return whether a call on these arrays, of which the first is ours, is being traced."""
        return False

    def wants_gradient(self, x: Any) -> bool:
        """Return whether x is an array with known values by which a gradient may be asked for."""
        return False

    @property
    def traceable(self) -> Ops:
        """The operations to use in steps that the caller's own compiler sees."""
        return self

    def constants(self, function: Callable[..., Arrays], *arguments: Hashable) -> Arrays:
        """Return the NumPy arrays that a function makes, in a form that a compiler can hold."""
        return function(*arguments)

    def refusing_gradients(self, call: str, results: Results, sources: Sequence[Any]) -> Results:
        """Return the results of a call that has no gradient, so that asking for one raises."""
        return results

    # Engines

    def fused_engine(self, task: Task, points: Points, required: bool) -> Engine | str:
        """Return the fused engine for these arrays, or the reason why there is none."""
        return f"there is no fused kernel for {self.name} arrays"

    def computes_on_cpu(self, prototype: Array) -> bool:
        """Return whether a call on such arrays would gain from the CPU engine."""
        return False

    def takes_cpu_kernel(self, arrays: Sequence[Array]) -> bool:
        """Return whether these arrays are sure to reach the CPU engine, if it is built."""
        return False

    def engine(self, task: Task, points: Points, kernel: str) -> Engine:
        """Return the engine that the caller's argument `kernel` asks for."""
        if kernel != "portable":
            found = self.fused_engine(task, points, required=kernel == "fused")
            if not isinstance(found, str):
                return found
            if kernel == "fused":
                raise no_fused_kernel(found)
        return PortableEngine(self)

    # Checks

    def are_valid(self, forms: Mapping[str, Array], kernel: str) -> list[Array]:
        """Flag the valid rows of each "std", "cov" or "corr" in `forms`."""
        return [
            self.run(Check(form), Points((PerPoint(self.detach(rows)),)), kernel)[0]
            for form, rows in forms.items()
        ]

    def all_true(self, flags: Sequence[Array]) -> bool:
        """Return whether every flag is true. The host waits once for all the arrays."""
        return bool(functools.reduce(self.xp.logical_and, map(self.xp.all, flags)))

    def clear_constant_inputs(self, std: Array, corr: Array) -> Arrays | None:
        """Repair the inputs whose own correlation is NaN, as `corrcoef` gives for a constant.

        Such an input becomes uncorrelated, and its std becomes NaN unless it is 0. The result is
        the new std and corr, or None if there is no such input.
        """
        xp = self.xp
        undefined = xp.isnan(self.diagonal(corr))
        if self.on_host(corr) and not self.traced(undefined) and not xp.any(undefined):
            return None
        identity = xp.broadcast_to(self.eye(corr.shape[-1], corr), corr.shape)
        corr = xp.where(undefined[..., :, None] | undefined[..., None, :], identity, corr)
        std, undefined = xp.broadcast_arrays(std, undefined)
        return xp.where(undefined & (std > 0), xp.nan, std), corr

    # Blocks of points

    def run(self, task: Task, points: Points, kernel: str) -> Arrays:
        """Run a task on at least one point. The results are in the order of `Task.names`."""
        return self.run_on(self.engine(task, points, kernel), task, points)

    def run_inline(self, task: Task, points: Points) -> Arrays:
        """Run a task that is `inline`. A compiler is given all points at once."""
        compute = functools.partial(run_block, PortableEngine(self.traceable), task)
        if self.is_tracing(points.arrays()):
            return compute(points)
        return self.loop(compute, points, task.memory_need((), points.prototype).most_points or 1)

    def run_on(self, engine: Engine, task: Task, points: Points) -> Arrays:
        """Run a task on a given engine, which must take this library's arrays."""
        size = block_size(engine, task, points)
        return self.loop(lambda block: run_block(engine, task, block), points, size)

    def loop(self, function: Callable[[Points], Arrays], points: Points, size: int) -> Arrays:
        """Call the function on blocks of `size` points, and join its results."""
        n = points.size
        if n <= size:
            return function(points)
        return self.join((function(points.part(i, min(n, i + size))) for i in range(0, n, size)), n)

    def join(self, blocks: Iterator[Arrays], n: int) -> Arrays:
        """Join the results of blocks. Each is copied as it comes, to save memory."""
        results: Arrays = ()
        start = 0
        for block in blocks:
            results = results or tuple(
                self.xp.empty((n, *x.shape[1:]), dtype=x.dtype, device=self.device(x))
                for x in block
            )
            stop = start + block[0].shape[0]
            for result, x in zip(results, block, strict=True):
                result[start:stop, ...] = x
            start = stop
        return results

    def concatenate(self, blocks: Iterator[Arrays]) -> Arrays:
        """Join the results of blocks, for arrays that must not be written to."""
        return tuple(self.xp.concat(parts, axis=0) for parts in zip(*blocks, strict=True))


def filled(target: Array, x: Array, fill: Callable[[Array, Any], Any]) -> Array:
    """Copy a small NumPy array to the device by one launch for each entry, for a CUDA graph.

    A graph would record an upload by its source's address, and replay it when that is long gone.
    """
    if x.size > _MOST_FILLED:
        raise RuntimeError(
            f"an array of shape {x.shape} is on the host, and a CUDA graph cannot hold its upload. "
            "Put the arguments and the model's weights on the device before the capture. For a "
            "model: rectigauss.MLP([(put(a), put(c)) for a, c in model.layers], model.activation), "
            "where put is cupy.asarray, or lambda x: torch.as_tensor(x, device='cuda')"
        )
    for index in np.ndindex(x.shape):
        fill(target[(*index, ...)], x[index].item())
    return target


def device_entries(free_bytes: int) -> int:
    """Return how many entries a step may hold on a device with this much free memory.

    The number is a power of 2, so that it seldom changes between calls.
    """
    return 1 << min(28, max(1, free_bytes // 256).bit_length() - 1)


def no_gradient(call: str) -> RuntimeError:
    """Return the error for a gradient of a public call that has none."""
    return RuntimeError(
        f"rectigauss.{call} has no gradient here. To use its result "
        "as a constant, detach it or make the call under torch.no_grad(), or in JAX stop the "
        "gradient of the arguments. Exact results have gradients, and so has "
        "rectigauss.estimate(..., draws=256) for a continuous model"
    )


def no_fused_kernel(reason: str) -> ValueError:
    return ValueError(f"kernel='fused' was asked for, but {reason}")


def block_size(engine: Engine, task: Task, points: Points) -> int:
    """Return how many points the engine should be given at once."""
    return engine.block_size(task.memory_need(points.layers, points.prototype), points)


def run_block(engine: Engine, task: Task, block: Points) -> Arrays:
    """Compute one block of points. The results are in the order of `Task.names`."""
    results = task.compute(engine, block.layers, block.gathered(engine.ops))
    return tuple([results[name] for name in task.names(block.layers, block.prototype)])


def run_by_parts(task: Task, points: Points, run: Callable[[Task], Arrays]) -> Arrays:
    """Compute a task that `has_parts`, given a function that runs one part on the points."""

    def named(part: Task) -> Results:
        return dict(zip(part.names(points.layers, points.prototype), run(part), strict=True))

    results = task.by_parts(named)
    return tuple(results[name] for name in task.names(points.layers, points.prototype))
