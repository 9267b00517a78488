"""The layout of a text table as people save it: its encoding, delimiter, title and header."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Generator, Iterator, Sequence
from typing import IO, Any, NamedTuple

_SAMPLE = 200  # rows that are not empty, from which the layout is found
_LONGEST_LINE = 2**24
_DELIMITERS = ("\t", ";", ",", " ")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_FAILED_NUMBER = re.compile(
    r"[-+]?[.,]?\d[\d.,]*\S?[\d.,]*|[-+]?(nan|inf|infinity)|#?n/?a|null|#.*[!?#]", re.I
)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class Layout(NamedTuple):
    delimiter: str
    header: list[str] | None
    width: int
    skip: int  # lines before the first row of data
    title: list[int]  # the numbers of the lines above the header that hold text


def plain(cell: str) -> str:
    """A cell without the padding and the typeset minus that spreadsheets put in."""
    return cell.strip().replace("\u2212", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(plain(cell)))


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def encoding_of(file: IO[bytes]) -> str:
    file.seek(0)
    head = file.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise ValueError("it is a workbook or an archive; save the table as CSV")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block := file.read(2**20):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def lines(file: IO[bytes], encoding: str) -> Generator[str, None, None]:
    """With any kind of line end. An undecodable byte becomes U+FFFD, which no number holds."""
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="replace", newline=None)
    try:
        for number in itertools.count(1):
            if not (line := text.readline(_LONGEST_LINE)):
                return
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"row {number} is longer than {_LONGEST_LINE:,} characters")
            yield line
    finally:
        if not file.closed:
            text.detach()


def rows(source: Iterator[str], delimiter: str, strict: bool = True) -> Any:
    if delimiter == " ":
        source = (line.replace("\t", " ").strip() + "\n" for line in source)
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _cells(line: str, delimiter: str) -> list[str]:
    """The cells of one line, less the empty ones at its end."""
    try:
        cells = [cell.strip() for cell in next(rows(iter([line]), delimiter, strict=False))]
    except csv.Error:
        return [line.strip()]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _uncommented(line: str) -> str:
    """Less the mark that NumPy puts before a header. `#DIV/0!` and `#17` are cells."""
    return re.sub(r"^ *[#%] +(?=[^\s,;])|^#(?=[A-Za-z])(?!N/A|[A-Z/0]+[!?])", "", line)


def _count(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def _delimiter(sample: Sequence[str], least: int) -> str:
    """The one that gives the most rows their `least` numbers, with the fewest other cells."""

    def score(delimiter: str) -> tuple[int, bool, int]:
        table = [_cells(line, delimiter) for line in sample]
        counts = list(map(_count, table))
        words = [cells for cells, count in zip(table, counts, strict=True) if cells and not count]
        # Under a header with a comma, "1,5" is two cells.
        split = any(len(cells) == 1 and "," in cells[0] for cells in words[-1:])
        others = sum(
            len(cells) - count for cells, count in zip(table, counts, strict=True) if count
        )
        return sum(min(count, least) for count in counts), not split, -others

    return max(_DELIMITERS, key=score)


def _is_header(cells: Sequence[str], width: int) -> bool:
    filled = list(filter(None, cells))
    if list(cells) == ["", *map(str, range(width - 1))]:  # pandas' own names, beside its index
        return width > 1
    if len(cells) < width - 1 or not filled or _count(filled):
        return False
    return not all(_FAILED_NUMBER.fullmatch(cell) for cell in filled)


def _header_row(
    sample: dict[int, str], table: dict[int, list[str]], first: int, width: int, spaced: bool
) -> int | None:
    """The last row of words above the first row of data, unless it may be a damaged row of data."""
    words = [n for n in table if n <= first and _is_header(table[n], width)]
    words = [n for n in words if len(table[n]) >= width] or [n for n in words if len(table[n]) > 1]
    if len(words) > 1 and words[-2] + 1 == words[-1]:
        above, last = sample[words[-2]].strip(), table[words[-1]]
        sentence = above.startswith("#") or (" " in above and (spaced or width == 1))
        if len(table[words[-2]]) == len(last) and not sentence:
            column = next(n for n, cell in enumerate(last) if cell)
            raise ValueError(
                f"row {words[-1]}, column {column + 1}: {last[column]!r} is not a number; if the "
                f"rows above it are a title, pass --skip {words[-1] - 1}"
            )
    return words[-1] if words else None


def _sample(source: Iterator[str], skip: int, least: int) -> tuple[dict[int, str], str]:
    """The first lines that are not empty, by their numbers, and their delimiter."""
    numbered = itertools.islice(enumerate(source, 1), skip, None)
    filled = ((n, line) for n, line in numbered if line.strip(' \t\r\n,;"\xa0'))
    sample = dict(itertools.islice(filled, _SAMPLE))
    if sample and (stated := re.fullmatch(r'"?sep=(.)"?\n?', sample[min(sample)], re.I)):
        del sample[min(sample)]
        return sample, stated[1]
    return sample, _delimiter(list(sample.values()), least)


def find_layout(
    source: Iterator[str], least: int, names: Sequence[str] | None, skip: int | None
) -> Layout:
    """`least` is how many numbers a row of data has at least. `skip` lines are the whole title."""
    sample, delimiter = _sample(source, skip or 0, least)
    table = {n: _cells(_uncommented(line), delimiter) for n, line in sample.items()}
    comments = {n for n, line in sample.items() if line.lstrip().startswith("# ")}
    counts = {n: 0 if n in comments else _count(cells) for n, cells in table.items()}
    if not any(counts.values()):
        for n in list(table)[1:2]:
            raise ValueError(f"row {n}, column 1: {sample[n].strip()[:60]!r} holds no number")
        raise ValueError("it has no rows of numbers")
    enough = min(least, max(counts.values()))
    full = [n for n in table if counts[n] >= enough]
    widths = [len(table[n]) for n in full]
    width, wanted = max(widths, key=widths.count), set(map(folded, names or ()))
    head = next((n for n in table if wanted and wanted <= set(map(folded, table[n]))), None)
    if skip is not None:
        head = min(table) if head == min(table) or _is_header(table[min(table)], width) else None
    head = head or (
        _header_row(sample, table, full[0], width, delimiter == " ") if skip is None else None
    )

    def like_data(n: int) -> bool:
        """Whether a row may be a damaged row of data, which must not pass for a title."""
        cells = list(filter(None, table[n]))
        failed = all(_FAILED_NUMBER.fullmatch(cell) for cell in cells)
        shaped = len(table[n]) == width or 2 * counts[n] >= len(cells)
        return skip is not None or (n not in comments and (failed or shaped))

    if head is None:
        start = next(n for n in table if n == full[0] or like_data(n))
        return Layout(delimiter, None, width, start - 1, [n for n in table if n < start])
    for n in full:
        if n < head and len(table[n]) == width:
            raise ValueError(
                f"row {n}, column 1: this looks like data, but it is above the header in row "
                f"{head}; if it is part of a title, pass --skip {head - 1}"
            )
    header = table[head]
    if len(header) == width - 1 and not is_number(table[full[-1]][0]):
        header = ["", *header]  # R writes no name over its row labels
    return Layout(delimiter, header, len(header), head, [n for n in table if n < head])
