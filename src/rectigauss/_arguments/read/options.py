"""Checks the options that are one number or one word."""

import numbers
import operator
from typing import Any


def whole_number(name: str, value: Any, least: int) -> int:
    try:
        whole = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        raise TypeError(f"{name} is {value!r}; expected a whole number") from None
    if whole < least:
        raise ValueError(f"{name} is {whole}; expected at least {least}")
    return whole


def fraction(name: str, value: Any, example: float) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}; expected one number, such as {example}")
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} is {value}; expected a number between 0 and 1, such as {example}")
    return float(value)


def check_kernel(kernel: str) -> None:
    if not isinstance(kernel, str) or kernel not in ("auto", "portable", "fused"):
        raise ValueError(f"kernel is {kernel!r}; expected 'auto', 'portable' or 'fused'")
