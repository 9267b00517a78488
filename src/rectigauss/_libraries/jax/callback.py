"""A task on the CPU engine, from inside a JAX program. It reads JAX's buffers in place."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from ..._core.ops import Array, Arrays
from ..._engines.cpu import CpuEngine
from ..._engines.points import Points
from ..._engines.tasks import Task
from ..numpy import NUMPY

_COPIED_ENTRIES = 2**22  # of the results, which may be copied to JAX a block at a time


def _fill(
    engine: CpuEngine, task: Task, points: Points, depth: int, results: Sequence[Array]
) -> None:
    """`depth` counts the axes that vmap has put before those of every array."""
    batch = results[0].shape[: depth + 1]
    if any(size > 1 for layer in points.layers for x in layer for size in x.shape[:depth]):
        for n in range(batch[0]):  # one model at a time
            one = points.with_arrays(x[n % len(x)] for x in points.arrays())
            _fill(engine, task, one, depth - 1, [x[n] for x in results])
        return
    points = Points(
        tuple(x and x.folded(NUMPY, batch) for x in points.arguments),
        tuple((a[(0,) * depth], c[(0,) * depth]) for a, c in points.layers),
    )
    results = [x.reshape(-1, *x.shape[len(batch) :]) for x in results]
    size = max(1, _COPIED_ENTRIES // sum(x[0].size for x in results))
    for start in range(0, math.prod(batch), size):
        buffers = tuple(x[start : start + size] for x in results)
        block = NUMPY.run_on(engine.writing_to(buffers), task, points.part(start, start + size))
        for buffer, x in zip(buffers, block, strict=True):
            buffer[...] = x  # which costs nothing if x is that buffer


def _callback(
    engine: CpuEngine, task: Task, rank: int, context: Any, results: Sequence[Any], points: Points
) -> None:
    points, results = points.converted(np.asarray), [np.asarray(x) for x in results]
    if results[0].size:
        with NUMPY.scope(points.like):
            _fill(engine, task, points, points.like.ndim - rank, results)


def on_host(engine: CpuEngine, task: Task, points: Points) -> Arrays:
    like, n = points.like, points.size
    types = [jax.ShapeDtypeStruct((n, *s), like.dtype) for s in task.shapes(points.layers, like)]
    types += [jax.ShapeDtypeStruct((n,), bool)] * task.flagged
    callback = functools.partial(_callback, engine, task, like.ndim)
    results = buffer_callback(callback, types, vmap_method="expand_dims")(points)
    # Inside shard_map, the results differ between devices wherever an argument does.
    varying = {axis for x in points.arrays() for axis in jax.typeof(x).manual_axis_type.varying}
    return tuple(lax.pcast(results, tuple(varying), to="varying") if varying else results)
