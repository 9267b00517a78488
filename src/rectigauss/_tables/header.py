"""A header that is known by its names or by its row, and the rows that belong to it."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._arguments.align.names import Index
from . import text
from .cells import is_absent, is_failed, is_time, is_value
from .first_lines import FirstLines
from .units import is_common_unit

_PREFIX = re.compile(r'[^,;\t"]{1,30}?[:=]\s*|(columns?|cols|fields|names|variables)[\s,;]+', re.I)
_ROWS_TRIED = 20
_UNIT_ROWS = 3


class Header(NamedTuple):
    row: int
    cells: list[str]
    delimiter: str  # the delimiter of the rows of data
    named: list[int]  # the columns of the names that were sought
    notes: list[str]


def cells_needed(header: Sequence[str]) -> int:
    """Return how many cells a row must have. LabVIEW leaves out an empty last "Comment"."""
    return len(header) - (header[-1] == "Comment")


def has_row_labels(head: FirstLines, cells: Sequence[str], row: int, delimiter: str) -> bool:
    """Return whether a row has a label before the header's columns, as R writes it."""
    own = head.split(row, delimiter)
    line = head.lines[row]
    quoted = line.startswith('"') and line.count('"') < 2 * len(own)
    if head.options.aligned or len(text.trimmed(own)) != len(cells) + 1:
        return False
    # A date under the name "date" is no row label. The extra cell is then the row's last.
    dated = re.search("(?i)date|time|year|month", cells[0]) and own[0][:1].isdigit()
    if dated and not is_value(own[0]) and is_value(own[1]):
        return False
    return quoted or not is_value(own[0])


def with_row_labels(header: Header) -> Header:
    """Move every name one column to the right, and say so."""
    note = (
        "the rows have one cell more than the header, so column 1 is taken for row labels, as R "
        f"writes them, and {header.cells[0]!r} for column 2. If it is the last column that has no "
        "name, give it one"
    )
    named = [n + 1 for n in header.named]
    return header._replace(cells=["", *header.cells], named=named, notes=[*header.notes, note])


def fits(head: FirstLines, header: Header, row: int) -> bool:
    """Return whether a row has the shape of data under this header."""
    cells = head.split(row, header.delimiter)
    short = len(cells) < cells_needed(header.cells) and not head.options.ragged
    if short or (any(cells[len(header.cells) :]) and not head.options.aligned):
        return False
    return any(is_value(cells[n]) for n in header.named or range(len(cells)) if n < len(cells))


def _spellings(line: str, names: Sequence[str], stated: bool) -> Iterator[tuple[str, bool]]:
    """Yield the line without each thing that may stand before its names.

    The flag says whether more than a comment mark was removed.
    """
    mark = text.COMMENT.match(line)
    bare = line[mark.end() if mark else 0 :].lstrip()
    yield from ((x, False) for x in dict.fromkeys([text.uncommented(line), line, bare]))
    if prefix := _PREFIX.match(bare):
        yield bare[prefix.end() :], True
    # We drop the first word if it is a key, as in "#L", or if the line ends in a name.
    elif mark and (re.match(r"#[A-Z]\s", line) or bare.rstrip().endswith(tuple(names))):
        yield re.sub(r"^[^\s,;]+[\s,;]+", "", bare), True
    if stated and (quoted := re.fullmatch(r'"([^"]*)"[,;]*\s*', line)):
        yield quoted[1], False


def _cells(line: str, delimiter: str) -> Iterator[list[str]]:
    yield text.trimmed(text.split(line, delimiter))
    if delimiter == " " and (joined := re.sub(r"(?<=\w)\s+(?=[(\[])", "", line)) != line:
        yield text.split(joined, delimiter)  # A name and the unit after it may be one cell.


def _readings(head: FirstLines, row: int, names: Sequence[str]) -> Iterator[Header]:
    """Yield each way to split a line into cells that hold the names, the plainest first."""
    line = head.lines[row]
    below = head.below(row)
    ways = (
        (rest, prefixed, own, cells)
        for rest, prefixed in _spellings(line, names, row == head.options.header)
        for own in dict.fromkeys([*head.delimiters, *text.DELIMITERS])
        for cells in _cells(rest, own)
    )
    for rest, prefixed, own, cells in ways:
        if not cells or (own == " " and text.COMMENT.fullmatch(cells[0])):
            continue
        if len(cells) < len(names) or not (index := Index(cells, in_header=True)).has_all(names):
            continue
        named = [index.find(name)[0] for name in names]
        for delimiter in head.delimiters if names else [head.delimiter]:
            if (own, delimiter) == (";", ","):  # The commas in the data may be decimal marks.
                continue
            notes = []
            if prefixed:
                notes.append(f"the prefix {line[: -len(rest)].strip()!r} of row {row} is skipped")
            if delimiter != own and cells[1:]:
                notes.append(f"the header is split at {own!r}, and the data at {delimiter!r}")
            header = Header(row, cells, delimiter, named, notes)
            yield header
            if below and has_row_labels(head, cells, below[-1], delimiter):
                yield with_row_labels(header)


