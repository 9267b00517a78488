"""One sheet of an `.xlsx` workbook, as the text table that it would be saved as."""

import contextlib
import csv
import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from .._arguments.align.names import few
from .._libraries.extras import require
from .delimited import TextTable
from .options import TableOptions
from .text import trimmed


class Sheet(NamedTuple):
    text: IO[bytes]  # a line for each row, with commas between the cells
    title: str
    titles: list[str]  # of all sheets
    units: list[str]  # "%" for each column whose numbers are shown as percentages


def is_workbook(file: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def _text(cell: Any, formula: Any, decimal: str | None) -> str:
    if cell.value is None and formula.data_type == "f" and cell.data_type == "n":
        # With this text the cell is an error, and does not count as a missing value.
        return f"formula in {formula.coordinate}, saved without its result"
    if isinstance(cell.value, float):
        return repr(cell.value).replace(".", decimal or ".")
    return "" if cell.value is None else " ".join(str(cell.value).splitlines()).strip()


def _is_percentage(cell: Any) -> bool:
    """Return whether a cell's format shows it as a percentage.

    A sign in quotes or after a backslash is only text, and scales nothing.
    """
    return isinstance(cell.value, float | int) and "%" in re.sub(
        r'".*?"|\\.', "", cell.number_format
    )


def _sheet(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if not sheets:
        raise LookupError(
            "no sheet of cells was found in it; if it is strict Open XML, save it anew"
        )
    if name is not None and name not in sheets:
        raise LookupError(f"it has no sheet {name!r}; it has {few(sheets)}")
    shown = (sheet for sheet in sheets.values() if sheet.sheet_state == "visible")
    sheet = next(shown, book.worksheets[0]) if name is None else sheets[name]
    sheet.reset_dimensions()  # Some programs state the dimensions of a sheet wrongly.
    return sheet


def _write(values: Any, formulas: Any, target: IO[bytes], options: TableOptions) -> list[str]:
    """Write a sheet to `target` as CSV, and return the `units` of a `Sheet`."""
    # A row ends at its last cell, or at one that is only formatted. So we need one pass to find the
    # width.
    used = {
        n
        for row in formulas.iter_rows(values_only=True)
        for n, x in enumerate(row)
        if x is not None
    }
    # The user counts the columns of the points from A. A matrix may stand anywhere.
    start = 0 if options.adjustable else min(used, default=0)
    end = max(used, default=0) + 1
    units = [""] * (end - start)
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        pairs = list(zip(row[start:end], written[start:end], strict=True))
        cells = trimmed([_text(*pair, options.decimal) for pair in pairs])
        line = io.StringIO()
        padded = cells and cells + [""] * (len(units) - len(cells))
        csv.writer(line, lineterminator="\n").writerow(padded)
        target.write(line.getvalue().encode())
        for n in (n for n, (cell, _) in enumerate(pairs) if _is_percentage(cell)):
            units[n] = "%"
    return units


@contextlib.contextmanager
def exported(file: IO[bytes], options: TableOptions) -> Iterator[Sheet]:
    openpyxl = require("openpyxl", "xlsx", "reading .xlsx")
    with tempfile.TemporaryFile() as target:
        with contextlib.ExitStack() as stack:
            # Openpyxl's warnings are mostly about styles.
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            try:
                books = [openpyxl.load_workbook(file, True, data_only=x) for x in (True, False)]
                for book in books:
                    stack.callback(book.close)
                values, formulas = (_sheet(book, options.sheet) for book in books)
                units = _write(values, formulas, target, options)
            except (OSError, MemoryError):
                raise
            except Exception as error:  # openpyxl and its parsers raise many kinds of error.
                known = type(error) is LookupError
                reason = error if known else f"it is a damaged workbook ({error})"
                raise ValueError(reason) from error
        yield Sheet(target, values.title, [sheet.title for sheet in books[0].worksheets], units)


def which(sheet: Sheet, options: TableOptions) -> list[str]:
    """Return a note on which sheet is read, if there are several and none was asked for."""
    if options.sheet is not None or len(sheet.titles) == 1:
        return []
    return [f"of the sheets {few(sheet.titles)}, {sheet.title!r} is read"]


def table_of(sheet: Sheet, options: TableOptions) -> TextTable:
    table = TextTable(sheet.text, options._replace(delimiter=",", aligned=True))
    table.notes[:0] = (
        x + options.advice("for another, pass --sheet") for x in which(sheet, options)
    )
    table.unit_rows.append(sheet.units)
    return table
