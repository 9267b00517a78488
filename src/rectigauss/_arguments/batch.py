"""A call on a batch of points: broadcasting, memory, progress, and the verdict of the checks."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.exact.layer import Affine
from .._core.ops import Array, Arrays
from .._engines.points import PerPoint, Points
from .._engines.tasks import Shape, Task
from .._libraries import library_of, notice
from .._libraries.base import Library
from .._libraries.numpy import NUMPY
from .faults import InvalidUncertainty
from .inputs import Inputs, aligned_blocks
from .progress import progress_bar
from .terms import Term

_PROGRESS_STEPS = 50


@functools.cache
def _memory() -> float:
    """Bytes of physical memory, or the limit of this control group if that is less."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its size, then the memory
        limits += [status[1]] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else []
    elif hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    group = Path("/sys/fs/cgroup/memory.max")
    if os.access(group, os.R_OK) and (text := group.read_text().strip()).isdecimal():
        limits.append(int(text))
    return min(limits)


def check_kernel(kernel: str) -> None:
    if not isinstance(kernel, str) or kernel not in ("auto", "portable", "fused"):
        raise ValueError(f"kernel is {kernel!r}; expected 'auto', 'portable' or 'fused'")


def _broadcast(shapes: Sequence[Shape]) -> Shape | None:
    """The common shape, if there is one. Unlike NumPy's function, it takes symbolic sizes."""
    common: Shape = ()
    for shape in shapes:
        longer, shorter = (common, shape) if len(common) > len(shape) else (shape, common)
        if shorter == longer or not shorter:
            common = longer
            continue
        pairs = list(zip(longer, (1,) * (len(longer) - len(shorter)) + shorter, strict=True))
        if any(a != 1 and b != 1 and a != b for a, b in pairs):
            return None
        common = tuple(b if a == 1 else a for a, b in pairs)
    return common


def _run(library: Library, task: Task, points: Points, kernel: str) -> Arrays:
    return library.run_inline(task, points) if task.inline else library.run(task, points, kernel)


class Verdict(NamedTuple):
    """Whether each point of one argument is valid, and how to say what is wrong with one."""

    name: str
    valid: Array
    explain: Callable[[Array], str]


