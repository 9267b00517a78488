"""What the caller knows of a table before it is read."""

from collections.abc import Sequence
from typing import NamedTuple


class TableOptions(NamedTuple):
    """How to read a table. None leaves a choice to be found. Rows are counted from 1."""

    least: int  # how many numbers a row of data has at least
    names: Sequence[str] = ()  # the names that the header may hold
    decimal: str | None = None
    delimiter: str | None = None
    header: int | None = None  # the header's row, or 0 if there is no header
    skip: int | None = None
    last: int | None = None  # the last row of data
    sheet: str | None = None
    skip_text: bool = False  # whether a row with no number for any input is skipped
    missing: bool = False  # whether a cell without a value is NaN
    codes: Sequence[str] = ()  # numbers and words that also stand for no value
    ragged: bool = False  # whether a row may end early, as in a triangular matrix
    aligned: bool = False  # whether no cell can have slipped into another column, as in a workbook
    adjustable: bool = False  # whether the user has options for this table that advice can name

    def advice(self, text: str) -> str:
        return f"; {text}" if self.adjustable else ""
