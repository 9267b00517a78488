"""Other options with which a text table that was refused might be read. They are only guesses."""

import collections
import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any, TypeAlias

from .._arguments.align.names import Index
from . import text
from .first_lines import FirstLines, count_values
from .options import TableOptions
from .remarks import is_summary

Changes: TypeAlias = dict[str, Any]  # New values for some fields of `TableOptions`.
Rows: TypeAlias = Mapping[int, list[str]]
# A preamble or a footer may hold up to this many rows that look like data.
_GIVEN_UP = 5
# This many rows are looked at above the data, and at the end of the file.
_HEADERS = 6
_TAIL = 1000


def _edges(rows: Rows, width: int, least: int) -> list[int]:
    """List the rows at which the data may begin, or end if `rows` is in reverse order.

    One is the first row that has the shape of data. Another follows a row of a different shape that
    comes soon after.
    """
    edges = []
    count = 0
    broken = True
    for n, cells in rows.items():
        if len(cells) == width and count_values(cells) >= least:
            edges += [n] * broken
            count = count + 1
            broken = False
            if count > _GIVEN_UP:
                break
        else:
            broken |= len(cells) != width or not count_values(cells)
    return edges[:1] + edges[1:][-1:]


def _tops(sample: FirstLines, start: int, fault: int | None) -> Iterator[Changes]:
    """Yield the choices of `header` and `skip` for data that begin in the row `start`."""
    above = [n for n in sample.lines if n < start]
    words = [n for n in above if not count_values(sample.split(n, sample.delimiter))][-_HEADERS:]
    yield from (dict(header=n) for n in words)
    yield from (dict(header=n, skip=start - 1) for n in words if n < above[-1])
    if above and fault:  # A header that merely lacks the names must not be passed over.
        yield dict(header=0, skip=start - 1)


def _holds_points(sample: FirstLines) -> bool:
    """Return whether a table has the name of an input, or enough numbers under no other names."""
    options = sample.options
    rows = [sample.split(n, sample.delimiter) for n in sample.lines]
    if any(Index(cells, in_header=True).has_any(options.names) for cells in rows[:_HEADERS]):
        return True
    full = [n for n, cells in enumerate(rows) if count_values(cells) >= options.least]
    if full and full[0] and options.names:
        return len(text.trimmed(rows[full[0] - 1])) < options.least  # That would be a header.
    return bool(full)


def candidates(
    file: IO[bytes], options: TableOptions, fault: int | None, sheets: Sequence[str] = ()
) -> Iterator[Changes]:
    """Yield changes to the options, the smallest first. `fault` is the row that the error names."""
    encoding = text.encoding_of(file)
    bare = options._replace(header=None, skip=None)
    with contextlib.closing(text.lines(file, encoding, options.last)) as lines:
        sample = FirstLines(lines, bare)
    # If this sheet has points, the other sheets are taken to hold other data.
    if sheets and not _holds_points(sample):
        yield from (dict(sheet=title) for title in sheets)
    head = {n: text.trimmed(sample.split(n, sample.delimiter)) for n in sample.below(0)}
    widths = [len(cells) for cells in head.values() if count_values(cells) >= options.least]
    if not widths:
        marks = re.findall(r'(?<=\d) *([^\w\s.+"-]) *(?=[-+\d])', "".join(sample.lines.values()))
        marks = [] if options.delimiter else marks
        yield from (dict(delimiter=x) for x, _ in collections.Counter(marks).most_common(2))
        return
    width = collections.Counter(reversed(widths)).most_common(1)[0][0]
    with contextlib.closing(text.lines(file, encoding, options.last)) as lines:
        filled = (x for x in enumerate(lines, 1) if x[1].strip() and not text.COMMENT.match(x[1]))
        last = reversed(collections.deque(filled, _TAIL))
    tail = {n: text.trimmed(text.split(line, sample.delimiter)) for n, line in last}
    starts, ends = (_edges(rows, width, options.least) for rows in (head, tail))
    among_data = fault and min(starts) < fault < max(ends, default=0)
    if among_data and not any(map(is_summary, tail.values())):
        yield dict(skip_text=True)
    if fault and max(starts) < fault < min(ends, default=0):
        return
    tops = [
        {},
        *(top for start in starts if (fault or 0) <= start for top in _tops(sample, start, fault)),
    ]
    bottoms = [{}, *(dict(last=end) for end in ends if end < max(tail))]
    for top, bottom in list(itertools.product(tops, bottoms))[1:]:
        yield top | bottom
