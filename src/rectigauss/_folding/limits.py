"""The size limit on models. It is checked on declared sizes, before anything is unpacked."""

import math
from collections.abc import Iterable

MOST_BYTES = 2**30


def check_bytes(what: str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{what} is too large: {size:,} bytes, over the size limit of 1 GiB ({MOST_BYTES:,})"
        )


def check_shape(what: str, shape: Iterable[int]) -> None:
    """Raise if an array of this shape would pass the size limit in float64."""
    sizes = tuple(map(int, shape))
    check_bytes(f"{what} of shape {sizes}", 8 * math.prod(sizes))
