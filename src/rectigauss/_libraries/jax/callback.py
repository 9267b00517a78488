"""Run a task on the CPU engine from inside a JAX program, on JAX's own buffers."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from ..._core.ops import Array, Arrays
from ..._engines.backward import Gradient, Seeded
from ..._engines.base import Engine
from ..._engines.cpu import CpuEngine
from ..._engines.points import PerPoint, Points
from ..._engines.tasks import IndependentUnits, Task
from ..base import Library, block_size
from ..numpy import NUMPY

_COPIED_ENTRIES = 2**22  # Results may be copied to JAX in blocks of this many entries.


def _flattened(library: Library, points: Points, batch: tuple[int, ...]) -> Points:
    """Turn the axes of vmap into points. The weights must not vary along those axes."""
    first = (0,) * (len(batch) - 1)
    return Points(
        tuple(x and x.folded(library, batch) for x in points.arguments),
        tuple((a[first], c[first]) for a, c in points.layers),
    )


def fill(
    library: Library,
    engine: Engine,
    task: Task,
    points: Points,
    depth: int,
    results: Sequence[Array],
) -> None:
    """Run a task and write into `results`. vmap has put `depth` axes before every array's own."""
    if isinstance(task, Gradient):
        return _fill_gradients(library, engine, task, Seeded.of(points), results, add=False)
    batch = results[0].shape[: depth + 1]
    if any(size > 1 for layer in points.layers for x in layer for size in x.shape[:depth]):
        for n in range(batch[0]):  # We take one model at a time.
            one = points.with_arrays(x[n % len(x)] for x in points.arrays())
            fill(library, engine, task, one, depth - 1, [x[n] for x in results])
        return
    points = _flattened(library, points, batch)
    results = [x.reshape(-1, *x.shape[len(batch) :]) for x in results]
    size = max(1, _COPIED_ENTRIES // sum(x[0].size for x in results))
    size = size if library is NUMPY else block_size(engine, task, points)
    for start in range(0, math.prod(batch), size):
        buffers = tuple(x[start : start + size] for x in results)
        block = library.run_on(engine.writing_to(buffers), task, points.part(start, start + size))
        for buffer, x in zip(buffers, block, strict=True):
            buffer[...] = x  # The copy costs nothing if x is that buffer.


def _callback(
    engine: CpuEngine, task: Task, rank: int, context: Any, results: Sequence[Any], points: Points
) -> None:
    points = points.converted(np.asarray)
    results = [np.asarray(x) for x in results]
    if any(x.size for x in results):
        with NUMPY.scope(points.prototype):
            fill(NUMPY, engine, task, points, points.prototype.ndim - rank, results)


def call(callback: Callable[..., None], types: Sequence[Any], *arguments: Any) -> Arrays:
    """Add a callback to the JAX program. `types` gives the shapes and dtypes of its results."""
    results = buffer_callback(callback, types, vmap_method="expand_dims")(*arguments)
    return varying_like(results, jax.tree.leaves(arguments))


def varying_like(arrays: Sequence[Array], others: Sequence[Array]) -> Arrays:
    """Inside shard_map, mark the arrays as differing between devices wherever the others do."""

    def axes(x: Array) -> set[Any]:
        kind = jax.typeof(x)  # The type's names for the varying axes changed in JAX 0.10.
        return set(kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma)

    varying = set().union(*map(axes, others))
    vary = functools.partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else lax.pvary
    return tuple(vary(x, tuple(missing)) if (missing := varying - axes(x)) else x for x in arrays)


def result_types(task: Task, points: Points, batch: tuple[int, ...] = ()) -> list[Any]:
    """Return the shape and the dtype of each result.

    A gradient has those of its array, which has the axes of vmap already.
    """
    if isinstance(task, Gradient):
        arrays = itertools.compress(Seeded.of(points).points.arrays(), task.wanted)
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]
    prototype = points.prototype
    lead = (*batch, points.size)
    shapes = task.shapes(points.layers, prototype).values()
    types = [jax.ShapeDtypeStruct((*lead, *shape), prototype.dtype) for shape in shapes]
    return types + [jax.ShapeDtypeStruct(lead, bool)] * (task.flag is not None)


def on_host(engine: CpuEngine, task: Task, points: Points) -> Arrays:
    """Add a task on the CPU engine to the JAX program."""
    callback = functools.partial(_callback, engine, task, points.prototype.ndim)
    return call(callback, result_types(task, points), points)


def _fill_gradients(
    library: Library,
    engine: Engine,
    task: Gradient,
    seeded: Seeded,
    results: Sequence[Array],
    add: bool,
) -> None:
    """Write the gradients into `results`, or with `add` add them.

    A result is summed along each axis of vmap on which it has length 1.
    """
    xp = library.xp
    points, cotangents = seeded
    wanted = task.wanted
    arrays = points.arrays()
    depth = cotangents[0].ndim - (1 if isinstance(task.forward, IndependentUnits) else 2)
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in [*arrays, *cotangents, *results]))
    batch += (cotangents[0].shape[depth],)
    # An array is repeated along any axis on which its gradients are to be kept apart.
    rest = iter(results)
    whole = points.with_arrays(
        xp.broadcast_to(x, next(rest).shape) if want else x
        for x, want in zip(arrays, wanted, strict=True)
    )
    is_empty = 0 in batch
    has_models = any(size > 1 for layer in whole.layers for x in layer for size in x.shape[:depth])
    for result in results if (is_empty or has_models) and not add else ():
        result[...] = 0
    if is_empty:
        return
    if has_models:
        for n in range(batch[0]):  # We take one model at a time.
            one, by, into = ([x[n % len(x)] for x in xs] for xs in (arrays, cotangents, results))
            _fill_gradients(
                library, engine, task, Seeded(points.with_arrays(one), tuple(by)), into, add=True
            )
        return
    flat = _flattened(library, whole, batch)
    flags = points.with_arrays(wanted)
    # Merging the axes of vmap into the points may have given an argument a lookup.
    flags = flags._replace(
        arguments=tuple(
            x and flag and PerPoint(flag.rows, None if x.lookup is None else False)
            for x, flag in zip(flat.arguments, flags.arguments, strict=True)
        )
    )
    tails = [x.shape[depth + 1 :] for x in cotangents]
    by = [
        xp.broadcast_to(x, batch + s).reshape(-1, *s)
        for x, s in zip(cotangents, tails, strict=True)
    ]
    of_flat = Gradient(task.forward, tuple(flags.arrays()))
    for result, x in zip(
        results, of_flat.over(engine, Seeded(flat, tuple(by)).joined()), strict=True
    ):
        if add:
            result += x.reshape(result.shape)
        else:
            result[...] = x.reshape(result.shape)
