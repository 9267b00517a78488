"""Where the header and the data of a text table begin. docs/command-line.md has the rules."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._arguments.names import Index
from . import header as headers
from . import text
from .cells import is_failed, is_time, is_value
from .header import Header
from .options import Options
from .sample import Sample, count_values
from .units import is_common_unit


class Layout(NamedTuple):
    delimiter: str
    header: Header | None
    width: int
    skip: int  # lines before the first row of data
    notes: list[str]
    units: list[list[str]]  # the rows of words under the header
    blank: set[int]  # the columns that are empty as far as the sample goes


def _title(sample: Sample, end: int) -> list[str]:
    rows = [n for n in sample.lines if n < end]
    fate = "skipped as a comment" if sample.comments.issuperset(rows) else "taken as a title"
    return [f"{text.span(rows[0], rows[-1])} {fate}"] if rows else []


def _blank(sample: Sample, delimiter: str, width: int, skip: int) -> set[int]:
    blank = set(range(width))
    for row in sample.below(skip):
        if not blank:
            break
        blank -= {n for n, cell in enumerate(sample.split(row, delimiter)) if cell}
    return blank


def _under(sample: Sample, header: Header, units: Sequence[int]) -> Layout:
    options, notes = sample.options, _title(sample, header.row) + header.notes
    above = [n for n in sample.below(0) if n < header.row]
    for n in above[:1] + above[-1:]:
        cells = sample.split(n, header.delimiter)
        values = count_values([cells[k] for k in header.named if k < len(cells)] or cells)
        if headers.fits(sample, header, n) and values >= (len(header.named) or options.least):
            raise ValueError(
                f"row {n}, column 1: this looks like data, but it is above the header in row "
                f"{header.row}"
                + options.advice(f"if it is part of a title, pass --skip {header.row - 1}")
            )
    if header.row in sample.comments:
        notes.append(f"the comment in row {header.row} is taken as the header")
    notes += [f"row {n} skipped as units: {sample.lines[n].strip()[:60]!r}" for n in units]
    skip = max([header.row, options.skip or 0, *units])
    width, words = len(header.cells), headers.words_under(sample, header, units)
    blank = _blank(sample, header.delimiter, width, skip)
    blank -= {n for n, cell in enumerate(header.cells) if cell}
    return Layout(header.delimiter, header, width, skip, notes, words, blank)


class _Guess:
    """The layout by the shapes of the rows alone."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.options, self.delimiter = sample, sample.options, sample.delimiter
        self.table = {
            n: text.trimmed(text.split(text.uncommented(line), self.delimiter))
            for n, line in sample.lines.items()
        }
        self.counts = {n: count_values(self.table[n]) for n in sample.below(0)}
        if not any(self.counts.values()):
            for n in [n for n in self.counts if n > min(self.counts) or self._has_digit(n)][:1]:
                line = sample.lines[n].strip()[:60]
                raise ValueError(f"row {n}, column 1: {line!r} holds no number")
            raise ValueError("it has no rows of numbers")
        enough = min(self.options.least, max(self.counts.values()))
        self.full = [n for n, count in self.counts.items() if count >= enough]
        widths = collections.Counter(len(self.table[n]) for n in self.full)
        self.width = widths.most_common(1)[0][0]

    def _has_digit(self, n: int) -> bool:
        return any(map(str.isdigit, self.sample.lines[n]))

    def _is_header(self, n: int) -> bool:
        cells, data = self.table[n], self.table[self.full[-1]]
        if cells == ["", *map(str, range(self.width - 1))]:  # pandas' names, beside its index
            return self.width > 1
        # In a workbook, what stands to the right of the numbers may be remarks.
        numeric = max(k for k, cell in enumerate(data, 1) if is_value(cell))
        least = min(self.width - 1, numeric) if self.options.aligned else self.width - 1
        if len(cells) < least or count_values(cells):
            return False
        if n in self.sample.comments and (
            len(cells) != self.width
            or (self.options.names and not Index(cells, in_header=True).has_any(self.options.names))
        ):
            return False
        pairs = list(zip(cells, data, strict=False))
        if any(is_time(cell) and is_time(below) for cell, below in pairs):
            return False
        return not all(map(is_failed, [x for x, below in pairs if x and is_value(below)] or cells))

    def _header_rows(self) -> list[int]:
        """The last row of words above the data, or the last two if they are names and units."""
        table, first = self.table, self.full[0]
        if self.options.skip is not None:
            first = min(self.counts)
        words = [n for n in table if n <= first and self._is_header(n)]
        whole = [n for n in words if len(table[n]) >= self.width]
        words = whole or [n for n in words if len(table[n]) > 1 or self.options.skip is not None]
        firm = [n for n in words if n not in self.sample.comments and len(table[n]) == self.width]
        if firm and words[-1] in self.sample.comments and not any(map(is_time, table[firm[-1]])):
            words = firm
        if len(words) < 2 or words[-2] + 1 != words[-1]:
            return words[-1:]
        above, last = words[-2:]
        sentence = " " in self.sample.lines[above].strip() and (
            self.delimiter == " " or self.width == 1
        )
        if len(table[above]) != len(table[last]):
            return [last]
        if all(map(is_common_unit, filter(None, table[last]))):
            return [above, last]
        if sentence or above in self.sample.comments:
            return [last]
        column = next(n for n, cell in enumerate(table[last]) if cell)
        raise ValueError(
            f"row {last}, column {column + 1}: {table[last][column][:60]!r} is not a number"
        )

    def _like_data(self, n: int) -> bool:
        """Whether a row may be a damaged row of data, which must not pass for a title."""
        cells = list(filter(None, self.table[n]))
        shaped = len(self.table[n]) == self.width or 2 * self.counts[n] >= len(cells)
        gaps = len(self.sample.split(n, self.delimiter)) == self.width and any(map(is_time, cells))
        return shaped or gaps or all(map(is_failed, cells))

    def layout(self) -> Layout:
        sample, options = self.sample, self.options
        if options.header is None and (rows := self._header_rows()):
            header = Header(rows[0], self.table[rows[0]], self.delimiter, [], [])
            if headers.has_row_labels(sample, header.cells, self.full[-1], self.delimiter):
                header = headers.with_row_labels(header)
            return _under(sample, header, rows[1:])
        stated = options.skip is not None or options.header is not None
        start = next(n for n in self.counts if stated or n == self.full[0] or self._like_data(n))
        notes, width = _title(sample, start), self.width
        if options.missing:  # an empty cell at the end of a row may be a gap
            width = max(len(self.table[n]) for n in self.counts if n >= start)
        skip = start - 1 if notes or sample.stated else options.skip or 0
        blank = _blank(sample, self.delimiter, width, skip)
        return Layout(self.delimiter, None, width, skip, notes, [], blank)


def find_layout(source: Iterator[str], options: Options) -> Layout:
    sample, header = Sample(source, options), None
    if options.header:
        header = headers.in_row(sample, options.header)
    elif options.header is None:
        rows = list(sample.lines)
        if options.skip is not None:
            rows = rows[: next((k for k, n in enumerate(rows, 1) if n not in sample.comments), 0)]
        header = headers.by_names(sample, rows)
    if header is None:
        return _Guess(sample).layout()
    stated = (options.skip or 0) >= header.row
    return _under(sample, header, [] if stated else headers.unit_rows(sample, header))
