"""Where the header and the data of a text table begin. The manual has the rules."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._arguments.align.names import Index
from . import header as headers
from . import text
from .cells import is_failed, is_time, is_value
from .first_lines import FirstLines, count_values
from .header import Header
from .options import TableOptions
from .units import is_common_unit


class TextLayout(NamedTuple):
    delimiter: str
    header: Header | None
    width: int
    skip: int  # lines before the first row of data
    notes: list[str]
    units: list[list[str]]  # the rows of words under the header
    blank: set[int]  # the columns that are empty as far as the sample goes


def _title(head: FirstLines, end: int) -> list[str]:
    rows = [n for n in head.lines if n < end]
    fate = "skipped as a comment" if head.comments.issuperset(rows) else "taken as a title"
    return [f"{text.span(rows[0], rows[-1])} {fate}"] if rows else []


def _blank(head: FirstLines, delimiter: str, width: int, skip: int) -> set[int]:
    blank = set(range(width))
    for row in head.below(skip):
        if not blank:
            break
        blank -= {n for n, cell in enumerate(head.split(row, delimiter)) if cell}
    return blank


def _under(head: FirstLines, header: Header, units: Sequence[int]) -> TextLayout:
    """Return the layout of the data under a header and its rows of `units`."""
    options = head.options
    notes = _title(head, header.row) + header.notes
    above = [n for n in head.below(0) if n < header.row]
    for n in above[:1] + above[-1:]:
        cells = head.split(n, header.delimiter)
        values = count_values([cells[k] for k in header.named if k < len(cells)] or cells)
        if headers.fits(head, header, n) and values >= (len(header.named) or options.least):
            raise ValueError(
                f"row {n}, column 1: this looks like data, but it is above the header in row "
                f"{header.row}"
                + options.advice(f"if it is part of a title, pass --skip {header.row - 1}")
            )
    if header.row in head.comments:
        notes.append(f"the comment in row {header.row} is taken as the header")
    notes += [f"row {n} skipped as units: {head.lines[n].strip()[:60]!r}" for n in units]
    skip = max([header.row, options.skip or 0, *units])
    width = len(header.cells)
    words = headers.words_under(head, header, units)
    blank = _blank(head, header.delimiter, width, skip)
    blank -= {n for n, cell in enumerate(header.cells) if cell}
    return TextLayout(header.delimiter, header, width, skip, notes, words, blank)


class _Guess:
    """Finds the layout from the shapes of the rows alone."""

    def __init__(self, head: FirstLines) -> None:
        self.head = head
        self.options = head.options
        self.delimiter = head.delimiter
        self.table = {
            n: text.trimmed(text.split(text.uncommented(line), self.delimiter))
            for n, line in head.lines.items()
        }
        self.counts = {n: count_values(self.table[n]) for n in head.below(0)}
        if not any(self.counts.values()):
            for n in [n for n in self.counts if n > min(self.counts) or self._has_digit(n)][:1]:
                line = head.lines[n].strip()[:60]
                raise ValueError(f"row {n}, column 1: {line!r} holds no number")
            raise ValueError("it has no rows of numbers")
        enough = min(self.options.least, max(self.counts.values()))
        self.full = [n for n, count in self.counts.items() if count >= enough]
        widths = collections.Counter(len(self.table[n]) for n in self.full)
        self.width = widths.most_common(1)[0][0]

    def _has_digit(self, n: int) -> bool:
        return any(map(str.isdigit, self.head.lines[n]))

    def _is_header(self, n: int) -> bool:
        cells = self.table[n]
        data = self.table[self.full[-1]]
        # These are the names that pandas gives to columns, beside its index.
        if cells == ["", *map(str, range(self.width - 1))]:
            return self.width > 1
        # In a workbook, what stands to the right of the numbers may be remarks.
        numeric = max(k for k, cell in enumerate(data, 1) if is_value(cell))
        least = min(self.width - 1, numeric) if self.options.aligned else self.width - 1
        if len(cells) < least or count_values(cells):
            return False
        if n in self.head.comments and (
            len(cells) != self.width
            or (self.options.names and not Index(cells, in_header=True).has_any(self.options.names))
        ):
            return False
        pairs = list(zip(cells, data, strict=False))
        if any(is_time(cell) and is_time(below) for cell, below in pairs):
            return False
        return not all(map(is_failed, [x for x, below in pairs if x and is_value(below)] or cells))

    def _header_rows(self) -> list[int]:
        """Return the last row of words above the data, or two if they are names and units."""
        table = self.table
        first = self.full[0]
        if self.options.skip is not None:
            first = min(self.counts)
        words = [n for n in table if n <= first and self._is_header(n)]
        whole = [n for n in words if len(table[n]) >= self.width]
        words = whole or [n for n in words if len(table[n]) > 1 or self.options.skip is not None]
        firm = [n for n in words if n not in self.head.comments and len(table[n]) == self.width]
        if firm and words[-1] in self.head.comments and not any(map(is_time, table[firm[-1]])):
            words = firm
        if len(words) < 2 or words[-2] + 1 != words[-1]:
            return words[-1:]
        above, last = words[-2:]
        sentence = " " in self.head.lines[above].strip() and (
            self.delimiter == " " or self.width == 1
        )
        if len(table[above]) != len(table[last]):
            return [last]
        if all(map(is_common_unit, filter(None, table[last]))):
            return [above, last]
        if sentence or above in self.head.comments:
            return [last]
        column = next(n for n, cell in enumerate(table[last]) if cell)
        raise ValueError(
            f"row {last}, column {column + 1}: {table[last][column][:60]!r} is not a number"
        )

    def _like_data(self, n: int) -> bool:
        """Return whether a row may be damaged data, which must not pass for a title."""
        cells = list(filter(None, self.table[n]))
        shaped = len(self.table[n]) == self.width or 2 * self.counts[n] >= len(cells)
        gaps = len(self.head.split(n, self.delimiter)) == self.width and any(map(is_time, cells))
        return shaped or gaps or all(map(is_failed, cells))

    def layout(self) -> TextLayout:
        head = self.head
        options = self.options
        if options.header is None and (rows := self._header_rows()):
            header = Header(rows[0], self.table[rows[0]], self.delimiter, [], [])
            if headers.has_row_labels(head, header.cells, self.full[-1], self.delimiter):
                header = headers.with_row_labels(header)
            return _under(head, header, rows[1:])
        stated = options.skip is not None or options.header is not None
        start = next(n for n in self.counts if stated or n == self.full[0] or self._like_data(n))
        notes = _title(head, start)
        width = self.width
        if options.missing:  # An empty cell at the end of a row may be a missing value.
            width = max(len(self.table[n]) for n in self.counts if n >= start)
        skip = start - 1 if notes or head.stated else options.skip or 0
        blank = _blank(head, self.delimiter, width, skip)
        return TextLayout(self.delimiter, None, width, skip, notes, [], blank)


def find_layout(source: Iterator[str], options: TableOptions) -> TextLayout:
    head = FirstLines(source, options)
    header = None
    if options.header:
        header = headers.in_row(head, options.header)
    elif options.header is None:
        rows = list(head.lines)
        if options.skip is not None:
            rows = rows[: next((k for k, n in enumerate(rows, 1) if n not in head.comments), 0)]
        header = headers.by_names(head, rows)
    if header is None:
        return _Guess(head).layout()
    stated = (options.skip or 0) >= header.row
    return _under(head, header, [] if stated else headers.unit_rows(head, header))
