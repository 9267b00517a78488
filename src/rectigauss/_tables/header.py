"""A header that is known by its names or by its row, and the rows that belong to it."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._arguments.names import Index
from . import text
from .cells import is_absent, is_failed, is_time, is_value
from .sample import Sample
from .units import is_common_unit

_PREFIX = re.compile(r'[^,;\t"]{1,30}?[:=]\s*|(columns?|cols|fields|names|variables)[\s,;]+', re.I)
_ROWS_TRIED = 20
_UNIT_ROWS = 3


class Header(NamedTuple):
    row: int
    cells: list[str]
    delimiter: str  # of the rows of data
    named: list[int]  # the columns of the names that were sought
    notes: list[str]


def cells_needed(header: Sequence[str]) -> int:
    """LabVIEW ends its header with a column that it leaves out of rows where it is empty."""
    return len(header) - (header[-1] == "Comment")


def has_row_labels(sample: Sample, cells: Sequence[str], row: int, delimiter: str) -> bool:
    """Whether this row has a label before those of the header, as R writes them."""
    own, line = sample.split(row, delimiter), sample.lines[row]
    quoted = line.startswith('"') and line.count('"') < 2 * len(own)
    if sample.options.aligned or len(text.trimmed(own)) != len(cells) + 1:
        return False
    # A date under the name "date" is no label. The spare cell is then the last.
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


def fits(sample: Sample, header: Header, row: int) -> bool:
    """Whether a row has the shape of data under this header."""
    cells = sample.split(row, header.delimiter)
    short = len(cells) < cells_needed(header.cells) and not sample.options.ragged
    if short or (any(cells[len(header.cells) :]) and not sample.options.aligned):
        return False
    return any(is_value(cells[n]) for n in header.named or range(len(cells)) if n < len(cells))


def _spellings(line: str, names: Sequence[str], stated: bool) -> Iterator[tuple[str, bool]]:
    """The line less whatever may stand before its names, and whether that is more than a mark."""
    mark = text.COMMENT.match(line)
    bare = line[mark.end() if mark else 0 :].lstrip()
    yield from ((x, False) for x in dict.fromkeys([text.uncommented(line), line, bare]))
    if prefix := _PREFIX.match(bare):
        yield bare[prefix.end() :], True
    # The first word is one too many if it is a key, as in "#L", or if the last is a name.
    elif mark and (re.match(r"#[A-Z]\s", line) or bare.rstrip().endswith(tuple(names))):
        yield re.sub(r"^[^\s,;]+[\s,;]+", "", bare), True
    if stated and (quoted := re.fullmatch(r'"([^"]*)"[,;]*\s*', line)):
        yield quoted[1], False


def _cells(line: str, delimiter: str) -> Iterator[list[str]]:
    yield text.trimmed(text.split(line, delimiter))
    if delimiter == " " and (joined := re.sub(r"(?<=\w)\s+(?=[(\[])", "", line)) != line:
        yield text.split(joined, delimiter)  # a name, and then its unit


def _readings(sample: Sample, row: int, names: Sequence[str]) -> Iterator[Header]:
    """Each way to split a line into cells that hold the names, the plainest first."""
    line, below = sample.lines[row], sample.below(row)
    ways = (
        (rest, prefixed, own, cells)
        for rest, prefixed in _spellings(line, names, row == sample.options.header)
        for own in dict.fromkeys([*sample.delimiters, *text.DELIMITERS])
        for cells in _cells(rest, own)
    )
    for rest, prefixed, own, cells in ways:
        if not cells or (own == " " and text.COMMENT.fullmatch(cells[0])):
            continue
        if len(cells) < len(names) or not (index := Index(cells, in_header=True)).has_all(names):
            continue
        named = [index.find(name)[0] for name in names]
        for delimiter in sample.delimiters if names else [sample.delimiter]:
            if (own, delimiter) == (";", ","):  # those commas may be decimal marks
                continue
            notes = []
            if prefixed:
                notes.append(f"the prefix {line[: -len(rest)].strip()!r} of row {row} is skipped")
            if delimiter != own and cells[1:]:
                notes.append(f"the header is split at {own!r}, and the data at {delimiter!r}")
            header = Header(row, cells, delimiter, named, notes)
            yield header
            if below and has_row_labels(sample, cells, below[-1], delimiter):
                yield with_row_labels(header)


def _best(sample: Sample, readings: Sequence[Header], end: float) -> tuple[int, Header]:
    """The reading that most rows fit, down to the row `end`, and how many do."""
    rows = [n for n in sample.below(readings[0].row) if n < end][:_ROWS_TRIED]
    scored = [(sum(fits(sample, header, n) for n in rows), header) for header in readings]
    return max(scored, key=lambda pair: (pair[0], -len(pair[1].notes)))


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


def by_names(sample: Sample, rows: Sequence[int]) -> Header | None:
    """The first of these rows that holds all names, and has data of its own width beneath it."""
    if not (names := sample.options.names):
        return None
    likely = (n for n in rows if _letters(names[0]) in _letters(sample.lines[n]))
    found: dict[int, list[Header]] = {}
    for n in likely:
        readings = list(_readings(sample, n, names))
        # Where the names are numbers, rows of data may hold them too.
        if readings and not (found and all(map(is_value, names))):
            found[n] = readings
    scored = [
        _best(sample, found[n], min((k for k in sample.below(n) if k in found), default=math.inf))
        for n in found
    ]
    if sound := [header for count, header in scored if count]:
        if sound[0].row not in sample.comments:
            return sound[0]
        return [header for header in sound if header.row < sample.below(sound[0].row)[0]][-1]
    plain = (x for n in found if n not in sample.comments for x in found[n] if not x.notes)
    return next((header for header in plain if header.delimiter == sample.delimiter), None)


def in_row(sample: Sample, row: int) -> Header:
    readings = list(_readings(sample, row, ())) if row in sample.lines else []
    if not readings:
        raise ValueError(f"row {row} is empty, so it cannot be the header")
    if header := by_names(sample, [row]):
        return header
    count, header = _best(sample, readings, math.inf)
    for n in sample.below(row)[-1:] if not count else ():
        width = len(text.trimmed(sample.split(n, header.delimiter)))
        if width != len(header.cells):
            raise ValueError(
                f"row {row}, the header, has {len(header.cells)} cells, and row {n} has {width}"
            )
    return header


def _is_words(cells: Sequence[str], named: Sequence[int], codes: Sequence[str]) -> bool:
    """Words under the header, and not a row of data in which the values are missing."""
    if any(is_value(cell) or is_time(cell) for cell in cells):
        return False
    own = [cells[n] for n in named if n < len(cells) and cells[n]]
    words = [cell for cell in own or cells[1:] or cells if not (is_absent(cell) or cell in codes)]
    return not all(is_failed(cell) and not cell[-1].isalpha() for cell in words)


def _is_gap(cells: Sequence[str], data: Sequence[str]) -> bool:
    """Whether words are those of a point without values: one word for all, or beside a label."""
    pairs = list(zip(cells, data, strict=False))
    words = [cell for cell, below in pairs if is_value(below)]
    labelled = any(below and not is_value(below) and not is_absent(cell) for cell, below in pairs)
    if not words or any(map(is_common_unit, words)):
        return False
    return labelled or len(set(words)) == 1 < len(words)


def unit_rows(sample: Sample, header: Header) -> list[int]:
    options, below, rows = sample.options, sample.below(header.row), list[int]()
    for n in below[:-1][:_UNIT_ROWS]:
        cells = sample.split(n, header.delimiter)
        # A quoted cell that runs on over lines belongs to data.
        if sample.lines[n].count('"') % 2 or not _is_words(cells, header.named, options.codes):
            break
        rows.append(n)
    data = sample.split(below[-1], header.delimiter) if rows else []
    gaps = options.missing and all(_is_gap(sample.split(n, header.delimiter), data) for n in rows)
    return [] if gaps else rows


def words_under(sample: Sample, header: Header, units: Sequence[int]) -> list[list[str]]:
    """The rows of units, and a comment just under the header that has its width."""
    width, rows = len(header.cells), [sample.split(n, header.delimiter) for n in units]
    if (n := header.row + 1) in sample.comments:
        cells = text.trimmed(text.split(text.uncommented(sample.lines[n]), header.delimiter))
        rows += [cells] * (len(cells) == width and any(map(is_common_unit, cells)))
    return [cells + [""] * (width - len(cells)) for cells in rows]
