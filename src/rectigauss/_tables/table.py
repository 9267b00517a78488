"""A table of numbers that is read a block of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arguments.align.names import without_unit
from .._core.ops import Array
from . import codes, units
from .options import TableOptions

_CELLS = 2**17  # One block has about this many cells.


class WrongValues(ValueError):
    """A value is wrong though the layout was found, so no other layout is worth a try."""


class Block(NamedTuple):
    values: Array  # (rows, numeric columns)
    labels: list[Any]  # for each column that is kept, a list of text or an Arrow array


class Table(ABC):
    """A table of any format. `notes` and `decimal_comma` are complete once all is read."""

    def __init__(self, options: TableOptions, width: int, header: list[str] | None = None) -> None:
        self.options = options
        self.width = width
        self.header = header
        self.notes: list[str] = []
        self.decimal_comma = False
        self.unit_rows: list[Sequence[str]] = []  # the words that stand under the header
        self.index = {0} if header and header[0] == "" else set()  # the columns of pandas' index
        self.blank: set[int] = set()  # the columns that seem to be empty
        self.declared: dict[float, str] = {}  # the codes for a missing value that the file names
        self.rows_at_once = max(1, _CELLS // max(1, width))

    @abstractmethod
    def _read(
        self, numeric: Sequence[int], kept: Sequence[int], std_columns: Sequence[int]
    ) -> Iterator[tuple[Sequence[int], Block]]:
        """Yield the numbers of each block's rows, and the block as the file has it."""

    def blocks(
        self, numeric: Sequence[int], kept: Sequence[int], std_columns: Sequence[int] = ()
    ) -> Iterator[Block]:
        """Yield blocks of the `numeric` columns, followed by the `std_columns`.

        The two lists are the same where a cell holds both a value and its uncertainty.
        """
        columns = [*numeric, *std_columns]
        watch = codes.CodeWatcher(self.declared)
        for rows, block in self._read(numeric, kept, std_columns):
            self._check_values(block.values, rows, columns, len(numeric))
            if self.options.adjustable:
                watch.see(block.values)
            yield block
        self.notes += watch.notes(lambda n: self.column(columns[n]))

    def holds_uncertainties(self, columns: Sequence[int]) -> bool:
        """Return whether cells at the top of these columns are written as 1.0 ± 0.1."""
        return False

    def column(self, n: int) -> str:
        return (
            f"{n + 1} ({self.header[n]})"
            if self.header and any(self.header[n : n + 1])
            else f"{n + 1}"
        )

    def place(self, row: int, column: int) -> str:
        return f"row {row}, column {self.column(column)}"

    def check_units(self, value: int, std_column: int) -> None:
        """Compare the units that the table states for a column and for its standard deviation."""
        if not self.header:
            return

        def fault(own: str, other: str) -> str:
            return (
                f"column {self.column(std_column)} is in {other}, and column {self.column(value)} "
                f"{f'is in {own}' if own else 'has no unit'}. Units are not converted"
            )

        (name, own), (_, other) = (without_unit(self.header[n]) for n in (value, std_column))
        if other != name and units.differ(own, other):  # The brackets of u(T) hold no unit.
            advice = "give each standard deviation in the unit of its value"
            raise WrongValues(f"{fault(own, other)}: {advice}")
        # Words under the header may well be two spellings of one unit.
        pairs = [(row[value], row[std_column]) for row in self.unit_rows]
        self.notes += [
            f"{fault(*pair)}, so the two are read as being in one"
            for pair in pairs
            if units.differ(*pair)
        ]

    def _check_values(
        self, values: Array, rows: Sequence[int], columns: Sequence[int], m: int
    ) -> None:
        """Turn missing values into NaN. Columns after the first m are standard deviations."""
        wrong = ~np.isfinite(values)
        options = self.options
        if wrong.any() and not (options.missing or options.ragged):
            i, j = np.argwhere(wrong)[0]
            raise ValueError(
                f"{self.place(rows[i], columns[j])}: {values[i, j]} is not a finite number"
                + options.advice("to get NaN for such rows, pass --missing nan")
            )
        for code in codes.numbers_among(options.codes):
            wrong |= codes.matching(values, code)
        values[wrong] = np.nan
        for i, j in np.argwhere(values[:, m:] < 0)[:1]:
            raise WrongValues(
                f"{self.place(rows[i], columns[m + j])}: {(x := values[i, m + j])} is a negative "
                "standard deviation"
                + options.advice(f"if it is a code for a missing one, pass --missing={x}")
            )


class TypedTable(Table):
    """A table whose format states its layout, so that none need be found."""

    def __init__(
        self, kind: str, options: TableOptions, width: int, header: list[str] | None
    ) -> None:
        super().__init__(options, width, header)
        if options.header or options.delimiter:
            raise ValueError(f"a {kind} file has no header row and no delimiter")
        if options.skip:
            self.notes.append(f"--skip is not used for a {kind} file")
