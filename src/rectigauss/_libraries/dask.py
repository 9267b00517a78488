"""The adapter for Dask. It builds a lazy graph, in which each block is an ordinary call."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from array_api_compat import array_namespace
from dask.array.utils import meta_from_array

from .._core.ops import Array, Arrays
from .._engines.tasks import Shape
from .base import Library
from .numpy import NUMPY


def _packed(
    function: Callable[..., Arrays], names: Sequence[str], row_index: Array, *blocks: Array
) -> Array:
    """Compute one block, and put its results side by side so that one task gives them all."""
    results = function(row_index, dict(zip(names, blocks, strict=True)))
    xp = array_namespace(results[0])
    batch = row_index.shape
    rows = [xp.reshape(x, (*batch, math.prod(x.shape[len(batch) :]))) for x in results]
    return xp.concat(rows, axis=-1)


class DaskLibrary(Library):
    name = "Dask"
    lazy = True

    def __init__(self) -> None:
        super().__init__(array_namespace(da.empty(0)))

    def kind(self, dtype: Any) -> str:
        return NUMPY.kind(dtype)

    def device(self, x: Array) -> None:
        """Return None, since each block has a device of its own."""

    def diagonal(self, x: Array) -> Array:
        return da.diagonal(x, axis1=-2, axis2=-1)

    def wrapped(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        kinds = {type(x._meta) for x in arguments.values() if isinstance(x, da.Array)}
        return {
            name: da.from_array(x, name=False, asarray=False)
            if type(x) in kinds and not isinstance(x, np.ndarray)
            else x
            for name, x in arguments.items()
        }

    def each_matrix(self, function: Callable[[Array], Array], matrices: Array) -> Array:
        return matrices.rechunk({-2: -1, -1: -1}).map_blocks(function, meta=matrices._meta)

    def has_float64(self, device: Any) -> bool:
        return True

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        if any(math.isnan(size) for size in x.shape):
            raise ValueError(
                f"a Dask array has the unknown shape {x.shape}; call compute_chunk_sizes() on it"
            )
        return x.astype(dtype)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        return da.from_array(np.asarray(x, dtype))

    def to_numpy(self, x: Array) -> Array:
        return np.asarray(x)

    def defer(
        self,
        function: Callable[[Array, dict[str, Array]], Arrays],
        arguments: Mapping[str, tuple[Array, int]],
        batch: Shape,
        shapes: Sequence[Shape],
    ) -> Arrays:
        """Return the lazy results of `function(row_index, blocks)`.

        `row_index` gives each point of a block its position in the flattened batch. Each argument
        comes with the number of its trailing axes that belong to one point.
        """
        axes = tuple(f"batch{n}" for n in range(len(batch)))
        indexed: list[Any] = []
        for name, (x, rank) in arguments.items():
            lead = x.ndim - rank
            x = x.rechunk(dict.fromkeys(range(lead, x.ndim), -1))
            indexed += [x, (*axes[len(axes) - lead :], *(f"{name}{n}" for n in range(rank)))]
        chunks, _ = da.unify_chunks(*indexed)
        row_index = da.zeros((), dtype=np.int64)
        for axis, size in zip(axes, batch, strict=True):
            row_index = row_index[..., None] * size + da.arange(size, chunks=(chunks[axis],))
        ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        metas = [x._meta for x in indexed[::2]]
        prototype = next((x for x in metas if not isinstance(x, np.ndarray)), metas[0])
        packed = da.blockwise(
            functools.partial(_packed, function, tuple(arguments)),
            (*axes, "results"),
            row_index,
            axes,
            *indexed,
            new_axes={"results": ends[-1]},
            concatenate=True,
            meta=meta_from_array(
                np.asarray(prototype) if np.ma.isMaskedArray(prototype) else prototype,
                len(axes) + 1,
            ),
            token="rectigauss",
        )
        columns = zip(ends[:-1], ends[1:], shapes, strict=True)
        return tuple(
            packed[..., a:b].reshape(*batch, *shape) if shape else packed[..., a]
            for a, b, shape in columns
        )


DASK = DaskLibrary()
