"""One sheet of an `.xlsx` workbook, as the text table that it would be saved as."""

import contextlib
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from .._arguments.names import few
from .._libraries.extras import require
from .options import Options


def is_workbook(file: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def _text(cell: Any, formula: Any, decimal: str | None) -> str:
    if cell.value is None:
        # A formula that no spreadsheet has evaluated must not pass for an empty cell.
        unknown = formula.data_type == "f" and cell.data_type == "n"
        return f"formula in {formula.coordinate}, saved without its result" * unknown
    if isinstance(cell.value, float):
        return repr(cell.value).replace(".", decimal or ".")
    return " ".join(str(cell.value).splitlines())


def _sheet(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None and name not in sheets:
        raise LookupError(f"it has no sheet {name!r}; it has {few(sheets)}")
    shown = (sheet for sheet in sheets.values() if sheet.sheet_state == "visible")
    sheet = next(shown) if name is None else sheets[name]
    sheet.reset_dimensions()  # some programs state them wrongly
    return sheet


def _rows(values: Any, formulas: Any, decimal: str | None) -> Iterator[list[str]]:
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield [_text(cell, formula, decimal) for cell, formula in zip(row, written, strict=True)]


def export(file: IO[bytes], target: IO[bytes], options: Options) -> list[str]:
    """Writes a line for each row, with commas between the cells. Returns notes."""
    openpyxl = require("openpyxl", "xlsx", "reading .xlsx")
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))  # of styles and extensions
        try:
            books = [openpyxl.load_workbook(file, True, data_only=x) for x in (True, False)]
            for book in books:
                stack.callback(book.close)
            values, formulas = (_sheet(book, options.sheet) for book in books)
            # A row ends at its last cell, so the width takes a pass of its own.
            width = max(map(len, values.iter_rows(values_only=True)), default=0)
            for cells in _rows(values, formulas, options.decimal):
                line = io.StringIO()
                padded = cells + [""] * (width - len(cells)) if any(cells) else []
                csv.writer(line, lineterminator="\n").writerow(padded)
                target.write(line.getvalue().encode())
        except (OSError, MemoryError):
            raise
        except Exception as error:  # openpyxl and its parsers raise many kinds
            known = type(error) is LookupError
            raise ValueError(error if known else f"it is a damaged workbook ({error})") from error
    if options.sheet is not None or len(books[0].worksheets) == 1:
        return []
    advice = options.advice("for another, pass --sheet")
    return [f"of the sheets {few(books[0].sheetnames)}, {values.title!r} is read{advice}"]
