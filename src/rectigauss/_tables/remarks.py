"""What is worth a note in the rows of a table, though it is no error."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from .._core.ops import Array

_SHOWN = 5
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|somme|gesamt|mean|average|avg|mittelwert|median"
    r"|min(imum)?|max(imum)?)\W*",
    re.I,
)


def is_summary(cells: Sequence[str]) -> bool:
    """Return whether a row calls itself a total, a mean or the like."""
    return any(_SUMMARY.fullmatch(cell.strip()) for cell in cells)


class Remarks:
    """Collects what happened to unusual rows, for the notes on a table."""

    def __init__(self) -> None:
        self._counts = collections.Counter[str]()
        self._rows = collections.defaultdict[str, list[int]](list)
        self._last = collections.deque[tuple[int, Sequence[str]]](maxlen=_SHOWN)
        self._points = 0
        self._sum: Array = 0.0
        self._final: Array = 0.0

    def add(self, fate: str, row: int) -> None:
        self._counts[fate] += 1
        if self._counts[fate] <= _SHOWN:
            self._rows[fate].append(row)

    @np.errstate(all="ignore")
    def see(self, rows: Sequence[tuple[int, Sequence[str]]], values: Array) -> None:
        """Take a block of data, so as to tell in the end whether the last rows are totals."""
        self._last.extend(rows[-_SHOWN:])
        self._points += len(values)
        self._sum = self._sum + values.sum(axis=0)
        self._final = values[-1]

    @np.errstate(all="ignore")
    def _totals(self) -> list[int]:
        rows = [n for n, cells in self._last if is_summary(cells)]
        if rows or self._points < 3 or not np.all(self._final):
            return rows[: self._points - 1]
        summed = np.allclose(self._sum, 2 * self._final, rtol=1e-9, atol=0)
        return [self._last[-1][0]] * summed

    def notes(self) -> list[str]:
        notes = []
        for fate, count in self._counts.items():
            more = f" and {count - _SHOWN} more" * (count > _SHOWN)
            rows = ", ".join(map(str, self._rows[fate]))
            notes.append(f"row{'s' * (count > 1)} {rows}{more} {fate}")
        for row in self._totals():
            which = f"the last row, {row}," if row == self._last[-1][0] else f"row {row}"
            notes.append(
                f"{which} looks like a total or a mean, but is read as a point; to end before it, "
                f"pass --last {row - 1}"
            )
        return notes
