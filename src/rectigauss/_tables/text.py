"""The lines of a text file as people save it, and the cells of a line."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Generator, Iterator, Sequence
from typing import IO, Any

from .cells import PLUS_MINUS

DELIMITERS = ("\t", ";", ",", " ", "|")
COMMENT = re.compile(r"\s*(#+|%+|//)")
# These marks start a comment, and no label of a column.
PLAIN_COMMENT = re.compile(r" *(#+|%+|//) |\s*(#|%+|//)\s*$")
_LONGEST_LINE = 2**24
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def encoding_of(file: IO[bytes]) -> str:
    file.seek(0)
    head = file.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even = head[::2].count(0)
    odd = head[1::2].count(0)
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


def lines(file: IO[bytes], encoding: str, last: int | None = None) -> Generator[str, None, None]:
    """Yield a file's lines, however they end.

    A byte that cannot be decoded becomes U+FFFD, which no number holds.
    """
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="replace", newline=None)
    try:
        for number in itertools.islice(itertools.count(1), last):
            if not (line := text.readline(_LONGEST_LINE)):
                return
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"row {number} is longer than {_LONGEST_LINE:,} characters")
            yield line
    finally:
        if not file.closed:
            text.detach()


def _spaced(line: str) -> str:
    line = line.replace("\t", " ").strip() + "\n"
    return PLUS_MINUS.sub("±", line) if "±" in line or "+/-" in line or " +- " in line else line


def rows(source: Iterator[str], delimiter: str, strict: bool = True) -> Any:
    source = map(_spaced, source) if delimiter == " " else source
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)


def split(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(rows(iter([line]), delimiter, strict=False))]
    except csv.Error:
        return [line.strip()]


def trimmed(cells: Sequence[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    return list(cells[: max((n for n, cell in enumerate(cells, 1) if cell), default=0)])


def uncommented(line: str) -> str:
    """Drop the comment mark that NumPy puts before a header. `#DIV/0!` and `#17` stay."""
    return re.sub(r"^ *(#+|%|//) +(?=[^\s,;])|^#(?=[A-Za-z])(?!N/A|[A-Z/0]+[!?])", "", line)


def span(first: int, last: int) -> str:
    return f"row {first}" if first == last else f"rows {first} to {last}"
