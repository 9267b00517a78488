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
    """A cell without the padding and the typeset minus that spreadsheets put in."""
    return cell.strip().replace("\u2212", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(plain(cell)))


def with_uncertainty(cell: str) -> tuple[str, str] | None:
    """The two numbers of 1.00(10), 1.00(0.10), 1.0 ± 0.1 or (1.0 ± 0.1)e3, as text."""
    cell, factor = plain(cell), ""
    if found := _CONCISE.fullmatch(cell):
        value, spread, power = found[1], found[2], int(found[3] or 0)
        places = len(re.sub(r"^[^.,]*[.,]?", "", value)) if spread.isdecimal() else 0
        return value + (f"e{power}" if power else ""), f"{spread}e{power - places}"
    if found := _FACTORED.fullmatch(cell):
        cell, factor = found[1], found[2] or ""
    parts = [part + factor for part in PLUS_MINUS.split(cell)]
    return (parts[0], parts[1]) if len(parts) == 2 and all(map(is_number, parts)) else None


def is_value(cell: str) -> bool:
    return is_number(cell) or with_uncertainty(cell) is not None


def is_absent(cell: str) -> bool:
    """Whether it is empty, or what instruments and programs write where they have no value."""
    return not cell.strip() or bool(_ABSENT.fullmatch(cell.strip()))


def is_failed(cell: str) -> bool:
    """Whether it stands where a number was meant to, and so is neither a name nor a unit."""
    return is_absent(cell) or bool(_DAMAGED.fullmatch(cell))


def is_time(cell: str) -> bool:
    return bool(_TIME.match(cell))
