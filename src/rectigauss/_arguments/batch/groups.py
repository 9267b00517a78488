"""The batch of `joint`, in which each item is a whole group of points."""

from ..._core.ops import Array
from ..convert.arrays import CommonArrays
from .batch import Batch


def grouped(batch: Batch, weights: Array | None = None) -> Batch:
    """Return the batch whose items are groups.

    Each array keeps its axis of n points, or gains one.
    """
    arrays = {}
    ranks = {"weights": 2}
    for name in batch.arrays:
        x = batch.arrays[name] if name == "mean" else batch.distinct(name)
        arrays[name] = x if x.ndim > batch.ranks[name] else x[None, ...]
        ranks[name] = batch.ranks[name] + 1
    mean = arrays["mean"]
    arrays["mean"] = mean = batch.library.xp.broadcast_to(mean, (*batch.shape, mean.shape[-1]))
    arrays |= {} if weights is None else {"weights": weights}
    return Batch(CommonArrays(batch.library, arrays, mean), ranks, batch.effects)
