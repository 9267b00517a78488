"""Hands draws to a user's function in the form that its labelled points came in."""

import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.ops import Array
from .align.columns import read_points
from .align.order import InputOrder
from .read.containers import eager_frame, in_memory, is_wrapped_frame
from .read.labelled import Axis
from .read.plain import is_a, is_plain

# Pandas infers one of these kinds for a column of objects that are all numbers.
_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal")


class Form(NamedTuple):
    """One way to hand draws to a function. The first form that the function takes is kept."""

    # Its arguments are the draws (N, m), the row of the points that each draw belongs to, and the
    # inputs that have no uncertainty.
    make: Callable[[Array, Array, Collection[int]], Any]
    warning: str = ""  # what the caller must know if this form is the one


PLAIN = Form(lambda rows, *_: rows)


class Frame:
    """Points with names or units, for a function.

    The function is given plain rows. If it refuses those, it gets rows with the names and units.
    """

    # The number of rows of a table whose other columns pass through to the function, or else None.
    size: int | None = None

    def __init__(self, points: Any) -> None:
        self.numbers = points  # the inputs, as the caller's kind of object
        labelled_array = read_points("mean", points, InputOrder(None))
        self._labels = labelled_array.axes[-1] if labelled_array.axes else Axis()
        units = np.array([None]) if labelled_array.units is None else labelled_array.units
        first_row = units.reshape(-1, units.shape[-1])[0]
        # xarray's own arithmetic ignores a unit that is only an attribute.
        attribute = is_a(points, "xarray", "DataArray", "Dataset")
        self._units = [None if attribute and isinstance(x, str) else x for x in first_row]

    def _lost_units(self) -> str:
        if all(unit is None or str(unit) in ("", "dimensionless") for unit in self._units):
            return ""
        return (
            "the function is given bare numbers, which are in these units: "
            f"{', '.join(map(str, self._units[:12]))}. If it counts on the units, as the sine of "
            "an angle in degrees or a sum of metres and centimetres does, attach or convert them "
            "inside it. To say that it does not, pass the points without their units"
        )

    def _described(self, rows: Array, *_: Any) -> Any:
        """Give the rows the names and the units of the points."""
        units = [None if isinstance(x, str) else x for x in self._units]
        if self._labels.counted:
            if len(set(map(str, units))) > 1:
                raise TypeError("one array cannot hold inputs in different units")
            return rows if units[0] is None else _quantity(rows, units[0])
        units = units * rows.shape[1] if len(units) == 1 else units
        columns = {
            label: rows[:, n] if unit is None else _quantity(rows[:, n], unit)
            for n, (label, unit) in enumerate(zip(self._labels.labels, units, strict=True))
        }
        return _in_container(self.numbers, columns, self._labels)

    def forms(self) -> list[Form]:
        plain = PLAIN._replace(warning=self._lost_units())
        if self._labels.counted and not plain.warning:
            return [plain]
        return [plain, Form(self._described)]


def _quantity(values: Array, unit: Any) -> Any:
    # pint refuses to multiply by a unit with an offset, such as degrees Celsius.
    return unit._REGISTRY.Quantity(values, unit) if hasattr(unit, "_REGISTRY") else values * unit


def _in_container(points: Any, columns: Mapping[Any, Any], inputs: Axis) -> Any:
    """Return the columns in the kind of container that the points came in."""
    if is_a(points, "xarray", "DataArray", "Dataset"):
        dataset = sys.modules["xarray"].Dataset({x: ("draw", y) for x, y in columns.items()})
        is_array = is_a(points, "xarray", "DataArray")
        return dataset.to_dataarray(inputs.name or "input").T if is_array else dataset
    if is_a(points, "astropy.table", "Table", "Row"):
        return sys.modules["astropy.table"].QTable(columns)
    if isinstance(points, np.recarray):
        fields = [(name, column.dtype) for name, column in columns.items()]
        return np.rec.fromarrays(list(columns.values()), fields)
    if isinstance(points, tuple) and hasattr(points, "_fields"):
        return points._replace(**columns)  # type: ignore[attr-defined]
    return columns


class _Pandas(Frame):
    """A pandas frame. Its numeric columns are the inputs, and the others pass through."""

    def __init__(self, x: Any) -> None:
        self._pandas = pandas = sys.modules["pandas"]
        self._table = x.to_frame().T.infer_objects() if x.ndim == 1 else x
        types = pandas.api.types
        columns = [column for _, column in self._table.items()]
        self._inputs = [
            n
            for n, column in enumerate(columns)
            if (types.is_numeric_dtype(column) and not types.is_bool_dtype(column))
            or (column.dtype == object and types.infer_dtype(column) in _NUMBERS)
        ]
        self.numbers = x.take(self._inputs, axis=x.ndim - 1)
        self.size = len(self._table)
        # pint-pandas keeps a unit in the dtype of a column.
        self._units = [getattr(columns[n].dtype, "units", None) for n in self._inputs]

    def _filled(self, rows: Array, sources: Array, certain: Collection[int]) -> Any:
        table = self._table
        drawn = {n: i for i, n in enumerate(self._inputs) if i not in certain}
        if len(drawn) == table.shape[1]:
            return self._pandas.DataFrame(rows, columns=table.columns, copy=False)
        columns = {
            n: rows[:, drawn[n]] if n in drawn else table.iloc[:, n].array.take(sources)
            for n in range(table.shape[1])
        }
        return self._pandas.DataFrame(columns).set_axis(table.columns, axis=1)

    def forms(self) -> list[Form]:
        return [Form(self._filled, self._lost_units())]


class _Narwhals(Frame):
    """A frame of any other library. Its columns of numbers are the inputs."""

    def __init__(self, x: Any, table: Any) -> None:
        self._given = x
        self._table = table
        self._inputs = [name for name, kind in table.schema.items() if kind.is_numeric()]
        self.numbers = table.select(self._inputs).to_native()
        self.size = len(table)

    def _filled(self, rows: Array, sources: Array, certain: Collection[int]) -> Any:
        import narwhals

        table = self._table
        drawn = {x: i for i, x in enumerate(self._inputs) if i not in certain}
        columns = {
            name: np.ascontiguousarray(rows[:, drawn[name]])
            if name in drawn
            else table[name][sources].to_numpy()
            if table.implementation.is_pandas_like()
            else table[name][sources]
            for name in table.columns
        }
        frame = narwhals.from_dict(columns, backend=table.implementation)
        return frame if type(self._given).__module__.startswith("narwhals") else frame.to_native()

    def forms(self) -> list[Form]:
        warning = (
            "the function does not take a frame, so it is given plain rows, in the order of the "
            "points' columns. To say that this is meant, pass a plain array"
        )
        if is_wrapped_frame(self._given):
            return [Form(self._filled), PLAIN._replace(warning=warning)]
        return [Form(self._filled)]


def table_of(x: Any) -> Frame | None:
    """Return a frame of any library as a `Frame`. A labelled pandas Series is one of one row."""
    x = x if is_wrapped_frame(x) else in_memory(x)
    if is_a(x, "pandas", "DataFrame") or (
        is_a(x, "pandas", "Series") and not Axis(x.index).counted
    ):
        return _Pandas(x)
    return None if (table := eager_frame(x)) is None else _Narwhals(x, table)


def frame_of(x: Any) -> Frame | None:
    """Return the points as a `Frame`, or None if they are nothing but numbers."""
    return None if is_plain(x) else table_of(x) or Frame(x)
