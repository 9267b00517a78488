"""Counts the device memory that a task needs beside its results, if the kernels take it whole."""

import math
from typing import NamedTuple

from ..._core.exact.layer import widths
from ..backward import Gradient, Seeded
from ..joint import ExactJoint
from ..points import Points
from ..sensitivity import ExactIndices
from ..tasks import Check, HiddenMoments, IndependentUnits, Propagation, Task
from . import couples, evaluations, gradients
from .coverage import LayerTask, activations_of
from .launches import factor_arrays, network_arrays
from .schedules import backward_segments
from .workspace import entries_a_point

_MOST_BYTES = 2**29  # The workspace takes at most this many bytes, unless one point needs more.
# These bytes cover small arrays, and the padding of the planes up to a whole warp.
_SMALL_ARRAYS = 2**18
_MOST_THREADS = 2**18  # No device runs more threads than this at once.
# Each point needs this many bytes for its flags, its lookups or its one elementwise result.
_A_POINT = 24


class _Need(NamedTuple):
    """Counts of entries: the workspace's for each of its slots, and those of all other arrays."""

    a_slot: int = 0
    slots: int = 0
    others: int = 0


def scratch_bytes(task: Task, points: Points, n: int) -> int:
    """Return enough bytes for n points that are shaped like these. Very many go in rounds."""
    if isinstance(task, Gradient):
        need = _backward(task, Seeded.of(points).points, n)
    elif isinstance(task, ExactJoint | ExactIndices):
        need = _couples(task, points, n)
    else:
        need = _forward(task, points, n)
    itemsize = points.prototype.dtype.itemsize
    one = need.a_slot * itemsize
    workspace = math.ceil(1.25 * (one + min(one * need.slots, _MOST_BYTES)))
    return _SMALL_ARRAYS + _A_POINT * n + workspace + need.others * itemsize


def _forward(task: Task, points: Points, n: int) -> _Need:
    size = points.prototype.shape[-1]
    itemsize = points.prototype.dtype.itemsize
    if isinstance(task, HiddenMoments):
        return _Need(entries_a_point(task.activation, itemsize, size, {}), n)
    if isinstance(task, IndependentUnits):
        return _Need(entries_a_point(task.activation, itemsize, 1, {}), min(n, _MOST_THREADS))
    if isinstance(task, Check):
        return _Need(2 * size * (size + 3) * (task.form != "std"), n + 256 // size)
    if not isinstance(task, Propagation):
        return _Need()
    m, *hidden, q = widths(points.layers)
    deep = len(task.activations) != 1
    # For a deep network we assume that every layer is as wide as the widest.
    m, p, q = [max(m, *hidden, q)] * 3 if deep else (m, hidden[0], q)
    own = factor_arrays(m, p, scale=True, matrix=True) | network_arrays(m, p, q)
    entries = max(entries_a_point(f, itemsize, p, own) for f in activations_of(task))
    return _Need(entries + deep * 4 * p * p, n)


def _backward(task: Gradient, points: Points, n: int) -> _Need:
    assert isinstance(task.forward, LayerTask)
    if isinstance(task.forward, Propagation):
        m, p, q = widths(points.layers)
        own = gradients.network_arrays(m, p, q, backward_segments(n, p), with_factors=True)
        own |= factor_arrays(m, p, scale=True, matrix=True)
    else:
        p = 1 if isinstance(task.forward, IndependentUnits) else points.prototype.shape[-1]
        own = gradients.moments_arrays(p, backward_segments(n, p))
    a_point = sum(math.prod(x.rows.shape[1:]) for x in points.arguments if x is not None)
    weights = sum(math.prod(x.shape) for layer in points.layers for x in layer)
    terms = min(n * (a_point + weights), gradients.MOST_TERMS) + 2 * weights
    itemsize = points.prototype.dtype.itemsize
    entries = entries_a_point(activations_of(task.forward)[0], itemsize, p, own, backward=True)
    return _Need(entries, n, 2 * n * a_point + terms)


def _couples(task: ExactJoint | ExactIndices, points: Points, n: int) -> _Need:
    sizes = widths(points.layers)
    m = sizes[0]
    q = sizes[-1]
    p = sizes[1] if task.activations else min(m, q)
    results = sum(map(math.prod, task.shapes(points.layers, points.prototype).values()))
    if isinstance(task, ExactJoint):
        count = points.prototype.shape[1]
        components = m * (1 + len(task.sharings))
        tile = min(n * (count * q) ** 2, couples.MOST_TILE_ENTRIES) if task.activations else 0
        links = count**2 * sum(x is not True for x in task.sharings)
        others = tile + links + n * count * max(m, q) * task.combinations * q
    else:
        count = 1
        components = m * task.effects
        others = (2 * len(task.groups) + 1) * (components + 2 * n * q)
    others += n * (4 * results + count * (m + q * (1 + 2 * components + q)))
    entries = entries_a_point(activations_of(task)[0], 8, p, evaluations.slot_arrays(components, p))
    return _Need(entries, max(2, n * count), others)
