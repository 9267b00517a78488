"""Tables of numbers: text, `.xlsx`, `.npy` and Parquet, each perhaps in a `.gz`."""

import contextlib
import gzip
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from . import workbook
from .candidates import Changes, candidates
from .delimited import TextTable
from .npy import NpyTable
from .options import TableOptions
from .parquet import ParquetTable
from .table import Table
from .table import WrongValues as WrongValues

STANDARD_INPUT = Path("-")
_NPY = b"\x93NUMPY"
_PARQUET = b"PAR1\x15"
_AS_CSV = "save the table as CSV"
_NETCDF = (
    "with xarray, open_dataset(path).to_dataframe().to_csv('points.csv') makes a table of it, "
    "or pass the Dataset to rectigauss in Python"
)
# The first bytes of the table formats that we do not read, each with its advice.
_OTHERS = {
    (b"CDF\1", b"CDF\2", b"CDF\5"): f"netCDF; {_NETCDF}",
    (b"\x89HDF",): f"netCDF-4 or other HDF5; {_NETCDF}",
    (b"\xd0\xcf\x11\xe0",): f"an .xls workbook, or one with a password; {_AS_CSV} or as .xlsx",
    (b"PK\3\4", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"\x1f\x8b"): (
        f"an archive other than .gz, or a workbook other than .xlsx; unpack it, or {_AS_CSV}"
    ),
    (b"ARROW1\0",): f"an Arrow or Feather file; {_AS_CSV} or as Parquet",
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): f"a MAT file; {_AS_CSV}, with writetable",
    (b"SIMPLE  =  ",): f"a FITS file; {_AS_CSV}",
    (b"SQLite format 3",): f"an SQLite database; {_AS_CSV}",
    (b"TDSm",): f"a TDMS file; {_AS_CSV}",
}


def _copied(source: IO[bytes] | gzip.GzipFile, stack: contextlib.ExitStack) -> Path:
    # Windows cannot remove a file that is mapped, as one may be while an error is on its way.
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    path = Path(stack.enter_context(folder), "table")
    with path.open("wb") as copy:
        shutil.copyfileobj(source, copy)
    return path


def plain_file(path: Path, stack: contextlib.ExitStack) -> Path:
    """Return a file with the table's bytes that is not compressed and can be read again."""
    if not path.is_file():
        if path == STANDARD_INPUT and sys.stdin is None:
            raise ValueError("standard input is closed")
        pipe = sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(path.open("rb"))
        path = _copied(pipe, stack)
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            return path
        try:
            return _copied(gzip.GzipFile(fileobj=file), stack)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"it is a truncated or damaged .gz file ({error})") from error


@contextlib.contextmanager
def opened(path: Path, options: TableOptions) -> Iterator[Table]:
    """Open a table in whichever format it has."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context((path := plain_file(path, stack)).open("rb"))
        start = file.read(16)
        if start.startswith(b"PK") and workbook.is_workbook(file):
            yield workbook.table_of(stack.enter_context(workbook.exported(file, options)), options)
        elif options.sheet is not None:
            raise ValueError("it is no .xlsx workbook, so it has no sheets")
        elif start.startswith(_NPY) or path.suffix.lower() == ".npy":
            yield NpyTable(path, options)
        elif start.startswith(_PARQUET):
            yield ParquetTable(file, options)
        elif other := next((x for marks, x in _OTHERS.items() if start.startswith(marks)), None):
            raise ValueError(f"it is {other}")
        else:
            yield TextTable(file, options)


def other_readings(
    path: Path, options: TableOptions, row: int | None
) -> tuple[list[str], list[Changes]]:
    """Return notes on a plain file that has a fault in `row`, and other options to try."""
    with contextlib.suppress(ValueError), path.open("rb") as file:
        if workbook.is_workbook(file):
            with workbook.exported(file, options) as sheet:
                notes = workbook.which(sheet, options)
                others = [title for title in sheet.titles if notes and title != sheet.title]
                as_text = options._replace(delimiter=",")
                return notes, list(candidates(sheet.text, as_text, row, others))
        file.seek(0)
        if not file.read(16).startswith((_NPY, _PARQUET, *sum(_OTHERS, ()))):
            return [], list(candidates(file, options, row))
    return [], []
