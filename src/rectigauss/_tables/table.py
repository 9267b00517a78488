"""Tables of numbers from `.npy` and text files, a block of rows at a time."""

import contextlib
import csv
import itertools
import operator
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from .._core.ops import Array
from . import text
from .numbers import Numbers

_CELLS = 2**17  # in one block


class Options(NamedTuple):
    """What the user said of the text files. None leaves it to be found."""

    decimal: str | None = None
    skip: int | None = None


class Block(NamedTuple):
    values: Array  # (rows, numeric columns)
    labels: list[list[str]]  # the cells of each column that is kept as text


class Table(ABC):
    header: list[str] | None = None
    width: int
    notes: Sequence[str] = ()

    @abstractmethod
    def blocks(
        self, numeric: Sequence[int], kept: Sequence[int], spreads: int = 0
    ) -> Iterator[Block]:
        """The given columns. The last `spreads` numeric ones must not be negative."""

    def place(self, row: int, column: int) -> str:
        name = (
            f" ({self.header[column]})"
            if self.header and self.header[column:] and self.header[column]
            else ""
        )
        return f"row {row}, column {column + 1}{name}"

    def check(
        self, values: Array, rows: Sequence[int], numeric: Sequence[int], spreads: int
    ) -> None:
        wrong = ~np.isfinite(values)
        wrong[:, len(numeric) - spreads :] |= values[:, len(numeric) - spreads :] < 0
        for i, j in np.argwhere(wrong)[:1]:
            fault = (
                "a negative standard deviation"
                if np.isfinite(values[i, j])
                else "not a finite number"
            )
            raise ValueError(f"{self.place(rows[i], numeric[j])}: {values[i, j]} is {fault}")


def read_npy(path: Path) -> Array:
    try:
        array = np.load(path, mmap_mode="r")
    except Exception as error:  # NumPy's parser of the header raises many kinds
        raise ValueError(f"it is not a whole .npy file of numbers ({error})") from error
    if array.dtype.kind not in "fiub":
        raise ValueError(f"it has dtype {array.dtype}; expected real numbers")
    return array


class _Npy(Table):
    def __init__(self, path: Path, least: int) -> None:
        self.path, self.least = path, least
        self.count, self.width = self._mapped().shape

    def _mapped(self) -> Array:
        array = read_npy(self.path)
        if array.ndim > 2:
            raise ValueError(f"it has shape {array.shape}; expected (rows, {self.least})")
        if array.ndim < 2:
            return array.reshape(-1, 1) if self.least == 1 else array.reshape(1, -1)
        return array

    def blocks(
        self, numeric: Sequence[int], kept: Sequence[int], spreads: int = 0
    ) -> Iterator[Block]:
        size = max(1, _CELLS // self.width)
        for start in range(0, self.count, size):
            # Mapped anew for each block, so that the pages that were read are given back.
            part = np.array(self._mapped()[start : start + size])
            values = part[:, numeric].astype(np.float64)
            self.check(values, range(start + 1, start + size + 1), numeric, spreads)
            yield Block(values, [list(map(str, part[:, column].tolist())) for column in kept])


class _Text(Table):
    def __init__(
        self, file: IO[bytes], least: int, names: Sequence[str] | None, options: Options
    ) -> None:
        self.file, self.options, self.encoding = file, options, text.encoding_of(file)
        with contextlib.closing(text.lines(file, self.encoding)) as lines:
            self.layout = text.find_layout(lines, least, names, options.skip)
        self.header, self.width, title = self.layout.header, self.layout.width, self.layout.title
        if title:
            rows = f"row {title[0]}" if len(title) == 1 else f"rows {title[0]} to {title[-1]}"
            self.notes = [f"{rows} taken as a title"]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not empty, with the number of its first line."""
        delimiter, skip, width = self.layout.delimiter, self.layout.skip, self.width
        reader = text.rows(
            itertools.islice(text.lines(self.file, self.encoding), skip, None), delimiter
        )
        last = skip
        try:
            for cells in reader:
                number, last = last + 1, skip + reader.line_num
                joined = "".join(cells)
                if not joined.strip():
                    continue
                if len(cells) < width or (len(cells) > width and "".join(cells[width:]).strip()):
                    raise ValueError(
                        f"{self.place(number, min(len(cells), width))}: the row has {len(cells)} "
                        f"cells, and the table has {width} columns"
                    )
                if last > number and joined.count(delimiter) >= width - 1:
                    column = next(n for n, cell in enumerate(cells) if "\n" in cell)
                    raise ValueError(f"{self.place(number, column)}: a quote runs on to row {last}")
                yield number, cells
        except csv.Error as error:
            raise ValueError(f"row {last + 1}: a quoted cell is malformed ({error})") from error

    def blocks(
        self, numeric: Sequence[int], kept: Sequence[int], spreads: int = 0
    ) -> Iterator[Block]:
        numbers, source = Numbers(self.layout.delimiter, self.options.decimal), self._rows()
        size, count = max(1, _CELLS // self.width), len(numeric)
        pick = operator.itemgetter(*numeric) if count > 1 else lambda row: (row[numeric[0]],)
        lines: Sequence[int] = ()

        def place(n: int) -> str:
            return self.place(lines[n // count], numeric[n % count])

        while block := list(itertools.islice(source, size)):
            lines, rows = zip(*block, strict=True)
            cells = list(itertools.chain.from_iterable(map(pick, rows)))
            values = numbers.parse(cells, place).reshape(-1, count)
            self.check(values, lines, numeric, spreads)
            labels = [[row[column].strip() for row in rows] for column in kept]
            if self.encoding == "cp1252" and not all("".join(x).isascii() for x in labels):
                self.notes = [*dict.fromkeys([*self.notes, "not UTF-8, so read as Windows-1252"])]
            yield Block(values, labels)
        numbers.finish()


def is_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY" or path.suffix.lower() == ".npy"


@contextlib.contextmanager
def opened(
    path: Path, least: int, names: Sequence[str] | None, options: Options
) -> Iterator[Table]:
    """A table whose rows have at least `least` numbers, and whose header may hold `names`."""
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if not path.is_file():  # a pipe can be read only once
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table")
            with copy.open("wb") as target:
                shutil.copyfileobj(file, target)
            path, file = copy, stack.enter_context(copy.open("rb"))
        yield _Npy(path, least) if is_npy(path) else _Text(file, least, names, options)
