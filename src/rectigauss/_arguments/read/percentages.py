"""Reads a standard deviation that is written as text, such as "2%" or "0.1,2%"."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple


class StdParts(NamedTuple):
    """A standard deviation of absolute + relative * |mean|. Both parts have one form."""

    absolute: Any
    relative: Any


def ambiguous(name: str, text: str) -> ValueError:
    return ValueError(
        f"{name} {text} is ambiguous; write decimals with a point, or separate with ';'"
    )


def _amount(name: str, text: str) -> StdParts:
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        raise ValueError(f"{name}: {text!r} is neither a number nor a percentage") from None
    if not 0 <= value < math.inf:
        raise ValueError(f"{name}: {text!r} is negative or not finite")
    return StdParts(0.0, value / 100) if text.endswith("%") else StdParts(value, 0.0)


def amounts(name: str, text: str) -> list[StdParts]:
    """Return the absolute and the relative part of each item in a text."""
    if re.fullmatch(r"\d+,(0\d+|\d+%)", text := text.strip()):
        raise ambiguous(name, text)
    return [_amount(name, item) for item in re.split(r"\s*[,;]\s*|\s+(?!%)", text)]


def has_percentage(x: Any) -> bool:
    items = x.values() if isinstance(x, dict) else x if isinstance(x, list | tuple) else (x,)
    return any([isinstance(item, str) and "%" in item for item in items])  # noqa: C419 (torch.compile)


def parts(name: str, x: Any) -> StdParts:
    """Split a text, or a list or dictionary that holds some, into absolute and relative parts."""
    if isinstance(x, str):
        found = amounts(name, x)
        return StdParts([x.absolute for x in found], [x.relative for x in found])
    items = dict(x.items() if isinstance(x, Mapping) else enumerate(x))
    pairs = [_amount(name, y.strip()) if isinstance(y, str) else (y, 0.0) for y in items.values()]
    absolute, relative = (
        dict(zip(items, part, strict=True)) if isinstance(x, Mapping) else list(part)
        for part in zip(*pairs, strict=True)
    )
    return StdParts(absolute, relative)
