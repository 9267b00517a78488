"""Points in a frame, for a function that takes a frame of the same kind."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np

from .._core.ops import Array
from .carriers import Axis, eager_frame, is_a

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal")  # in a column of objects


class Frame(ABC):
    """Its columns of numbers are the inputs. Any other column passes through."""

    numbers: Any  # those columns, as the caller's kind of object
    size: int  # of its rows

    @abstractmethod
    def filled(self, rows: Array, sources: Array, certain: Collection[int]) -> Any:
        """Rows `sources` of the frame, with `rows` as their inputs but for the `certain` ones."""


class _Pandas(Frame):
    def __init__(self, x: Any) -> None:
        self._pandas = pandas = sys.modules["pandas"]
        self._table = x.to_frame().T.infer_objects() if x.ndim == 1 else x
        types, columns = pandas.api.types, [column for _, column in self._table.items()]
        self._inputs = [
            n
            for n, column in enumerate(columns)
            if (types.is_numeric_dtype(column) and not types.is_bool_dtype(column))
            or (column.dtype == object and types.infer_dtype(column) in _NUMBERS)
        ]
        self.numbers, self.size = x.take(self._inputs, axis=x.ndim - 1), len(self._table)

    def filled(self, rows: Array, sources: Array, certain: Collection[int]) -> Any:
        table, drawn = self._table, {n: i for i, n in enumerate(self._inputs) if i not in certain}
        if len(drawn) == table.shape[1]:
            return self._pandas.DataFrame(rows, columns=table.columns, copy=False)
        columns = {
            n: rows[:, drawn[n]] if n in drawn else table.iloc[:, n].array.take(sources)
            for n in range(table.shape[1])
        }
        return self._pandas.DataFrame(columns).set_axis(table.columns, axis=1)


class _Narwhals(Frame):
    def __init__(self, table: Any) -> None:
        self._table = table
        self._inputs = [name for name, kind in table.schema.items() if kind.is_numeric()]
        self.numbers, self.size = table.select(self._inputs).to_native(), len(table)

    def filled(self, rows: Array, sources: Array, certain: Collection[int]) -> Any:
        import narwhals

        table, drawn = self._table, {x: i for i, x in enumerate(self._inputs) if i not in certain}
        columns = {
            name: np.ascontiguousarray(rows[:, drawn[name]])
            if name in drawn
            else table[name][sources]
            for name in table.columns
        }
        return narwhals.from_dict(columns, backend=table.implementation).to_native()


def frame_of(x: Any) -> Frame | None:
    """A pandas Series with labels counts as a frame of one row."""
    if hasattr(x, "npartitions") and hasattr(x, "index"):  # a Dask frame or series
        x = x.compute()
    if is_a(x, "pandas", "DataFrame") or (
        is_a(x, "pandas", "Series") and not Axis(x.index).counted
    ):
        return _Pandas(x)
    return None if (table := eager_frame(x)) is None else _Narwhals(table)
