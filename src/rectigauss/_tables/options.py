"""What the caller knows of a table before it is read."""

from collections.abc import Sequence
from typing import NamedTuple


class Options(NamedTuple):
    """None leaves a thing to be found. Rows are the file's lines, counted from 1."""

    least: int  # how many numbers a row of data has at least
    names: Sequence[str] = ()  # those that the header may hold
    decimal: str | None = None
    delimiter: str | None = None
    header: int | None = None  # its row, or 0 if there is none
    skip: int | None = None
    sheet: str | None = None
    missing: bool = False  # whether a cell without a value is NaN
    ragged: bool = False  # whether a row may end early, as in a triangular matrix
    adjustable: bool = False  # whether the user has options for this table that advice can name

    def advice(self, text: str) -> str:
        return f"; {text}" if self.adjustable else ""
