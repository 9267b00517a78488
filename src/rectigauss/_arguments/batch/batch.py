"""The points of a call, with all their arrays broadcast against each other."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.ops import Affine, Array, Arrays, Results
from ..._engines.points import PerPoint, Points
from ..._engines.tasks import Shape, Shapes, Task
from ..._libraries import library_of, notice
from ..._libraries.base import Library
from ..._libraries.numpy import NUMPY
from ..check.faults import InvalidUncertainty
from ..convert.arrays import CommonArrays
from ..read.terms import EffectTerm
from .lazy import run_lazy_block
from .memory import host_memory
from .progress import progress_bar

_PROGRESS_STEPS = 50


def _broadcast(shapes: Sequence[Shape]) -> Shape | None:
    """Return the common shape, or None. Unlike NumPy's function, this takes symbolic sizes."""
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


class Validity(NamedTuple):
    """The outcome of checking one array of a batch.

    Attributes:
        name: The name of the array.
        valid: Whether each of its distinct points is valid.
        explain: Takes the array at one invalid point, and says what is wrong with it.
    """

    name: str
    valid: Array
    explain: Callable[[Array], str]


class Batch:
    """The arrays of a call, whose leading axes broadcast and count its points.

    Attributes:
        arrays: Each array under its name. The first holds the points.
        ranks: For each array, the number of last axes that belong to one point.
        effects: Which arrays belong to which effect. It is empty if they are one Gaussian.
        shape: The common shape of the leading axes.
        size: The number of points.
        prototype: The first array. Every other has its library, device and dtype.
    """

    def __init__(
        self, inputs: CommonArrays, ranks: Mapping[str, int], effects: tuple[EffectTerm, ...] = ()
    ) -> None:
        self.effects = effects
        self.common = inputs
        self.prototype = inputs.prototype
        self.library = inputs.library
        self.ranks = ranks
        self.arrays = inputs.arrays
        leads = [tuple(x.shape[: x.ndim - ranks[name]]) for name, x in self.arrays.items()]
        if (shape := _broadcast(leads)) is None:
            given = ", ".join(f"{name} {tuple(x.shape)}" for name, x in self.arrays.items())
            lead = " and ".join(map(str, leads))
            raise ValueError(
                f"mismatched shapes: {given}; expected leading axes that broadcast, got {lead}"
            )
        self.shape = shape
        self.size = math.prod(shape)

    def adopt(self, x: Array) -> Array:
        """Return an array of any library in the library, device and dtype of the batch."""
        return self.common.adopt(x)

    def reserve(self, shapes: Shapes) -> None:
        """Raise MemoryError if results of these shapes cannot fit, before any work is done."""
        prototype = self.prototype
        itemsize = 4 if self.library.is_float32(prototype) else 8
        needed = self.size * sum(map(math.prod, shapes.values())) * itemsize
        if self.library.on_host(prototype) and needed > host_memory():
            largest = (*self.shape, *max(shapes.values(), key=math.prod))
            raise MemoryError(
                f"the result, of shape {largest}, needs {needed / 2**30:,.1f} GiB "
                f"({needed:,} bytes) and this machine has {host_memory() / 2**30:,.1f} GiB; "
                "pass fewer points at a time"
            )

    def in_float64(self) -> "Batch":
        """Return the batch in float64. It moves to the host if its device has no float64."""
        library = self.library
        prototype = self.prototype
        if not library.has_float64(device := library.device(prototype)):
            library = NUMPY
            device = None
        return self._moved(library, library.xp.float64, device)

    def beside(self, other: Array) -> "Batch":
        """Return the same numbers in the library of another array, and on its device."""
        library = library_of(other) or NUMPY
        device = library.device(other)
        is_float32 = self.library.is_float32(self.prototype) or library.is_float32(other)
        dtype = (
            library.xp.float32
            if is_float32 or not library.has_float64(device)
            else library.xp.float64
        )
        return self._moved(library, dtype, device)

    def _moved(self, library: Library, dtype: Any, device: Any) -> "Batch":
        moved = CommonArrays(library, {}, library.from_numpy(np.zeros(1), dtype, device))
        arrays = {name: moved.adopt(x) for name, x in self.arrays.items()}
        return Batch(
            CommonArrays(library, arrays, next(iter(arrays.values()))), self.ranks, self.effects
        )

    def with_array(self, name: str, x: Array, rank: int) -> "Batch":
        inputs = self.common._replace(arrays=self.arrays | {name: x})
        return Batch(inputs, {**self.ranks, name: rank}, self.effects)

    def chosen(self, row_index: Array) -> "Batch":
        """Return some points, along one axis.

        The NumPy array `row_index` counts through the batch.
        """
        library = self.library
        index = self.library.indices(row_index, self.prototype)
        arrays = {}
        for name in self.arrays:
            x = self._per_point(name)
            own = index if x.lookup is None else library.xp.take(x.lookup, index)
            arrays[name] = x.rows if x.shared else library.xp.take(x.rows, own, axis=0)
        return Batch(
            CommonArrays(library, arrays, next(iter(arrays.values()))), self.ranks, self.effects
        )

    def distinct(self, name: str) -> Array:
        """Return an array without its repeats along any axis that the caller has broadcast."""
        x = self.arrays[name]
        if self.size == 1:
            return x
        strides = (self.library.strides(x) or ())[: x.ndim - self.ranks[name]]
        if 0 not in strides or 0 in x.shape:
            return x
        return x[(*(slice(None if stride else 1) for stride in strides), ...)]

    def _rows(self, name: str) -> tuple[Array, Shape]:
        """Return the distinct points of an array along one axis, and the shape that they had."""
        x = self.distinct(name)
        cut = x.ndim - self.ranks[name]
        lead = tuple(x.shape[:cut])
        if cut != 1:
            x = self.library.xp.reshape(x, (math.prod(lead), *x.shape[cut:]))
        return x, lead

    def _per_point(self, name: str, share: bool = True) -> PerPoint:
        xp = self.library.xp
        rows, lead = self._rows(name)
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
        low_parts: Arrays = (),
        progress: bool = False,
    ) -> Results:
        """Run a task on the arrays with these names. Each result gets the batch's leading axes."""
        library = self.library
        xp = self.library.xp
        prototype = self.prototype
        if self.size == 0 or 0 in prototype.shape:
            device = library.device(prototype)
            shapes = task.shapes(layers, prototype)
            return {
                name: xp.zeros((*self.shape, *shape), dtype=prototype.dtype, device=device)
                for name, shape in shapes.items()
            }
        arguments = [None if name is None else self._per_point(name) for name in names]
        if self.size != 1 and all(x is None or x.shared for x in arguments):
            arguments[0] = self._per_point(str(names[0]), share=False)
        for x in low_parts:
            arguments.append(None if x is None else PerPoint(x))
        points = Points(tuple(arguments), tuple(layers))
        if kernel == "auto":
            notice.if_slow(library, task, points)
        if progress:
            results = self._run_with_bar(task, points, kernel)
        else:
            results = _run(library, task, points, kernel)
        if len(self.shape) != 1:
            results = tuple([xp.reshape(x, (*self.shape, *x.shape[1:])) for x in results])
        return dict(zip(task.names(points.layers, points.prototype), results, strict=True))

    def _run_with_bar(self, task: Task, points: Points, kernel: str) -> Arrays:
        if any(map(self.library.traced, points.arrays())):
            # A progress bar would only count the tracing, so there is none.
            return _run(self.library, task, points, kernel)
        with progress_bar(self.size, True) as advance:

            def run_step(block: Points) -> Arrays:
                results = _run(self.library, task, block, kernel)
                self.library.wait(results[0])
                advance(block.size)
                return results

            size = max(task.fewest_points, -(-self.size // _PROGRESS_STEPS))
            return self.library.loop(run_step, points, size)

    def are_valid(self, names: Mapping[str, str], kernel: str) -> list[Array]:
        """Return whether each distinct point is valid, for some arrays.

        `names` gives the name of an array for each of "std", "cov" and "corr" that is to be
        checked.
        """
        forms = {}
        leads = []
        for form, name in names.items():
            forms[form], lead = self._rows(name)
            leads.append(lead)
        flags = self.library.are_valid(forms, kernel)
        for n, lead in enumerate(leads):
            flags[n] = flags[n] if len(lead) == 1 else self.library.xp.reshape(flags[n], lead)
        return flags

    def raise_if_invalid(self, validities: Sequence[Validity]) -> Array | None:
        """Raise for the first invalid point.

        Nothing can raise under tracing. There the result flags the valid points, and elsewhere it
        is None.
        """
        library = self.library
        xp = self.library.xp
        flags = [validity.valid for validity in validities]
        if any(map(library.traced, flags)):
            return functools.reduce(xp.logical_and, flags)
        if not flags or library.all_true(flags):
            return None
        validity = next(v for v in validities if not library.all_true([v.valid]))
        valid = library.to_numpy(validity.valid)
        x = self.distinct(validity.name)
        lead = x.shape[: x.ndim - self.ranks[validity.name]]
        found = np.unravel_index(np.argmin(valid), valid.shape)
        point = (0,) * (len(self.shape) - len(found)) + tuple(map(int, found))
        own = (
            i if size > 1 else 0
            for i, size in zip(point[len(point) - len(lead) :], lead, strict=True)
        )
        reason = validity.explain(library.to_numpy(x[(*own, ...)]))
        raise InvalidUncertainty(validity.name, point if lead else None, reason)

    def nan_if_invalid(self, results: Results, valid: Array | None) -> Results:
        """Make the results NaN at each point that is not valid, and their derivatives too."""
        if valid is None:
            return results
        xp = self.library.xp
        factor = xp.where(
            valid, xp.ones_like(valid, dtype=next(iter(results.values())).dtype), xp.nan
        )
        lead = (1,) * (len(self.shape) - valid.ndim) + tuple(valid.shape)
        return {
            name: x * xp.reshape(factor, lead + (1,) * (x.ndim - len(lead)))
            for name, x in results.items()
        }

    def only_where(self, valid: Array) -> "Batch":
        """Return the batch with a mean of NaN at each point that is not valid."""
        mean = self.arrays["mean"]
        mean = self.library.xp.broadcast_to(mean, (*self.shape, mean.shape[-1]))
        return self.with_array("mean", self.nan_if_invalid({"mean": mean}, valid)["mean"], 1)

    def defer(self, function: Callable[..., Results], shapes: Shapes) -> Results:
        """Return the lazy results of `function(row_index, **blocks)`, for a Dask batch."""
        library: Any = self.library
        arguments = {name: (x, self.ranks[name]) for name, x in self.arrays.items()}
        task = functools.partial(run_lazy_block, function, list(shapes), self.shape)
        arrays = library.defer(task, arguments, self.shape, list(shapes.values()))
        return dict(zip(shapes, arrays, strict=True))
