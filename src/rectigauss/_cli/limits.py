"""The options --lower and --upper."""

import math
from collections.abc import Sequence

import numpy as np

from .._core.ops import Array
from .columns import listed
from .effects import Spelling


def _of_option(option: str, text: str, absent: float, outputs: Sequence[str]) -> Array:
    """Read one number for all outputs, one for each, or pairs. An empty item means no limit."""
    q = len(outputs)
    items = [item.rpartition("=") for item in listed([text])]
    keys = [item[0].strip() for item in items]
    try:
        values = [float(item[2].strip() or absent) for item in items]
        by_position = not any(keys) and len(keys) in (1, q)
        if not (values and (all(keys) or by_position)) or any(map(math.isnan, values)):
            raise ValueError
    except ValueError:
        raise ValueError(
            f"{option} is {text!r}; expected one number, {q} numbers, or pairs such as "
            f"{outputs[0]}=5 (write decimals with a point)"
        ) from None
    limits = np.full(q, absent)
    spelling = Spelling("output", [outputs], range(q))
    limits[slice(None) if by_position else spelling.places(option, keys)] = values
    return limits


def parsed(lower: str | None, upper: str | None, outputs: Sequence[str]) -> dict[str, Array]:
    """Return the keywords of `probability`, or none if there is no limit."""
    if lower is None and upper is None:
        return {}
    low = _of_option("--lower", "-inf" if lower is None else lower, -math.inf, outputs)
    high = _of_option("--upper", "inf" if upper is None else upper, math.inf, outputs)
    for n in np.flatnonzero((low > high) | (low == math.inf) | (high == -math.inf))[:1]:
        raise ValueError(
            f"--lower is {low[n]} and --upper {high[n]} for {outputs[n]}, so no value lies between"
        )
    return {"lower": low, "upper": high}
