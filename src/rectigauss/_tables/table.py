"""A table of numbers that is read a block of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.ops import Array
from .options import Options

_CELLS = 2**17  # in one block


class Block(NamedTuple):
    values: Array  # (rows, numeric columns)
    labels: list[list[str]]  # the cells of each column that is kept as text


class Table(ABC):
    """`notes` and `decimal_comma` are complete once all blocks have been read."""

    def __init__(self, options: Options, width: int, header: list[str] | None = None) -> None:
        self.options, self.width, self.header = options, width, header
        self.notes: list[str] = []
        self.decimal_comma = False
        self.rows_at_once = max(1, _CELLS // max(1, width))

    @abstractmethod
    def blocks(
        self, numeric: Sequence[int], kept: Sequence[int], spreads: Sequence[int] = ()
    ) -> Iterator[Block]:
        """The numeric columns and then their standard deviations, from the columns `spreads`.

        Those are the numeric columns themselves where a cell holds both.
        """

    def holds_uncertainties(self, columns: Sequence[int]) -> bool:
        """Whether cells at the top of these columns are written as 1.0 ± 0.1."""
        return False

    def column(self, n: int) -> str:
        return (
            f"{n + 1} ({self.header[n]})"
            if self.header and any(self.header[n : n + 1])
            else f"{n + 1}"
        )

    def place(self, row: int, column: int) -> str:
        return f"row {row}, column {self.column(column)}"

    def check_spreads(self, values: Array, rows: Sequence[int], spreads: Sequence[int]) -> None:
        own = values[:, values.shape[1] - len(spreads) :]
        for i, j in np.argwhere(own < 0)[:1]:
            place = self.place(rows[i], spreads[j])
            raise ValueError(f"{place}: {own[i, j]} is a negative standard deviation")
