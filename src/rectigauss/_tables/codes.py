"""Numbers such as -9999, which instruments and archives write where they have no value."""

import collections
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from .._core.ops import Array
from .cells import is_number, plain

_DECLARATION = re.compile(r"missing|fill|no[ _-]?data|null|invalid|\bnan\b|detection.limit", re.I)
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?")
_MOST_NOTES = 3


def _usual_codes() -> Array:
    nines = [float(f"{'9' * a}.{'9' * b}") for a in range(1, 11) for b in range(6) if a + b > 1]
    negative = [-999.25, -32768, -32767, -(2**31), 1 - 2**31]
    for n in range(3, 8):
        for d in "0123456789":
            negative += [-int(x) for x in (d * n, d + "9" * n, "9" * n + d, "99" + d * (n - 1))]
    huge = [1e20, 9.999e20, 9.99e33, 9.96921e36, 9.9e37, 9.91e37, 3.4028235e38]
    huge += [10.0**n for n in range(30, 39)]
    both = np.array([x for x in nines if x != 9.9] + huge + [6999, 7999, 8888, 32767, 65535])
    return np.unique(np.r_[both, -both, [x for x in negative if x]].astype(np.float32))


_USUAL = _usual_codes()


def numbers_among(codes: Sequence[str]) -> list[float]:
    return [float(plain(code)) for code in codes if is_number(code)]


@np.errstate(over="ignore")
def matching(values: Array, code: float) -> Array:
    """Flag the values that equal a code, even if it has been stored in float32."""
    return (values == code) | (values == float(np.float32(code)))


def declared(lines: Mapping[int, str]) -> dict[float, str]:
    """Return each code that the lines above a table name, with words that say where."""
    return {
        float(number): f"row {row} declares as {line.strip()[:60]!r}"
        for row, line in lines.items()
        if _DECLARATION.search(line)
        for number in _NUMBER.findall(line)
        if not 0 <= float(number) < 99  # A number in this range is more likely a count than a code.
    }


class CodeWatcher:
    """Looks through the blocks of a table for codes that were read as data."""

    def __init__(self, stated: Mapping[float, str]) -> None:
        self._stated = stated
        self._counts = collections.Counter[tuple[float, int]]()
        self._low: Array = np.nan  # the lowest of each column's other values
        self._high: Array = np.nan

    def _set_aside(self, values: Array, found: Array) -> Array:
        for column in np.flatnonzero(found.any(axis=0)):
            own = values[found[:, column], column]
            self._counts[float(own[0]), int(column)] += len(own)
        return np.where(found, np.nan, values)

    @np.errstate(over="ignore")
    def see(self, values: Array) -> None:
        for code in self._stated:
            values = self._set_aside(values, matching(values, code))
        ends = []
        for extreme in (np.fmin, np.fmax):
            while (usual := np.isin((end := extreme.reduce(values)).astype("f"), _USUAL)).any():
                values = self._set_aside(values, usual & (values == end))
            ends.append(end)
        self._low = np.fmin(self._low, ends[0])
        self._high = np.fmax(self._high, ends[1])

    def _stands_out(self, code: float, column: int) -> bool:
        """Return whether a code lies far from the rest of its column. A real value may be 999.9."""
        low = self._low[column]
        high = self._high[column]
        if np.isnan(low):
            return code <= -999 or code >= 9999
        gap = max(low - code, code - high)
        if abs(code) > 1e10:  # Data near so large a code spreads over many powers of ten.
            return bool(abs(code) > 1e6 * max(high, -low))
        if code < 0 <= low or code <= -999:
            return bool(gap > abs(code) / 2)
        often = abs(code) >= 999 or self._counts[code, column] > 1
        return bool(often and gap > max(abs(code) / 2, high - low))

    def notes(self, name: Callable[[int], str]) -> Iterator[str]:
        columns = collections.defaultdict(list)
        for code, column in self._counts:
            if code in self._stated or self._stands_out(code, column):
                columns[code].append(column)
        for code, own in list(columns.items())[:_MOST_NOTES]:
            count = sum(self._counts[code, n] for n in own)
            text = repr(code).removesuffix(".0")
            what = self._stated.get(code, "looks like a code for a missing one")
            more = f" and {len(own) - 1} more" * bool(own[1:])
            yield (
                f"column {name(own[0])}{more}: {count} cell{'s hold' if count > 1 else ' holds'} "
                f"the value {text}, which {what}. It is read as data; to get NaN for such rows, "
                f"pass --missing={text}"
            )
