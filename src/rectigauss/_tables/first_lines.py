"""The first lines of a text table, from which its layout is found."""

import collections
import functools
import re
from collections.abc import Iterator, Sequence

from . import text
from .cells import SPREADSHEET_ERROR, is_value
from .options import TableOptions

# We read this many lines. If they hold more than _CHARACTERS, then _LONG_LINES are enough.
_LINES = 1000
_LONG_LINES = 16
_CHARACTERS = 2**18


def count_values(cells: Sequence[str]) -> int:
    return sum(map(is_value, cells))


class FirstLines:
    """The first lines of a file that are not empty, by their numbers."""

    def __init__(self, source: Iterator[str], options: TableOptions) -> None:
        self.options = options
        self.lines = dict[int, str]()
        size = 0
        above = max(options.skip or 0, options.header or 0)
        filled = (
            (n, line)
            for n, line in enumerate(source, 1)
            if (n > above or n == options.header) and line.strip(' \t\r\n,;"\xa0')
        )
        for n, line in filled:
            self.lines[n] = line
            size = size + len(line)
            if len(self.lines) >= (_LONG_LINES if size > _CHARACTERS else _LINES):
                break
        if options.ragged:  # In a ragged table, only the last row shows the width.
            self.lines.update(collections.deque(filled, 1))
        self.stated = options.delimiter
        for n, line in list(self.lines.items())[:1]:
            if found := re.fullmatch(r'"?sep=(.)"?\n?', line, re.I):
                self.stated = self.stated or found[1]
                del self.lines[n]
        self.delimiters = (self.stated,) if self.stated else text.DELIMITERS
        self.split = functools.cache(lambda n, delimiter: text.split(self.lines[n], delimiter))
        self.comments = set(filter(self._is_comment, self.lines))

    def _is_comment(self, n: int) -> bool:
        """Tell a comment from a row of data whose label or error begins with a mark."""
        if not text.COMMENT.match(line := self.lines[n]):
            return False
        return bool(text.PLAIN_COMMENT.match(line)) or not any(
            count_values(cells) >= self.options.least
            or (SPREADSHEET_ERROR.fullmatch(cells[0]) and len(cells) >= self.options.least)
            for cells in (self.split(n, delimiter) for delimiter in self.delimiters)
        )

    def below(self, row: int) -> list[int]:
        return [n for n in self.lines if n > row and n not in self.comments]

    @functools.cached_property
    def delimiter(self) -> str:
        """The delimiter that gives the most rows their numbers, with the fewest other cells."""
        rows = self.below(self.options.header or 0)
        digits = [n for n in rows if re.search(r"\d", self.lines[n])]
        # The numbers in a title must not decide, so we judge by the later half.
        half = len(digits) // 2
        data = digits[half:][-100:]

        def score(delimiter: str) -> tuple[int, ...]:
            table = [text.trimmed(self.split(n, delimiter)) for n in data]
            counts = list(map(count_values, table))
            lines = (text.uncommented(line) for line in reversed(self.lines.values()))
            split = (text.trimmed(text.split(line, delimiter)) for line in lines)
            words = next((cells for cells in split if cells and not any(map(is_value, cells))), [])
            # Under a header with a comma, "1,5" is two cells.
            whole = not (len(words) == 1 and "," in words[0])
            headed = bool(table) and len(words) == len(table[-1])
            others = sum(len(cells) - k for cells, k in zip(table, counts, strict=True) if k)
            above = [count_values(self.split(n, delimiter)) for n in digits[:half][-100:]]
            late, early = (sum(min(k, self.options.least) for k in x) for x in (counts, above))
            return late, whole, -others, early, headed

        return max(self.delimiters, key=score)