class Batch:
    """Arguments whose leading axes broadcast. `ranks` counts the axes that belong to one point.

    `effects` says which arrays belong to which effect. It is empty if they are one Gaussian.
    """

    def __init__(
        self, inputs: Inputs, ranks: Mapping[str, int], effects: tuple[Term, ...] = ()
    ) -> None:
        self.effects = effects
        self.inputs, self.library, self.ranks = inputs, inputs.library, ranks
        self.arrays = inputs.arrays
        leads = [tuple(x.shape[: x.ndim - ranks[name]]) for name, x in self.arrays.items()]
        if (shape := _broadcast(leads)) is None:
            given = ", ".join(f"{name} {tuple(x.shape)}" for name, x in self.arrays.items())
            lead = " and ".join(map(str, leads))
            raise ValueError(
                f"mismatched shapes: {given}; expected leading axes that broadcast, got {lead}"
            )
        self.shape, self.size = shape, math.prod(shape)

    def reserve(self, shapes: Sequence[Shape]) -> None:
        """Refuses results that cannot fit, before any work is done."""
        like = self.inputs.like
        itemsize = 4 if self.library.is_float32(like) else 8
        needed = self.size * sum(map(math.prod, shapes)) * itemsize
        if self.library.on_host(like) and needed > _memory():
            largest = (*self.shape, *max(shapes, key=math.prod))
            raise MemoryError(
                f"the result, of shape {largest}, needs {needed / 2**30:,.1f} GiB "
                f"({needed:,} bytes) and this machine has {_memory() / 2**30:,.1f} GiB; "
                "pass fewer points at a time"
            )

    def in_float64(self) -> "Batch":
        """The same numbers, on the host if their own device has no float64."""
        library, like = self.library, self.inputs.like
        if not library.has_float64(device := library.device(like)):
            library, device = NUMPY, None
        return self._moved(library, library.xp.float64, device)

    def beside(self, other: Array) -> "Batch":
        """Return the same numbers in the library of another array, and on its device."""
        library = library_of(other) or NUMPY
        device = library.device(other)
        narrow = self.library.is_float32(self.inputs.like) or library.is_float32(other)
        dtype = (
            library.xp.float32 if narrow or not library.has_float64(device) else library.xp.float64
        )
        return self._moved(library, dtype, device)

    def _moved(self, library: Library, dtype: Any, device: Any) -> "Batch":
        moved = Inputs(library, {}, library.from_numpy(np.zeros(1), dtype, device))
        arrays = {name: moved.adopt(x) for name, x in self.arrays.items()}
        return Batch(Inputs(library, arrays, next(iter(arrays.values()))), self.ranks, self.effects)

    def with_array(self, name: str, x: Array, rank: int) -> "Batch":
        inputs = self.inputs._replace(arrays=self.arrays | {name: x})
        return Batch(inputs, {**self.ranks, name: rank}, self.effects)

    def chosen(self, numbers: Array) -> "Batch":
        """These points along one axis. They count through the leading axes, in a NumPy array."""
        library, index, arrays = self.library, self.library.indices(numbers, self.inputs.like), {}
        for name in self.arrays:
            x = self._per_point(name)
            own = index if x.lookup is None else library.xp.take(x.lookup, index)
            arrays[name] = x.rows if x.shared else library.xp.take(x.rows, own, axis=0)
        return Batch(Inputs(library, arrays, next(iter(arrays.values()))), self.ranks, self.effects)

    def distinct(self, name: str) -> Array:
        """The argument, less the repeats along any leading axis that the caller broadcast."""
        x = self.arrays[name]
        if self.size == 1:
            return x
        strides = (self.library.strides(x) or ())[: x.ndim - self.ranks[name]]
        if 0 not in strides or 0 in x.shape:
            return x
        return x[(*(slice(None if stride else 1) for stride in strides), ...)]

    def _rows(self, name: str) -> tuple[Array, Shape]:
        """The distinct points of an argument along one axis, and the shape that they had."""
        x = self.distinct(name)
        cut = x.ndim - self.ranks[name]
        lead = tuple(x.shape[:cut])
        if cut != 1:
            x = self.library.xp.reshape(x, (math.prod(lead), *x.shape[cut:]))
        return x, lead

    def _per_point(self, name: str, share: bool = True) -> PerPoint:
        xp, (rows, lead) = self.library.xp, self._rows(name)
        if (share and rows.shape[0] == 1) or rows.shape[0] == self.size:
            return PerPoint(rows)
        index = xp.reshape(self.library.arange(rows.shape[0], rows), lead)
        return PerPoint(rows, xp.reshape(xp.broadcast_to(index, self.shape), (self.size,)))

    def run(
        self,
        task: Task,
        names: Sequence[str | None],
        kernel: str,
        layers: Sequence[Affine] = (),
        remainders: Arrays = (),
        progress: bool = False,
    ) -> Arrays:
        """The results of the task on the named arguments, with the leading axes of the batch."""
        library, xp, like = self.library, self.library.xp, self.inputs.like
        if self.size == 0 or 0 in like.shape:
            device, shapes = library.device(like), task.shapes(layers, like)
            return tuple(
                xp.zeros((*self.shape, *s), dtype=like.dtype, device=device) for s in shapes
            )
        arguments = [None if name is None else self._per_point(name) for name in names]
        if self.size != 1 and all(x is None or x.shared for x in arguments):
            arguments[0] = self._per_point(str(names[0]), share=False)
        for x in remainders:
            arguments.append(None if x is None else PerPoint(x))
        points = Points(tuple(arguments), tuple(layers))
        if kernel == "auto":
            notice.if_slow(library, task, points)
        if progress:
            results = self._run_with_bar(task, points, kernel)
        else:
            results = _run(library, task, points, kernel)
        if len(self.shape) == 1:
            return tuple(results)
        return tuple([xp.reshape(x, (*self.shape, *x.shape[1:])) for x in results])

    def _run_with_bar(self, task: Task, points: Points, kernel: str) -> Arrays:
        if any(map(self.library.traced, points.arrays())):
            return _run(self.library, task, points, kernel)  # a bar could only count the tracing
        with progress_bar(self.size, True) as advance:

            def piece(block: Points) -> Arrays:
                results = _run(self.library, task, block, kernel)
                self.library.wait(results[0])
                advance(block.size)
                return results

            size = max(task.fewest_points, -(-self.size // _PROGRESS_STEPS))
            return self.library.loop(piece, points, size)

    def judge(self, names: Mapping[str, str], kernel: str) -> list[Array]:
        """Whether each distinct point of some arrays is valid. They are named by their forms."""
        forms, leads = {}, []
        for form, name in names.items():
            forms[form], lead = self._rows(name)
            leads.append(lead)
        flags = self.library.judge(forms, kernel)
        for n, lead in enumerate(leads):
            flags[n] = flags[n] if len(lead) == 1 else self.library.xp.reshape(flags[n], lead)
        return flags

    def settle(self, verdicts: Sequence[Verdict]) -> Array | None:
        """Raises for the first invalid point. Under tracing, returns which points are valid."""
        library, xp = self.library, self.library.xp
        flags = [verdict.valid for verdict in verdicts]
        if any(map(library.traced, flags)):
            return functools.reduce(xp.logical_and, flags)
        if not flags or library.all_true(flags):
            return None
        verdict = next(v for v in verdicts if not library.all_true([v.valid]))
        valid, x = library.to_numpy(verdict.valid), self.distinct(verdict.name)
        lead = x.shape[: x.ndim - self.ranks[verdict.name]]
        found = np.unravel_index(np.argmin(valid), valid.shape)
        point = (0,) * (len(self.shape) - len(found)) + tuple(map(int, found))
        own = (
            i if size > 1 else 0
            for i, size in zip(point[len(point) - len(lead) :], lead, strict=True)
        )
        reason = verdict.explain(library.to_numpy(x[(*own, ...)]))
        raise InvalidUncertainty(verdict.name, point if lead else None, reason)

    def voided(self, results: Arrays, valid: Array | None) -> Arrays:
        """NaN for each point that is not valid, in its derivatives too."""
        if valid is None:
            return results
        xp = self.library.xp
        factor = xp.where(valid, xp.ones_like(valid, dtype=results[0].dtype), xp.nan)
        lead = (1,) * (len(self.shape) - valid.ndim) + tuple(valid.shape)
        return tuple(x * xp.reshape(factor, lead + (1,) * (x.ndim - len(lead))) for x in results)

    def only_where(self, valid: Array) -> "Batch":
        """Return the batch with a mean of NaN at each point that is not valid."""
        mean = self.arrays["mean"]
        mean = self.library.xp.broadcast_to(mean, (*self.shape, mean.shape[-1]))
        return self.with_array("mean", self.voided((mean,), valid)[0], 1)

    def defer(self, function: Callable[..., Arrays], shapes: Sequence[Shape]) -> Arrays:
        """Lazy results of `function(numbers, **blocks)`, for a lazy library."""
        library: Any = self.library
        arguments = {name: (x, self.ranks[name]) for name, x in self.arrays.items()}
        task = functools.partial(_on_block, function, self.shape)
        return library.defer(task, arguments, self.shape, shapes)


def _on_block(
    function: Callable[..., Arrays], shape: Shape, numbers: Array, blocks: dict[str, Array]
) -> Arrays:
    """Runs one block of a lazy call. An error names its point in the whole batch."""
    try:
        return function(numbers, **aligned_blocks(blocks))
    except InvalidUncertainty as error:
        name, point, reason = error.args
        if point:  # in a group, its last index counts the points of that group
            place = np.unravel_index(numbers[point[: len(shape)]], shape)
            point = (*map(int, place), *point[len(shape) :])
        raise InvalidUncertainty(name, point, reason) from None


def _unnumbered(function: Callable[..., Any], numbers: Array, **blocks: Array) -> Arrays:
    results = function(**blocks)
    return results if isinstance(results, tuple) else (results,)


def blockwise(
    function: Callable[..., Any], *arguments: Any, **options: Any
) -> Callable[..., Arrays]:
    """A public function in the form that `Batch.defer` takes."""
    return functools.partial(_unnumbered, functools.partial(function, *arguments, **options))
