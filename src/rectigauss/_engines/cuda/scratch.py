"""The memory that a task needs on the device beside its results, if the kernels take it whole."""

import math

from ..._core.activations.catalogue import NAMED
from ..._core.exact.layer import widths
from ..._core.ops import Array
from ..tasks import Check, HiddenMoments, IndependentUnits, Layers, Propagation, Task
from .launches import network_arrays
from .workspace import entries_a_point, most_slots

_MOST_BYTES = 2**29  # beyond one point's
_SMALL_ARRAYS = 2**16
_A_POINT = 24  # bytes, for its flags, its lookups or its one elementwise result


def scratch_bytes(task: Task, layers: Layers, like: Array, n: int) -> int:
    """Enough for n points, in rounds if they are very many."""
    size, entries, slots = like.shape[-1], 0, n
    if isinstance(task, HiddenMoments):
        entries, slots = entries_a_point(task.activation, size, {}), most_slots(n, size)
    elif isinstance(task, IndependentUnits):
        entries, slots = entries_a_point(task.activation, 1, {}), most_slots(n, 1)
    elif isinstance(task, Check):
        entries, slots = 2 * size * (size + 3) * (task.form != "std"), n + 256 // size
    elif isinstance(task, Propagation):
        (m, *hidden, q), deep = widths(layers), len(task.activations) != 1
        # Beyond one hidden layer, no side of a layer is longer than the longest of all.
        m, p, q = [max(m, *hidden, q)] * 3 if deep else (m, hidden[0], q)
        spread, own = network_arrays(m, p, q, scale=True, matrix=True)
        each = (
            entries_a_point(f, p, spread | own) for f in task.activations or (NAMED["identity"],)
        )
        entries, slots = max(each) + deep * 4 * p * p, n if deep else most_slots(n, p)
    one = entries * like.dtype.itemsize
    return _SMALL_ARRAYS + _A_POINT * n + math.ceil(1.25 * (one + min(one * slots, _MOST_BYTES)))
