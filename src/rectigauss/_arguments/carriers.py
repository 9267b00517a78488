"""What an argument carries beside its numbers. No library is imported unless the caller has it."""

import functools
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from . import units
from .inputs import plain_array, python_numbers
from .names import warn_of_label

# Gives the columns to keep, in order, from the labels of all. None keeps them as they are.
Choose: TypeAlias = Callable[[list[str]], list[int] | None]
_FRAMES = ("pandas", "polars", "pyarrow", "dask", "dask_expr", "modin", "cudf")


@dataclass(frozen=True)
class Axis:
    labels: Any = None  # a sequence, or None
    name: Hashable = None  # that of an xarray dimension

    @property
    def counted(self) -> bool:
        """Whether it has no labels but 0, 1, 2 and so on, which say no more than a position."""
        if self.labels is None:
            return True
        return all(x == n or x == str(n) for n, x in enumerate(self.labels))


@dataclass(frozen=True)
class Carrier:
    """Numbers, with an `Axis` for each axis. `units` is an array of objects of the same rank."""

    values: Array
    axes: tuple[Axis, ...]
    units: Array | None = None

    def take(self, positions: Sequence[int], axis: int) -> "Carrier":
        axes, held = list(self.axes), self.units
        if (labels := axes[axis].labels) is not None:
            axes[axis] = replace(axes[axis], labels=list(map(list(labels).__getitem__, positions)))
        if held is not None and held.shape[axis] > 1:
            held = np.take(held, positions, axis)
        return Carrier(np.take(self.values, positions, axis), tuple(axes), held)

    def repeated(self, like: "Carrier") -> "Carrier":
        """One number, for each entry of the other."""
        held = None if self.units is None else self.units.reshape([1] * like.values.ndim)
        dtype = np.result_type(self.values.item(), like.values)
        return Carrier(np.full(like.values.shape, self.values, dtype), like.axes, held)

    def transposed(self, order: Sequence[int | None]) -> "Carrier":
        """None puts in an axis of length 1."""
        own, new = (
            [n for n in order if n is not None],
            [i for i, n in enumerate(order) if n is None],
        )
        axes = [Axis() if n is None else self.axes[n] for n in order]
        values, held = (
            x if x is None else np.expand_dims(x.transpose(own), new)
            for x in (self.values, self.units)
        )
        return Carrier(values, tuple(axes), held)


def texts(labels: Sequence[Any]) -> list[str]:
    whole = (int(x) if isinstance(x, float | np.floating) and x.is_integer() else x for x in labels)
    return [x.decode() if isinstance(x, bytes) else str(x) for x in whole]


