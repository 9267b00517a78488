"""Builds a table of the same kind as the points, with the labels of their rows."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arguments.align.columns import PointAxes, axes_of_points
from .._arguments.align.order import InputOrder
from .._arguments.frames import table_of
from .._arguments.read.containers import eager_frame
from .._arguments.read.labelled import Axis, texts
from .._arguments.read.plain import is_a, is_plain
from .._core.ops import Array
from .._libraries.extras import require


def spellings(points: Any, order: InputOrder) -> list[Sequence[str] | None]:
    """List the names that the inputs may have, once `rows_of` has seen the points."""
    if (frame := table_of(points)) is None:
        return [None if Axis(order.names).counted else order.names]
    tables = (x if hasattr(x, "columns") else x.to_frame().T for x in (points, frame.numbers))
    labels = (texts(getattr(x, "column_names", None) or x.columns) for x in tables)
    return [x for x in labels if not Axis(x).counted]


def rows_of(points: Any, order: InputOrder) -> PointAxes:
    """Return the axes of the points without that of their inputs."""
    if is_a(points, "pandas", "DataFrame"):
        return PointAxes((len(points),), (Axis(points.index),))
    if is_a(points, "pandas", "Series"):
        return PointAxes((), ())
    if (table := eager_frame(points)) is not None:
        return PointAxes((len(table),), (Axis(),))
    if is_plain(points) and hasattr(points, "shape"):
        return PointAxes(tuple(points.shape[:-1]), (Axis(),) * (points.ndim - 1))
    return axes_of_points(points, order)


def _dataset(points: Any, columns: Mapping[str, Array], axes: Sequence[Axis]) -> Any:
    dims = [f"dim_{n}" if x.name is None else x.name for n, x in enumerate(axes)]
    coords = {name: x for name, x in points.coords.items() if set(x.dims) <= set(dims)}
    variables = {title: (dims, x) for title, x in columns.items()}
    return sys.modules["xarray"].Dataset(variables, points.coords.to_dataset()[list(coords)].coords)


def _index(pandas: Any, points: Any, shape: Sequence[int], axes: Sequence[Axis]) -> Any:
    if not shape:
        return [points.name if is_a(points, "pandas", "Series") and points.name is not None else 0]
    levels = [
        pandas.RangeIndex(size, name=axis.name) if axis.labels is None else axis.labels
        for size, axis in zip(shape, axes, strict=True)
    ]
    return pandas.MultiIndex.from_product(levels) if levels[1:] else levels[0]


def long_table(
    points: Any,
    columns: Mapping[str, Array],
    shape: Sequence[int],
    axes: Sequence[Axis],
    inner: Mapping[str, Sequence[str]],
) -> Any:
    """Return a table in which each point has a row for every combination of the `inner` labels.

    In pandas those are further levels of the index. Any other kind of frame gets them as columns.
    """
    sizes = [math.prod(shape), *map(len, inner.values())]
    point, *places = np.indices(sizes).reshape(len(sizes), -1)
    labels = {name: np.array(inner[name])[at] for name, at in zip(inner, places, strict=True)}
    columns = {name: x.reshape(-1) for name, x in columns.items()}
    if not is_a(points, "pandas", "DataFrame") and eager_frame(points) is not None:
        return wide_table(points, {"point": point, **labels, **columns}, shape, axes)
    pandas = require("pandas", "pandas", "a table of results for arrays")
    index = pandas.DataFrame(index=_index(pandas, points, shape, axes)).index
    outer = [index.get_level_values(n)[point] for n in range(index.nlevels if shape else 0)]
    names = [*(x.name for x in outer), *labels]
    return pandas.DataFrame(
        columns, pandas.MultiIndex.from_arrays([*outer, *labels.values()], names=names)
    )


def wide_table(
    points: Any, columns: Mapping[str, Array], shape: Sequence[int], axes: Sequence[Axis]
) -> Any:
    """Return a table of the points' kind.

    Each column is flat, with an entry for each place in `shape`.
    """
    if is_a(points, "xarray", "DataArray", "Dataset"):
        return _dataset(points, {title: x.reshape(shape) for title, x in columns.items()}, axes)
    if not is_a(points, "pandas", "DataFrame") and (table := eager_frame(points)) is not None:
        import narwhals

        return narwhals.from_dict(columns, backend=table.implementation).to_native()
    pandas = require("pandas", "pandas", "a table of results for arrays")
    return pandas.DataFrame(columns, _index(pandas, points, shape, axes))
