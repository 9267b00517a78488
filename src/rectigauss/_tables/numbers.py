"""Parse cells of text into numbers.

The decimal mark is a point or a comma, and is never guessed.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .._core.ops import Array
from .cells import SPREADSHEET_ERROR, is_number, plain, with_uncertainty

_FOREIGN = re.compile(r"[^0-9eEdD+\-.,| ]")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NAMES = {".": "point", ",": "comma"}
_AS_PYTHON = str.maketrans(",dD", ".ee")


class BadCell(ValueError):
    """A cell is no number. The arguments are its position among those given, and the fault."""


def _is_gap(cell: str) -> bool:
    return not any(map(str.isdigit, cell)) or bool(SPREADSHEET_ERROR.fullmatch(cell.strip()))


def _fault(cell: str) -> str:
    if with_uncertainty(cell):
        return f"{cell[:60]!r} has its own uncertainty, where a plain number is expected"
    return f"{cell[:60]!r} is not a number" if cell.strip() else "the cell is empty"


class NumberParser:
    """Parses the cells of one table, and keeps the evidence for its decimal mark."""

    def __init__(self, delimiter: str, mark: str | None, gaps: bool) -> None:
        """Start on a table. With `gaps`, a cell without a value is NaN."""
        self.delimiter = delimiter
        self.mark = mark
        self.gaps = gaps
        self.first: dict[str, str] = {}  # where each mark was first seen
        self.proven: set[str] = set()  # marks seen where no thousands separator could stand

    def parse(self, cells: Sequence[str], place: Callable[[int], str]) -> Array:
        """Return the numbers in the cells. `place` names a cell's row and column for an error."""
        text = "|".join(cells)
        try:
            if _FOREIGN.search(text) or ",|" in text + "|":
                raise ValueError
            values = np.array(list(map(float, text.translate(_AS_PYTHON).split("|"))))
            values = values.reshape(len(cells))
        except ValueError:
            cells = ["nan" if self.gaps and _is_gap(cell) else cell for cell in cells]
            for n, cell in enumerate(cells):
                if not (is_number(cell) or (self.gaps and cell == "nan")):
                    raise BadCell(n, _fault(cell)) from None
            text = "|".join(cells)
            values = np.array([float(plain(cell).translate(_AS_PYTHON)) for cell in cells])
        for n in np.flatnonzero(np.isinf(values))[:1]:
            raise BadCell(n, f"{cells[n][:60]!r} is beyond the range of float64")
        for mark in _NAMES.keys() - self.proven:
            if mark in text:
                holders = [n for n, cell in enumerate(cells) if mark in cell]
                self.first.setdefault(mark, f"{place(holders[0])}: {cells[holders[0]].strip()!r}")
                if not all(_GROUPED.fullmatch(plain(cells[n])) for n in holders):
                    self.proven.add(mark)
        return values

    def parse_pairs(self, cells: Sequence[str], place: Callable[[int], str]) -> list[Array]:
        """Return the values and the uncertainties of cells that hold both."""
        pairs = [with_uncertainty(cell) or (cell, cell) for cell in cells]
        for n, cell in enumerate(cells):
            if is_number(cell):
                fault = f"{cell[:60]!r} has no uncertainty, as others have; if it is exact, add ± 0"
                raise BadCell(n, fault)
        return [self.parse(part, place) for part in zip(*pairs, strict=True)]

    def finish(self) -> None:
        """Raise if the table as a whole leaves the meaning of a mark open."""
        for mark, where in self.first.items():
            if self.mark not in (None, mark):
                raise ValueError(f"{where} has a {_NAMES[mark]}, but --decimal is {self.mark!r}")
        if len(self.first) > 1:
            odd = (
                "."
                if self.proven == {","} or (self.delimiter == ";" and self.proven != {"."})
                else ","
            )
            raise ValueError(
                f"{self.first[odd]} has a {_NAMES[odd]} where other cells have a "
                f"{_NAMES['.,'.replace(odd, '')]}; use one decimal mark, and no thousands separator"
            )
        for mark, where in self.first.items():
            usual = "," if self.delimiter == ";" else "."
            if self.mark is None and mark != usual and mark not in self.proven:
                raise ValueError(
                    f"{where} is ambiguous, since its {_NAMES[mark]} may separate thousands; "
                    f"if it is the decimal mark, pass --decimal {mark}"
                )
