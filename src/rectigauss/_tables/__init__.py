"""Tables of numbers: text, `.xlsx` and `.npy`."""

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from . import workbook
from .delimited import TextTable
from .npy import NpyTable
from .options import Options
from .table import Table

STANDARD_INPUT = Path("-")


@contextlib.contextmanager
def opened(path: Path, options: Options) -> Iterator[Table]:
    with contextlib.ExitStack() as stack:
        if not path.is_file():  # a pipe can be read only once
            if path == STANDARD_INPUT and sys.stdin is None:
                raise ValueError("standard input is closed")
            pipe = (
                sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(path.open("rb"))
            )
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table")
            with path.open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        file = stack.enter_context(path.open("rb"))
        start = file.read(6)
        if start.startswith(b"PK") and workbook.is_workbook(file):
            sheet = stack.enter_context(tempfile.TemporaryFile())
            notes = workbook.export(file, sheet, options)
            table = TextTable(sheet, options._replace(delimiter=","))
            table.notes[:0] = notes
            yield table
        elif options.sheet is not None:
            raise ValueError("it is no .xlsx workbook, so it has no sheets")
        elif start == b"\x93NUMPY" or path.suffix.lower() == ".npy":
            yield NpyTable(path, options)
        else:
            yield TextTable(file, options)
