"""Calls on Dask arrays, in which each block becomes an ordinary call of its own."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._core.ops import Array, Arrays, Results
from ..._engines.tasks import Shape
from ..check.faults import InvalidUncertainty
from ..convert.arrays import aligned_blocks


def run_lazy_block(
    function: Callable[..., Results],
    names: Sequence[str],
    shape: Shape,
    row_index: Array,
    blocks: dict[str, Array],
) -> Arrays:
    """Run one block of a lazy call, and list its results in the order of `names`.

    An error names its point by the place in the whole batch, which has this shape.
    """
    try:
        results = function(row_index, **aligned_blocks(blocks))
    except InvalidUncertainty as error:
        name, point, reason = error.args
        if point:  # In `joint`, a further index counts the points of a group.
            place = np.unravel_index(row_index[point[: len(shape)]], shape)
            point = (*map(int, place), *point[len(shape) :])
        raise InvalidUncertainty(name, point, reason) from None
    return tuple(results[name] for name in names)


def _unnumbered(function: Callable[..., Any], row_index: Array, **blocks: Array) -> Results:
    results = function(**blocks)
    return results._asdict() if hasattr(results, "_fields") else {"value": results}


def blockwise(
    function: Callable[..., Any], *arguments: Any, **options: Any
) -> Callable[..., Results]:
    """Return a public function in the form that `Batch.defer` takes."""
    return functools.partial(_unnumbered, functools.partial(function, *arguments, **options))
