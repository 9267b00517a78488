"""The option --domain: the range of each input in which the model is valid."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._calls.domain import Domain
from .columns import listed
from .effects import Spelling
from .messages import about
from .model import labelled_rows

_EXPECTED = (
    "expected a table with the rows min and max, LOW:HIGH for all inputs or for each, or pairs "
    "such as T=200:400,p=0:"
)


def _ends(text: str) -> list[float]:
    low, high = text.split(":")
    ends = [float(low.strip() or -math.inf), float(high.strip() or math.inf)]
    if any(map(math.isnan, ends)):
        raise ValueError
    return ends


def _of_text(text: str, inputs: Spelling) -> np.ndarray:
    m = len(inputs.keys)
    items = [item.rpartition("=") for item in listed([text])]
    keys = [item[0].strip() for item in items]
    try:
        ends = [_ends(item[2]) for item in items]
        if not (all(keys) or (not any(keys) and len(keys) in (1, m))) or not ends:
            raise ValueError
    except ValueError:
        raise ValueError(f"--domain is {text!r}; {_EXPECTED}") from None
    ranges = np.tile([-math.inf, math.inf], (m, 1))
    ranges[inputs.places("--domain", keys) if all(keys) else slice(None)] = ends
    return ranges.T


def parsed(text: str, inputs: Spelling, known: Sequence[str] | None, decimal: str | None) -> Domain:
    """Read --domain. `known` are the names by which a table's columns are found, if any."""
    names = list(inputs.names[0])
    if (":" in text or "=" in text) and not Path(text[:255]).is_file():
        low, high = _of_text(text, inputs)
    else:
        with about(Path(text)):
            rows = labelled_rows(Path(text), len(names), known, decimal, [("min", "max")]).rows
        low = rows["min"]
        high = rows["max"]
    return Domain(low, high, names)
