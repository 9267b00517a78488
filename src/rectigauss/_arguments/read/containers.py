"""Opens frames, dictionaries and other containers, and finds their numbers, labels and units.

No library is imported unless the caller has already done so.
"""

import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..._core.ops import Array
from ..align.names import warn_of_label
from ..convert import units
from .labelled import Axis, LabelledArray, stacked, texts
from .plain import is_a, is_plain, plain_array

# A function that takes the labels of all columns, and returns the positions of those to keep. It
# returns None to keep them as they are.
Choose: TypeAlias = Callable[[list[str]], list[int] | None]
_FRAMES = ("pandas", "polars", "pyarrow", "dask", "dask_expr", "modin", "cudf")


def _columns(
    name: str, labels: Sequence[Any], column: Callable[[int], Any], choose: Choose | None
) -> LabelledArray:
    chosen = choose(texts(labels)) if choose else None
    chosen = list(range(len(labels))) if chosen is None else chosen
    if not chosen:
        raise ValueError(f"{name} has no columns")
    parts = [unwrap(f"column {labels[n]!r} of {name}", column(n)) for n in chosen]
    largest = max(parts, key=lambda x: x.values.ndim)
    parts = [x if x.values.ndim else x.repeated(largest) for x in parts]
    return stacked(name, parts, Axis([labels[n] for n in chosen]), last=True)


def _table(
    name: str,
    labels: Sequence[Any],
    column: Callable[[int], Any],
    choose: Choose | None,
    matrix: bool,
) -> LabelledArray:
    """Read the columns of a table. If it is a `matrix`, a column of text labels its rows."""
    heads = (np.ravel(column(n))[:1].tolist() for n in range(len(labels) * matrix))
    at = next((n for n, head in enumerate(heads) if head and isinstance(head[0], str)), None)
    if at is None:
        return _columns(name, labels, column, choose)
    rest = [n for n in range(len(labels)) if n != at]
    x = _columns(name, [labels[n] for n in rest], lambda n: column(rest[n]), choose)
    return replace(x, axes=(Axis(np.asarray(column(at)).tolist()), *x.axes[1:]))


def _series(name: str, x: Any) -> LabelledArray:
    values = getattr(x.array, "quantity", x)  # pint-pandas keeps its units there
    if values is x and not (isinstance(x.dtype, np.dtype) and x.dtype != object):
        try:
            values = x.to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError):
            values = x.to_numpy(object)
    return replace(unwrap(name, x.to_numpy() if values is x else values), axes=(Axis(x.index),))


def _pandas(name: str, x: Any, choose: Choose | None, matrix: bool) -> LabelledArray:
    if x.ndim == 1:
        chosen = choose(texts(x.index)) if choose else None
        return _series(name, x if chosen is None else x.take(chosen))
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in set(x.dtypes)):
        chosen = choose(texts(x.columns)) if choose else None
        x = x if chosen is None else x.take(chosen, axis=1)
        return LabelledArray(
            plain_array(name, x.to_numpy()), (Axis(x.index), Axis(list(x.columns)))
        )
    return _table(name, list(x.columns), lambda n: x.iloc[:, n], choose, matrix)


def is_wrapped_frame(x: Any) -> bool:
    """Return whether x has columns, but its class is from none of the usual libraries of frames.

    That may be a subclass of their frames, or a wrapper such as Narwhals'.
    """
    usual = type(x).__module__.partition(".")[0] in (*_FRAMES, "astropy")
    has_columns = hasattr(type(x), "columns") or "columns" in getattr(x, "__dict__", ())
    return has_columns and not usual and not is_a(x, "pandas", "DataFrame")


