"""A call on a batch of points: broadcasting, memory, progress, and the verdict of the checks."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._backends import with_kernel
from ._backends.base import Job, Operand, Operands
from ._core.ops import Array, Arrays
from ._extras import require
from ._faults import InvalidUncertainty
from ._inputs import Inputs

Shape = tuple[int, ...]
_PROGRESS_STEPS = 50


@functools.cache
def _memory() -> float:
    """Bytes of physical memory, or the limit of this control group if that is less."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    group = Path("/sys/fs/cgroup/memory.max")
    if os.access(group, os.R_OK) and (text := group.read_text().strip()).isdecimal():
        limits.append(int(text))
    return min(limits)


class Verdict(NamedTuple):
    """Whether each point of one argument is valid, and how to say what is wrong with one."""

    name: str
    valid: Array
    explain: Callable[[Array], str]


class Batch:
    """Arguments whose leading axes broadcast. `ranks` counts the axes that belong to one point."""

    def __init__(self, inputs: Inputs, ranks: Mapping[str, int]) -> None:
        self.inputs, self.backend, self.ranks = inputs, inputs.backend, ranks
        self.arrays = inputs.arrays
        leads = {name: tuple(x.shape[: x.ndim - ranks[name]]) for name, x in self.arrays.items()}
        shapes = set(leads.values()) - {()} or {()}
        try:
            self.shape: Shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        except ValueError:
            given = ", ".join(f"{name} {tuple(x.shape)}" for name, x in self.arrays.items())
            lead = " and ".join(str(shape) for shape in leads.values())
            raise ValueError(
                f"mismatched shapes: {given}; expected leading axes that broadcast, got {lead}"
            ) from None
        self.size = math.prod(self.shape)

    def choose_kernel(self, kernel: str, weights: Sequence[Array] = ()) -> None:
        self.backend = with_kernel(self.backend, kernel, (*self.arrays.values(), *weights))

    def reserve(self, shapes: Sequence[Shape]) -> None:
        """Refuses results that cannot fit, before any work is done."""
        like = self.inputs.like
        itemsize = 4 if like.dtype == self.backend.xp.float32 else 8
        needed = self.size * sum(map(math.prod, shapes)) * itemsize
        if needed > _memory() and self.backend.on_host(like):
            largest = (*self.shape, *max(shapes, key=math.prod))
            raise MemoryError(
                f"the result, of shape {largest}, needs {needed / 2**30:,.1f} GiB "
                f"({needed:,} bytes) and this machine has {_memory() / 2**30:,.1f} GiB; "
                "pass fewer points at a time"
            )

    def distinct(self, name: str) -> Array:
        """The argument, less the repeats along any leading axis that the caller broadcast."""
        x = self.arrays[name]
        strides = (self.backend.strides(x) or ())[: x.ndim - self.ranks[name]]
        if 0 not in strides or 0 in x.shape:
            return x
        return x[(*(slice(None if stride else 1) for stride in strides), ...)]

    def rows(self, name: str) -> tuple[Array, Shape]:
        """The distinct points of an argument along one axis, and the shape that they had."""
        x = self.distinct(name)
        cut = x.ndim - self.ranks[name]
        lead = tuple(x.shape[:cut])
        return self.backend.xp.reshape(x, (math.prod(lead), *x.shape[cut:])), lead

    def _operand(self, name: str, share: bool = True) -> Operand:
        xp, (rows, lead) = self.backend.xp, self.rows(name)
        if rows.shape[0] == self.size or (share and rows.shape[0] == 1):
            return Operand(rows)
        index = xp.reshape(self.backend.arange(rows.shape[0], rows), lead)
        return Operand(rows, xp.reshape(xp.broadcast_to(index, self.shape), (-1,)))

    def run(
        self, job: Job, names: Sequence[str | None], shapes: Sequence[Shape], progress: bool = False
    ) -> Arrays:
        """The job on the named arguments. `shapes` are those of its results for one point."""
        backend, xp, like = self.backend, self.backend.xp, self.inputs.like
        if not self.size or not all(map(math.prod, shapes)):
            device = backend.device(like)
            return tuple(
                xp.zeros((*self.shape, *s), dtype=like.dtype, device=device) for s in shapes
            )
        operands = [None if name is None else self._operand(name) for name in names]
        if self.size > 1 and all(x is None or x.shared for x in operands):
            operands[0] = self._operand(str(names[0]), share=False)
        if progress:
            results = self._run_with_bar(job, operands)
        else:
            results = backend.run(job, operands, self.size)
        return tuple(xp.reshape(x, (*self.shape, *x.shape[1:])) for x in results)

    def _run_with_bar(self, job: Job, operands: Operands) -> Arrays:
        tqdm = require("tqdm.auto", "progress", "progress=True").tqdm
        with tqdm(total=self.size, unit="point") as bar:

            def piece(part: Operands, n: int) -> Arrays:
                results = self.backend.run(job, part, n)
                self.backend.wait(results[0])
                bar.update(n)
                return results

            # Under tracing, pieces would only make the program longer.
            traced = any(x and self.backend.traced(x.rows) for x in operands)
            size = self.size if traced else -(-self.size // _PROGRESS_STEPS)
            return self.backend.loop(piece, operands, self.size, size)

    def settle(self, verdicts: Sequence[Verdict]) -> Array | None:
        """Raises for the first invalid point. Under tracing, returns which points are valid."""
        backend, xp = self.backend, self.backend.xp
        if not verdicts:
            return None
        if any(backend.traced(verdict.valid) for verdict in verdicts):
            return functools.reduce(xp.logical_and, (verdict.valid for verdict in verdicts))
        # One value comes to the host, however many arguments were checked.
        if bool(functools.reduce(xp.logical_and, (xp.all(v.valid) for v in verdicts))):
            return None
        verdict = next(v for v in verdicts if not bool(xp.all(v.valid)))
        valid, x = backend.to_numpy(verdict.valid), self.distinct(verdict.name)
        lead = x.shape[: x.ndim - self.ranks[verdict.name]]
        found = np.unravel_index(np.argmin(valid), valid.shape)
        point = (0,) * (len(self.shape) - len(found)) + tuple(map(int, found))
        own = (
            i if size > 1 else 0
            for i, size in zip(point[len(point) - len(lead) :], lead, strict=True)
        )
        reason = verdict.explain(backend.to_numpy(x[(*own, ...)]))
        raise InvalidUncertainty(verdict.name, point if lead else None, reason)

    def voided(self, results: Arrays, valid: Array | None) -> Arrays:
        """NaN for each point that is not valid, in its derivatives too."""
        if valid is None:
            return results
        xp = self.backend.xp
        factor = xp.where(valid, xp.ones_like(valid, dtype=results[0].dtype), xp.nan)
        lead = (1,) * (len(self.shape) - valid.ndim) + tuple(valid.shape)
        return tuple(x * xp.reshape(factor, lead + (1,) * (x.ndim - len(lead))) for x in results)

    def defer(self, function: Callable[..., Arrays], shapes: Sequence[Shape]) -> Arrays:
        """Lazy results of `function(numbers, **blocks)`, for a lazy backend."""
        backend: Any = self.backend
        arguments = {name: (x, self.ranks[name]) for name, x in self.arrays.items()}
        task = functools.partial(_on_block, function, self.shape)
        return backend.defer(task, arguments, self.shape, shapes)


def _on_block(
    function: Callable[..., Arrays], shape: Shape, numbers: Array, blocks: dict[str, Array]
) -> Arrays:
    """Runs one block of a lazy call. An error names its point in the whole batch."""
    try:
        return function(numbers, **blocks)
    except InvalidUncertainty as error:
        name, point, reason = error.args
        point = point and tuple(map(int, np.unravel_index(numbers[point], shape)))
        raise InvalidUncertainty(name, point, reason) from None


def _unnumbered(function: Callable[..., Any], numbers: Array, **blocks: Array) -> Arrays:
    results = function(**blocks)
    return results if isinstance(results, tuple) else (results,)


def blockwise(
    function: Callable[..., Any], *arguments: Any, **options: Any
) -> Callable[..., Arrays]:
    """A public function in the form that `Batch.defer` takes."""
    return functools.partial(_unnumbered, functools.partial(function, *arguments, **options))
