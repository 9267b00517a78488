"""The adapter for any eager array-API library. The others are variations on it."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.ops import Array, Arrays, Ops
from .._engines.base import Engine
from .._engines.points import PerPoint, Points
from .._engines.portable import PortableEngine
from .._engines.tasks import Check, Task

_MOST_FILLED = 256  # entries of one array from the host, in a call that a CUDA graph captures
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
        """One of "float64", "float32", "half", "integer" and "other"."""
        xp = self.xp
        if xp.isdtype(dtype, ("integral", "bool")):
            return "integer"
        if not xp.isdtype(dtype, "real floating") or (bits := xp.finfo(dtype).bits) > 64:
            return "other"
        return {64: "float64", 32: "float32"}.get(bits, "half")

    def is_float32(self, x: Array) -> bool:
        """Of an array that is either that or float64."""
        return x.dtype == self.xp.float32

    def is_number(self, x: Any) -> bool:
        """Whether x is one plain real number, which follows the arrays beside it."""
        return type(x) in (float, int)

    def follows(self, x: Array) -> bool:
        """Whether x counts as a plain number beside arrays on another device."""
        return False

    def wrapped(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """For a lazy library: the same, with arrays of the kind that its blocks are made lazy."""
        return arguments

    def each_matrix(self, function: Callable[[Array], Array], matrices: Array) -> Array:
        """`function(matrices)`, for one that keeps their shape. A lazy library defers it."""
        return function(matrices)

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        """An array of this library, in the dtype and on the device."""
        return self.xp.asarray(x, dtype=dtype, device=device)

    def beside(self, x: Array, like: Array) -> Array:
        """A NumPy array in this library, with the dtype and on the device of `like`."""
        return self.from_numpy(x, like.dtype, self.device(like))

    def host_float64(self) -> Array:
        """An array like those in which another library's weights keep all their digits."""
        return np.empty(0)

    def as_integers(self, x: Array) -> Array:
        return self.xp.astype(x, self.xp.int64)

    def to_numpy(self, x: Array) -> Array:
        return np.from_dlpack(x, device="cpu")

    def strides(self, x: Array) -> Sequence[int] | None:
        """Where the library has strides and a stride of 0 can be dropped with no effect."""
        return None

    def on_host(self, x: Array) -> bool:
        return True

    def wait(self, x: Array) -> None:
        """Returns once x is computed."""

    def scope(self, like: Array) -> contextlib.AbstractContextManager[Any]:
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
        """The operations for steps that the caller's own compiler sees."""
        return self

    def constants(self, function: Callable[..., Arrays], *arguments: Hashable) -> Arrays:
        """Return the NumPy arrays that a function makes, in a form that a compiler can hold."""
        return function(*arguments)

    def refusing_gradients(self, call: str, results: Arrays, sources: Sequence[Any]) -> Arrays:
        """Return the results of a call that has no gradient, so that asking for one raises."""
        return results

    # Engines

    def fused_engine(self, task: Task, points: Points, required: bool) -> Engine | str:
        """The fastest engine for these arrays, or the reason why there is none but the core."""
        return f"there is no fused kernel for {self.name} arrays"

    def computes_on_cpu(self, like: Array) -> bool:
        """Whether a call on such arrays would gain from the CPU engine."""
        return False

    def takes_cpu_kernel(self, arrays: Sequence[Array]) -> bool:
        """Whether these arrays are sure to reach the CPU engine, where there is one."""
        return False

    def engine(self, task: Task, points: Points, kernel: str) -> Engine:
        """The engine for the caller's choice of kernel."""
        if kernel != "portable":
            found = self.fused_engine(task, points, required=kernel == "fused")
            if not isinstance(found, str):
                return found
            if kernel == "fused":
                raise no_fused_kernel(found)
        return PortableEngine(self)

    # Checks

    def judge(self, forms: Mapping[str, Array], kernel: str) -> list[Array]:
        """Whether each row of each form of uncertainty is valid."""
        return [
            self.run(Check(form), Points((PerPoint(self.detach(rows)),)), kernel)[0]
            for form, rows in forms.items()
        ]

    def all_true(self, flags: Sequence[Array]) -> bool:
        """The host waits once, however many arrays there are."""
        return bool(functools.reduce(self.xp.logical_and, map(self.xp.all, flags)))

    def settle_constants(self, std: Array, corr: Array) -> Arrays | None:
        """The two with no trace of inputs whose own correlation is NaN, or None if there are none.

        Such an input is then uncorrelated, and its std becomes NaN unless it is 0.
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
        """The results of the task, for at least one point."""
        return self.run_on(self.engine(task, points, kernel), task, points)

    def run_inline(self, task: Task, points: Points) -> Arrays:
        """The same for a task that is `inline`. A compiler is given all points at once."""
        compute = functools.partial(run_block, PortableEngine(self.traceable), task)
        if self.is_tracing(points.arrays()):
            return compute(points)
        return self.loop(compute, points, task.footprint((), points.like).most_points or 1)

    def run_on(self, engine: Engine, task: Task, points: Points) -> Arrays:
        """The same, on an engine that takes this library's arrays."""
        size = block_size(engine, task, points)
        return self.loop(lambda block: run_block(engine, task, block), points, size)

    def loop(self, function: Callable[[Points], Arrays], points: Points, size: int) -> Arrays:
        """Joins the results of the function on blocks of `size` points."""
        n = points.size
        if n <= size:
            return function(points)
        return self.join((function(points.part(i, min(n, i + size))) for i in range(0, n, size)), n)

    def join(self, pieces: Iterator[Arrays], n: int) -> Arrays:
        """Copies each piece as it comes, so that the results are held once."""
        results: Arrays = ()
        start = 0
        for piece in pieces:
            results = results or tuple(
                self.xp.empty((n, *x.shape[1:]), dtype=x.dtype, device=self.device(x))
                for x in piece
            )
            stop = start + piece[0].shape[0]
            for result, x in zip(results, piece, strict=True):
                result[start:stop, ...] = x
            start = stop
        return results

    def concatenate(self, pieces: Iterator[Arrays]) -> Arrays:
        """`join` for arrays that must not be written."""
        return tuple(self.xp.concat(parts, axis=0) for parts in zip(*pieces, strict=True))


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


def device_room(free_bytes: int) -> int:
    """`Ops.room` on a device. It is a power of 2, so that it seldom changes between calls."""
    return 1 << min(28, max(1, free_bytes // 256).bit_length() - 1)


def no_gradient(call: str) -> RuntimeError:
    return RuntimeError(
        f"rectigauss.{call} has no gradient here. To use its result "
        "as a constant, detach it or make the call under torch.no_grad(), or in JAX stop the "
        "gradient of the arguments. Exact results have gradients, and so has "
        "rectigauss.estimate(..., draws=256) for a continuous model"
    )


def no_fused_kernel(reason: str) -> ValueError:
    return ValueError(f"kernel='fused' was asked for, but {reason}")


def block_size(engine: Engine, task: Task, points: Points) -> int:
    return engine.block_size(task.footprint(points.layers, points.like), points)


def run_block(engine: Engine, task: Task, block: Points) -> Arrays:
    return task.compute(engine, block.layers, block.gathered(engine.ops))
