"""A standard deviation that is written as text, such as "2%" or "0.1,2%"."""

import math
import re
from collections.abc import Mapping
from typing import Any

HOLDERS = str, dict, list, tuple  # of text


def ambiguous(name: str, text: str) -> ValueError:
    return ValueError(
        f"{name} {text} is ambiguous; write decimals with a point, or separate with ';'"
    )


def _amount(name: str, text: str) -> tuple[float, float]:
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        raise ValueError(f"{name}: {text!r} is neither a number nor a percentage") from None
    if not 0 <= value < math.inf:
        raise ValueError(f"{name}: {text!r} is negative or not finite")
    return (0.0, value / 100) if text.endswith("%") else (value, 0.0)


def amounts(name: str, text: str) -> list[tuple[float, float]]:
    """The absolute and the relative part of each item."""
    if re.fullmatch(r"\d+,(0\d+|\d+%)", text := text.strip()):
        raise ambiguous(name, text)
    return [_amount(name, item) for item in re.split(r"\s*[,;]\s*|\s+(?!%)", text)]


def has_percentage(x: Any) -> bool:
    items = x.values() if isinstance(x, dict) else x if isinstance(x, list | tuple) else (x,)
    return any([isinstance(item, str) and "%" in item for item in items])  # noqa: C419 (torch.compile)


def parts(name: str, x: Any) -> tuple[Any, Any]:
    """The absolute and the relative part of text, or of a list or dictionary with some in it."""
    if isinstance(x, str):
        found = amounts(name, x)
        return [pair[0] for pair in found], [pair[1] for pair in found]
    items = dict(x.items() if isinstance(x, Mapping) else enumerate(x))
    pairs = [_amount(name, y.strip()) if isinstance(y, str) else (y, 0.0) for y in items.values()]
    absolute, relative = (
        dict(zip(items, part, strict=True)) if isinstance(x, Mapping) else list(part)
        for part in zip(*pairs, strict=True)
    )
    return absolute, relative
