"""Tables in text files."""

import contextlib
import csv
import functools
import itertools
import operator
import re
from collections.abc import Generator, Iterator, Sequence
from typing import IO, TypeAlias

import numpy as np

from .._core.ops import Array
from . import codes, text
from .cells import SPREADSHEET_ERROR, is_absent, is_failed, is_number, is_value, with_uncertainty
from .header import cells_needed
from .layout import find_layout
from .numbers import BadCell, NumberParser
from .options import TableOptions
from .remarks import Remarks
from .table import Block, Table

Row: TypeAlias = tuple[int, list[str]]  # A row is the number of its first line, and its cells.


class TextTable(Table):
    def __init__(self, file: IO[bytes], options: TableOptions) -> None:
        self.file = file
        self.encoding = text.encoding_of(file)
        with contextlib.closing(text.lines(file, self.encoding, options.last)) as lines:
            self.layout = find_layout(lines, options)
        header = self.layout.header
        super().__init__(options, self.layout.width, header.cells if header else None)
        self.notes += self.layout.notes
        self.unit_rows += self.layout.units
        self.blank = self.layout.blank
        with contextlib.closing(text.lines(file, self.encoding, self.layout.skip + 20)) as lines:
            above = (
                x
                for x in enumerate(lines, 1)
                if x[0] <= self.layout.skip or text.PLAIN_COMMENT.match(x[1])
            )
            self.declared = codes.declared(dict(itertools.islice(above, 1000)))
        self._first = 0  # the first row of data, once it is known
        self._words = re.findall(r"[^\s,;]+", " ".join(self.header or ()))

    def _is_comment(self, line: str, numeric: Sequence[int]) -> bool:
        """Tell a comment from data that start with a mark, as `#7,1,2` and `#DIV/0!,2` do."""
        cells = text.split(line, self.layout.delimiter)
        if text.PLAIN_COMMENT.match(line) or len(cells) < self.width or any(cells[self.width :]):
            return True
        if SPREADSHEET_ERROR.fullmatch(cells[0]):
            return False
        return 0 in numeric or not any(is_value(cells[n]) for n in numeric)

    def _check_comment(self, line: str, number: int) -> None:
        words = re.findall(r"[^\s,;]+", line.lstrip("#%/ "))[-len(self._words) :]
        if self._words and words != self._words and sorted(words) == sorted(self._words):
            raise ValueError(
                f"row {number} is a second header, with the columns in another order; split the "
                "file there"
            )

    def _records(self, numeric: Sequence[int], remarks: Remarks) -> Generator[Row, None, None]:
        """Yield all rows but the comments."""
        first = last = 0

        def lines(source: Iterator[str]) -> Iterator[str]:
            nonlocal first, last
            for last, line in itertools.islice(enumerate(source, 1), self.layout.skip, None):
                # Within a quoted cell, no line is a comment.
                if not first and text.COMMENT.match(line):
                    if self._is_comment(line, numeric):
                        self._check_comment(line, last)
                        remarks.add("skipped as a comment", last)
                        continue
                    remarks.add("read as data, since no space follows the comment mark", last)
                first = first or last
                if line[-1] != "\n" and line.strip():
                    remarks.add(
                        "is the last line and has no end, so the file may be cut short", last
                    )
                yield line

        with contextlib.closing(text.lines(self.file, self.encoding, self.options.last)) as source:
            try:
                for cells in text.rows(lines(source), self.layout.delimiter):
                    if (
                        last > first
                        and "".join(cells).count(self.layout.delimiter) >= self.width - 1
                    ):
                        column = next(n for n, cell in enumerate(cells) if "\n" in cell)
                        raise ValueError(
                            f"{self.place(first, column)}: a quote runs on to row {last}"
                        )
                    yield first, cells
                    first = 0
            except csv.Error as error:
                raise ValueError(f"row {first}: a quoted cell is malformed ({error})") from error

    def _rows(self, numeric: Sequence[int], remarks: Remarks) -> Generator[Row, None, None]:
        """Yield the rows of data, each padded to the width of the table."""
        width = self.width
        gaps = self.options.missing
        needed = 1 if self.options.ragged else cells_needed(self.header) if self.header else width
        with contextlib.closing(self._records(numeric, remarks)) as records:
            for number, cells in records:
                if not "".join(cells).strip():
                    if len(cells) < max(width, 2 - (cells == [""])) or self.layout.delimiter == " ":
                        continue
                    if not gaps:
                        remarks.add("skipped, since all cells are empty", number)
                        continue
                if self.options.skip_text and self._is_text(cells, numeric):
                    self._check_comment(" ".join(cells), number)
                    remarks.add("skipped as text", number)
                    continue
                self._first = self._first or number
                if len(cells) != width:
                    beyond = bool("".join(cells[width:]).strip())
                    if len(cells) < needed or (
                        beyond and not (self.options.aligned and self.header)
                    ):
                        raise self._wrong_length(number, cells)
                    if beyond:
                        remarks.add("read without the cells to the right of the header", number)
                    cells += [""] * (width - len(cells))
                yield number, cells

    def _is_text(self, cells: Sequence[str], numeric: Sequence[int]) -> bool:
        """Tell a row of words from a point. A row of marks for absent values is a point."""
        own = [cells[n] for n in numeric if n < len(cells)]
        return not any(map(is_value, own)) and (
            len(cells) < self.width or not all(map(is_failed, own))
        )

    def _wrong_length(self, number: int, cells: Sequence[str]) -> ValueError:
        advice = "if it is a remark, begin it with '# '" * (not any(map(is_value, cells)))
        if len(cells) > self.width and self.header and number == self._first:
            advice = advice or "if the last column has no name, give it one in the header"
        return ValueError(
            f"{self.place(number, min(len(cells), self.width))}: the row has {len(cells)} cells, "
            f"and the table has {self.width} columns{advice and self.options.advice(advice)}"
        )

    def _repeats_header(self, cells: Sequence[str], column: int) -> bool:
        """Return whether a row is the header again.

        A code for a missing value may be a name too, as MM is. Its row then has numbers.
        """
        names = {cell.strip() for cell in cells} & set(self.header or ()) - {""}
        return cells[column].strip() in names and (len(names) > 1 or not any(map(is_value, cells)))

    def _bad_cell(self, row: Row, column: int, fault: str) -> ValueError:
        number, cells = row
        advice = []
        if is_absent(cell := cells[column].strip()):
            advice.append("to get NaN for such rows, pass --missing nan")
        elif re.fullmatch(r"[+-]?\d{1,3}([.,'\s]\d{3})+([.,]\d+)?", cell):
            advice.append("save the table without thousands separators")
        elif self._repeats_header(cells, column):
            advice.append("if this row repeats the header, delete it")
        elif not with_uncertainty(cell):
            if number == self._first:
                advice.append("if the column is no input, name the inputs with --columns")
            if not any(map(str.isdigit, cell)):
                advice.append("if it stands for a missing value, pass --missing nan")
        ways = "".join(map(self.options.advice, advice))
        return ValueError(f"{self.place(number, column)}: {fault}{ways}")

    def _values(
        self, numbers: NumberParser, block: Sequence[Row], columns: Sequence[int], paired: bool
    ) -> Array:
        count = len(columns)
        pick = operator.itemgetter(*columns) if count > 1 else lambda row: (row[columns[0]],)
        cells = list(itertools.chain.from_iterable([pick(row) for _, row in block]))

        def place(n: int) -> str:
            return self.place(block[n // count][0], columns[n % count])

        names = set(self.header or ())
        if words := {code for code in self.options.codes if not is_number(code)}:
            cells = ["" if cell.strip() in words else cell for cell in cells]
        try:
            parts = numbers.parse_pairs(cells, place) if paired else [numbers.parse(cells, place)]
            for n in np.flatnonzero(np.isnan(parts[0])).tolist():
                # A repeated header is not a row of missing values, since the columns beneath it may
                # differ.
                repeats = cells[n].strip() in names and self._repeats_header(
                    block[n // count][1], columns[n % count]
                )
                if repeats or (self.options.ragged and cells[n].strip()):
                    raise BadCell(n, f"{cells[n][:60]!r} is not a number")
        except BadCell as error:
            n, fault = error.args
            raise self._bad_cell(block[n // count], columns[n % count], fault) from None
        return np.concatenate([part.reshape(-1, count) for part in parts], axis=1)

    def holds_uncertainties(self, columns: Sequence[int]) -> bool:
        with contextlib.closing(self._rows(columns, Remarks())) as rows:
            top = itertools.islice(rows, min(100, self.rows_at_once))
            return any(with_uncertainty(cells[n]) for _, cells in top for n in columns)

    def _read(
        self, numeric: Sequence[int], kept: Sequence[int], std_columns: Sequence[int]
    ) -> Iterator[tuple[Sequence[int], Block]]:
        options = self.options
        remarks = Remarks()
        guessed = False
        numbers = NumberParser(
            self.layout.delimiter, options.decimal, options.missing or options.ragged
        )
        paired = list(std_columns) == list(numeric)
        columns = numeric if paired else [*numeric, *std_columns]
        take = functools.partial(itertools.islice, self._rows(columns, remarks), self.rows_at_once)
        while block := list(take()):
            values = self._values(numbers, block, columns, paired)
            if options.adjustable:
                remarks.see(block, values[:, : len(numeric)])
            labels = [[cells[column].strip() for _, cells in block] for column in kept]
            guessed |= self.encoding == "cp1252" and not all("".join(x).isascii() for x in labels)
            yield [number for number, _ in block], Block(values, labels)
        numbers.finish()
        self.decimal_comma = "," in numbers.first
        self.notes += remarks.notes() + ["not UTF-8, so read as Windows-1252"] * guessed