def _best(head: FirstLines, readings: Sequence[Header], end: float) -> tuple[int, Header]:
    """Return how many rows above `end` fit the best reading, and that reading."""
    rows = [n for n in head.below(readings[0].row) if n < end][:_ROWS_TRIED]
    scored = [(sum(fits(head, header, n) for n in rows), header) for header in readings]
    return max(scored, key=lambda pair: (pair[0], -len(pair[1].notes)))


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


def by_names(head: FirstLines, rows: Sequence[int]) -> Header | None:
    """Find the first of these rows that holds all names, and has data of its width beneath it."""
    if not (names := head.options.names):
        return None
    likely = (n for n in rows if _letters(names[0]) in _letters(head.lines[n]))
    found: dict[int, list[Header]] = {}
    for n in likely:
        readings = list(_readings(head, n, names))
        # Where the names are numbers, rows of data may hold them too.
        if readings and not (found and all(map(is_value, names))):
            found[n] = readings
    scored = [
        _best(head, found[n], min((k for k in head.below(n) if k in found), default=math.inf))
        for n in found
    ]
    if fitting := [header for count, header in scored if count]:
        if fitting[0].row not in head.comments:
            return fitting[0]
        return [header for header in fitting if header.row < head.below(fitting[0].row)[0]][-1]
    plain = (x for n in found if n not in head.comments for x in found[n] if not x.notes)
    return next((header for header in plain if header.delimiter == head.delimiter), None)


def in_row(head: FirstLines, row: int) -> Header:
    """Read the header from the row that the user has stated."""
    readings = list(_readings(head, row, ())) if row in head.lines else []
    if not readings:
        raise ValueError(f"row {row} is empty, so it cannot be the header")
    if header := by_names(head, [row]):
        return header
    count, header = _best(head, readings, math.inf)
    for n in head.below(row)[-1:] if not count else ():
        width = len(text.trimmed(head.split(n, header.delimiter)))
        if width != len(header.cells):
            raise ValueError(
                f"row {row}, the header, has {len(header.cells)} cells, and row {n} has {width}"
            )
    return header


def _is_words(cells: Sequence[str], named: Sequence[int], codes: Sequence[str]) -> bool:
    """Return whether a row under the header holds words, and not data with missing values."""
    if any(is_value(cell) or is_time(cell) for cell in cells):
        return False
    own = [cells[n] for n in named if n < len(cells) and cells[n]]
    words = [cell for cell in own or cells[1:] or cells if not (is_absent(cell) or cell in codes)]
    return not all(is_failed(cell) and not cell[-1].isalpha() for cell in words)


def _is_gap(cells: Sequence[str], data: Sequence[str]) -> bool:
    """Return whether a row of words is a point without values.

    It then has one word for all values, or a label beside them.
    """
    pairs = list(zip(cells, data, strict=False))
    words = [cell for cell, below in pairs if is_value(below)]
    labelled = any(below and not is_value(below) and not is_absent(cell) for cell, below in pairs)
    if not words or any(map(is_common_unit, words)):
        return False
    return labelled or len(set(words)) == 1 < len(words)


def unit_rows(head: FirstLines, header: Header) -> list[int]:
    """List the rows of words under the header, which are taken for units."""
    options = head.options
    below = head.below(header.row)
    rows = list[int]()
    for n in below[:-1][:_UNIT_ROWS]:
        cells = head.split(n, header.delimiter)
        # A quoted cell that runs on over lines belongs to data.
        if head.lines[n].count('"') % 2 or not _is_words(cells, header.named, options.codes):
            break
        rows.append(n)
    data = head.split(below[-1], header.delimiter) if rows else []
    gaps = options.missing and all(_is_gap(head.split(n, header.delimiter), data) for n in rows)
    return [] if gaps else rows


def words_under(head: FirstLines, header: Header, units: Sequence[int]) -> list[list[str]]:
    """Return the cells of the rows of units, and of a comment that holds units."""
    width = len(header.cells)
    rows = [head.split(n, header.delimiter) for n in units]
    if (n := header.row + 1) in head.comments:
        cells = text.trimmed(text.split(text.uncommented(head.lines[n]), header.delimiter))
        rows += [cells] * (len(cells) == width and any(map(is_common_unit, cells)))
    return [cells + [""] * (width - len(cells)) for cells in rows]