def is_a(x: Any, module: str, *kinds: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(
        x, tuple(getattr(library, kind, ()) for kind in kinds)
    )


def is_plain(x: Any) -> bool:
    """Whether x is nothing but numbers. torch.compile can trace this for such an x."""
    if type(x) in (np.ndarray,):  # PyTorch 2.11 traces `is` wrongly for a NumPy scalar.
        return compiling() or (x.dtype.names is None and x.dtype.kind != "O")
    if x is None or type(x) in (int, float) or is_a(x, "torch", "Tensor", "SymInt", "SymFloat"):
        return True
    if type(x) in (list, tuple):
        return python_numbers(x) is not None or all(map(is_plain, x))
    if isinstance(x, (np.ndarray, np.generic)):
        return x.dtype.names is None and type(x).__module__.startswith("numpy")
    if isinstance(x, int | float):
        return True
    return units.unit_of(x) is None and library_of(x) is not None


def compiling() -> bool:
    compiler = getattr(sys.modules.get("torch"), "compiler", None)  # an old PyTorch has none
    return compiler is not None and hasattr(compiler, "is_compiling") and compiler.is_compiling()


def stacked(name: str, parts: Sequence[Carrier], outer: Axis, last: bool) -> Carrier:
    """The parts along a new first or last axis, each in the order of the first one's labels."""
    first, parts = parts[0], list(parts)
    if any(x.values.shape != first.values.shape for x in parts):
        raise ValueError(f"{name} is not a rectangular array of numbers: its parts differ in shape")
    axes = list(first.axes)
    for axis in range(first.values.ndim):
        labelled = [n for n, x in enumerate(parts) if x.axes[axis].labels is not None]
        if not labelled:
            continue
        axes[axis] = parts[labelled[0]].axes[axis]
        for n in labelled:
            if (own := parts[n].axes[axis].labels) is axes[axis].labels:
                continue
            own, wanted = texts(own), texts(axes[axis].labels)
            if own != wanted:
                places = {label: i for i, label in enumerate(own)}
                if len(places) < len(own) or places.keys() != set(wanted):
                    raise ValueError(f"the parts of {name} have different labels")
                parts[n] = parts[n].take([places[label] for label in wanted], axis)
    place, held = -1 if last else 0, None
    if any(x.units is not None for x in parts):
        each = [np.full([1] * x.values.ndim, None) if x.units is None else x.units for x in parts]
        held = np.stack(np.broadcast_arrays(*each), place)
    values = np.stack([x.values for x in parts], place)
    return Carrier(values, (*axes, outer) if last else (outer, *axes), held)


def _columns(
    name: str, labels: Sequence[Any], column: Callable[[int], Any], choose: Choose | None
) -> Carrier:
    chosen = choose(texts(labels)) if choose else None
    chosen = list(range(len(labels))) if chosen is None else chosen
    if not chosen:
        raise ValueError(f"{name} has no columns")
    parts = [unwrap(f"column {labels[n]!r} of {name}", column(n)) for n in chosen]
    like = max(parts, key=lambda x: x.values.ndim)
    parts = [x if x.values.ndim else x.repeated(like) for x in parts]
    return stacked(name, parts, Axis([labels[n] for n in chosen]), last=True)


def _table(
    name: str,
    labels: Sequence[Any],
    column: Callable[[int], Any],
    choose: Choose | None,
    matrix: bool,
) -> Carrier:
    """In a matrix, a column of text holds the labels of the rows."""
    heads = (np.ravel(column(n))[:1].tolist() for n in range(len(labels) * matrix))
    at = next((n for n, head in enumerate(heads) if head and isinstance(head[0], str)), None)
    if at is None:
        return _columns(name, labels, column, choose)
    rest = [n for n in range(len(labels)) if n != at]
    x = _columns(name, [labels[n] for n in rest], lambda n: column(rest[n]), choose)
    return replace(x, axes=(Axis(np.asarray(column(at)).tolist()), *x.axes[1:]))


def _series(name: str, x: Any) -> Carrier:
    values = getattr(x.array, "quantity", x)  # pint-pandas keeps its units there
    if values is x and not (isinstance(x.dtype, np.dtype) and x.dtype != object):
        try:
            values = x.to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError):
            values = x.to_numpy(object)
    return replace(unwrap(name, x.to_numpy() if values is x else values), axes=(Axis(x.index),))


def _pandas(name: str, x: Any, choose: Choose | None, matrix: bool) -> Carrier:
    if x.ndim == 1:
        chosen = choose(texts(x.index)) if choose else None
        return _series(name, x if chosen is None else x.take(chosen))
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in set(x.dtypes)):
        chosen = choose(texts(x.columns)) if choose else None
        x = x if chosen is None else x.take(chosen, axis=1)
        return Carrier(plain_array(name, x.to_numpy()), (Axis(x.index), Axis(list(x.columns))))
    return _table(name, list(x.columns), lambda n: x.iloc[:, n], choose, matrix)


def is_wrapped_frame(x: Any) -> bool:
    """Return whether x has columns, but its class is from none of the usual libraries of frames.

    That may be a subclass of their frames, or a wrapper such as Narwhals'.
    """
    usual = type(x).__module__.partition(".")[0] in (*_FRAMES, "astropy")
    has_columns = hasattr(type(x), "columns") or "columns" in getattr(x, "__dict__", ())
    return has_columns and not usual and not is_a(x, "pandas", "DataFrame")


def eager_frame(x: Any) -> Any:
    """Narwhals' view of a frame of any library that it knows, or else None."""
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


def _frame(name: str, table: Any, choose: Choose | None, matrix: bool) -> Carrier:
    import narwhals

    def column(n: int) -> Array:
        series = table.get_column(labels[n])
        exact = series.dtype.is_float() or not (series.dtype.is_numeric() or series.null_count())
        return (
            series if exact or series.dtype == narwhals.String else series.cast(narwhals.Float64)
        ).to_numpy()

    return _table(name, labels := table.columns, column, choose, matrix)


def _xarray(name: str, x: Any) -> Carrier:
    inner = unwrap(name, x.data if units.unit_of(x.data) is not None else x.to_numpy())
    # Arithmetic may keep the attributes of the CF conventions, so they prove nothing.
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


def _array(name: str, x: Any) -> Carrier:
    unit = units.unit_of(x)
    values = plain_array(name, x if unit is None else units.magnitude(x))
    held = None
    if unit is not None:
        held = np.empty([1] * values.ndim, object)
        held.flat[0] = unit
    return Carrier(values, (Axis(),) * values.ndim, held)


def unwrap(name: str, x: Any, choose: Choose | None = None, matrix: bool = False) -> Carrier:
    """`choose` is asked wherever x has columns, so that those it drops need not be numbers."""
    if isinstance(x, Carrier):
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
