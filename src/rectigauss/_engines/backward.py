"""The fused backward pass over all points, on NumPy arrays."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._core.ops import Array, Arrays
from .cpu import CpuEngine
from .points import PerPoint, Points
from .tasks import Task

_COPIED_ENTRIES = 2**22  # of the largest array of a block


def _collect(total: Array, part: PerPoint, found: Array, start: int) -> None:
    if part.lookup is not None:
        np.add.at(total, part.lookup, found)
    elif len(total) == 1:
        total += found
    else:
        total[start : start + len(found)] = found


def gradients(
    engine: CpuEngine, task: Task, points: Points, cotangents: Arrays, wanted: Sequence[bool]
) -> list[Array]:
    """By those of `points.arrays()` that are wanted, from the cotangents of the results."""
    pairs = zip(points.arrays(), wanted, strict=True)
    totals = points.with_arrays(np.zeros(x.shape, x.dtype) if want else False for x, want in pairs)
    sinks = [False if x is None else x.rows for x in totals.arguments]
    sinks += [x for layer in totals.layers for x in layer]
    flags = [x is not False for x in sinks]
    size = max(1, _COPIED_ENTRIES // task.footprint(points.layers, points.like).passed)
    for start in range(0, len(cotangents[0]), size):
        block = points.part(start, start + size)
        arguments = block.gathered(engine.ops)
        by = tuple(x[start : start + size] for x in cotangents)
        found = engine.gradient(task, points.layers, arguments, by, flags)
        for total, part, x in itertools.zip_longest(sinks, block.arguments, found):
            if x is None:
                continue
            if part is None:  # a weight
                total += x
            else:
                _collect(total, part, x, start)
    return list(itertools.compress(totals.arrays(), wanted))
