"""The arguments of `joint`: points in groups, and the weights that combine them."""

from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from . import faults
from .batch import Batch, Verdict
from .carriers import is_plain
from .inputs import Inputs, plain_array
from .labels import RANKS, InputOrder, along_points


def group_size(batch: Batch) -> int:
    shape = tuple(batch.inputs.like.shape)
    if len(shape) < 2 or not batch.shape[-1]:
        raise ValueError(
            f"mean has shape {shape}; expected (..., n, {shape[-1]}), with at least one of the "
            "n points that share an error"
        )
    return batch.shape[-1]


def checked_weights(weights: Any, mean: Any, inputs: InputOrder, n: int) -> Array:
    """(r, n) on the host. They follow the points, as a model's weights do, and set no dtype."""
    if not is_plain(weights):
        weights = along_points("weights", weights, mean, inputs)
    library = library_of(weights)
    weights = plain_array("weights", library.to_numpy(weights) if library else weights)
    if weights.ndim not in (1, 2) or weights.shape[-1] != n or not weights.size:
        raise ValueError(
            f"weights has shape {weights.shape}; expected ({n},) or (r, {n}), as a group has {n} "
            f"points. Their average is np.full({n}, 1 / {n})"
        )
    for entry in np.argwhere(~np.isfinite(weights))[:1].tolist():
        raise ValueError(f"weights must be finite, and entry {entry} is not")
    return np.atleast_2d(weights.astype(np.float64, copy=False))


def validate_shared(batch: Batch, kernel: str) -> None:
    if (corr := batch.arrays.get("shared_corr")) is not None:
        (valid,) = Batch(Inputs(batch.library, {"corr": corr}, corr), RANKS).judge(["corr"], kernel)
        batch.settle([Verdict("shared_corr", valid, _explained)])


def _explained(matrix: Array) -> str:
    return faults.explain_corr(matrix, "shared_corr")


def grouped(batch: Batch, weights: Array | None = None) -> Batch:
    """The batch whose points are groups: each argument keeps its axis of n points, or gains one."""
    xp, n, arrays, ranks = batch.library.xp, batch.shape[-1], {}, dict(shared_corr=2, weights=2)
    for name in batch.arrays:
        x, rank = batch.arrays[name] if name == "mean" else batch.distinct(name), batch.ranks[name]
        arrays[name] = x if x.ndim > rank or name in ranks else x[None, ...]
        ranks.setdefault(name, rank + 1)
    mean = arrays["mean"]
    arrays["mean"] = mean = xp.broadcast_to(mean, (*batch.shape[:-1], n, mean.shape[-1]))
    arrays |= {} if weights is None else {"weights": weights}
    return Batch(Inputs(batch.library, arrays, mean), ranks)