def eager_frame(x: Any) -> Any:
    """Return Narwhals' view of a frame of any library that it knows, or else None."""
    if type(x).__module__.partition(".")[0] not in _FRAMES and not is_wrapped_frame(x):
        return None
    import narwhals

    x = narwhals.to_native(x, pass_through=True)
    if type(x).__name__ == "RecordBatch":
        x = sys.modules["pyarrow"].Table.from_batches([x])
    frame = narwhals.from_native(x, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def in_memory(x: Any) -> Any:
    """Return a lazy or a wrapped frame as an eager one of its library. Anything else stays."""
    if hasattr(x, "npartitions") and hasattr(x, "index"):  # a Dask frame or series
        return x.compute()
    table = None if is_a(x, "pandas", "DataFrame") else eager_frame(x)
    return x if table is None else table.to_native()


def _frame(name: str, table: Any, choose: Choose | None, matrix: bool) -> LabelledArray:
    import narwhals

    def column(n: int) -> Array:
        series = table.get_column(labels[n])
        exact = series.dtype.is_float() or not (series.dtype.is_numeric() or series.null_count())
        return (
            series if exact or series.dtype == narwhals.String else series.cast(narwhals.Float64)
        ).to_numpy()

    return _table(name, labels := table.columns, column, choose, matrix)


def _xarray(name: str, x: Any) -> LabelledArray:
    inner = unwrap(name, x.data if units.unit_of(x.data) is not None else x.to_numpy())
    # Arithmetic may keep the attributes of the CF conventions after decoding, so they only cause a
    # warning.
    codes = [key for key in ("_FillValue", "missing_value") if key in x.attrs]
    undecoded = [key for key in codes if np.isin(inner.values, x.attrs[key]).any()]
    for key, neutral in (("scale_factor", 1), ("add_offset", 0)):
        undecoded += [key] * bool(np.any(x.attrs.get(key, neutral) != neutral))
    if undecoded:
        warn_of_label(
            f"{name} has {undecoded[0]} in its attributes, and is read as it is. If its numbers "
            "are still as they were stored, decode its dataset first, with xarray.decode_cf"
        )
    if inner.units is None and isinstance(stated := x.attrs.get("units"), str):
        inner = replace(inner, units=np.full([1] * x.ndim, stated, object))
    axes = (
        Axis(x.indexes.get(dim), None if dim == f"dim_{n}" else dim) for n, dim in enumerate(x.dims)
    )
    return replace(inner, axes=tuple(axes))


def _array(name: str, x: Any) -> LabelledArray:
    unit = units.unit_of(x)
    values = plain_array(name, x if unit is None else units.magnitude(x))
    unit_array = None
    if unit is not None:
        unit_array = np.empty([1] * values.ndim, object)
        unit_array.flat[0] = unit
    return LabelledArray(values, (Axis(),) * values.ndim, unit_array)


def unwrap(name: str, x: Any, choose: Choose | None = None, matrix: bool = False) -> LabelledArray:
    """Open any container.

    If it has columns, `choose` picks them before they are read. So the others may hold text.
    """
    if isinstance(x, LabelledArray):
        return x
    x = in_memory(x)
    if is_a(x, "pandas", "DataFrame", "Series"):
        return _pandas(name, x, choose, matrix)
    if is_a(x, "xarray", "DataArray"):
        return _xarray(name, x)
    if is_a(x, "xarray", "Dataset"):
        keys = list(x.data_vars)
        chosen = choose(texts(keys)) if choose else None
        keys = keys if chosen is None else [keys[n] for n in chosen]
        parts = sys.modules["xarray"].broadcast(*(x[key] for key in keys))
        return _columns(name, keys, parts.__getitem__, None)
    if isinstance(x, tuple) and hasattr(x, "_fields"):
        return _columns(name, x._fields, x.__getitem__, choose)
    fields = (
        list(x) if isinstance(x, Mapping) else getattr(getattr(x, "dtype", None), "names", None)
    )
    if fields is not None:  # a dictionary, a structured array, or a table of astropy
        return _table(name, fields, lambda n: x[fields[n]], choose, matrix)
    if isinstance(x, list | tuple) and not is_plain(x):
        titles = [item.name if is_a(item, "pandas", "Series") else None for item in x]
        named = None not in titles and len(set(titles)) == len(titles)
        parts = list(map(functools.partial(unwrap, name, choose=choose, matrix=matrix), x))
        return stacked(name, parts, Axis(titles if named else None), last=False)
    if (table := eager_frame(x)) is not None:
        return _frame(name, table, choose, matrix)
    if is_wrapped_frame(x):
        warn_of_label(f"{name} is a {type(x).__name__}, whose columns are read by position")
    return _array(name, x)
