"""What one cell holds: a number, a number with its uncertainty, or a mark in place of either."""

import re

PLUS_MINUS = re.compile(r" *(?:±|\+/?-) *")
SPREADSHEET_ERROR = re.compile(r"#{3,}|#N/A|#[A-Z/0]+[!?]")
_DIGITS = r"(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)"
_NUMBER = re.compile(rf"[+-]?{_DIGITS}([eEdD][+-]?\d+)?", re.ASCII)
_CONCISE = re.compile(rf"([+-]?{_DIGITS}) ?\(({_DIGITS})\)(?:[eEdD]([+-]?\d+))?", re.ASCII)
_FACTORED = re.compile(r"\((.*)\)([eEdD][+-]?\d+)?")
_DAMAGED = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[^\d.,\s][\d.,]*)?")
_ABSENT = re.compile(
    r"[-+]?(nan|inf|infinity)|#?n[./]?[ad]\.?|null|none|missing|#.*[!?#]|[-–—*?.]+"
    r"|err(or)?|over(load|flow|range)?|ovf|invalid|fail(ed)?|fault|bad|off(line)?|no ?data",
    re.I,
)
_TIME = re.compile(r"\d{1,2}:\d\d|\d{1,4}[-/.]\d\d?[-/.]\d{2}")


def plain(cell: str) -> str:
    """Remove the padding and the typeset minus that spreadsheets put into a cell."""
    return cell.strip().replace("\u2212", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(plain(cell)))


def with_uncertainty(cell: str) -> tuple[str, str] | None:
    """Split 1.00(10), 1.00(0.10), 1.0 ± 0.1 or (1.0 ± 0.1)e3 into the texts of two numbers."""
    cell = plain(cell)
    factor = ""
    if found := _CONCISE.fullmatch(cell):
        value = found[1]
        std = found[2]
        power = int(found[3] or 0)
        places = len(re.sub(r"^[^.,]*[.,]?", "", value)) if std.isdecimal() else 0
        return value + (f"e{power}" if power else ""), f"{std}e{power - places}"
    if found := _FACTORED.fullmatch(cell):
        cell = found[1]
        factor = found[2] or ""
    parts = [part + factor for part in PLUS_MINUS.split(cell)]
    return (parts[0], parts[1]) if len(parts) == 2 and all(map(is_number, parts)) else None


def is_value(cell: str) -> bool:
    return is_number(cell) or with_uncertainty(cell) is not None


def is_absent(cell: str) -> bool:
    """Return whether a cell is empty, or holds what instruments write for no value."""
    return not cell.strip() or bool(_ABSENT.fullmatch(cell.strip()))


def is_failed(cell: str) -> bool:
    """Return whether a cell stands where a number was meant, and so is no name and no unit."""
    return is_absent(cell) or bool(_DAMAGED.fullmatch(cell))


def is_time(cell: str) -> bool:
    return bool(_TIME.match(cell))
