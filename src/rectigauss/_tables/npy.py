"""Tables in `.npy` files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._core.ops import Array
from .options import TableOptions
from .table import Block, TypedTable


def _mapped(path: Path, least: int) -> Array:
    try:
        array = np.load(path, mmap_mode="r")
    except Exception as error:  # NumPy's parser of the header raises many kinds of error.
        # Windows reports mapping beyond the end of a file as a lack of memory, so we hide that
        # cause.
        cause = None if getattr(error, "winerror", None) else error
        raise ValueError(f"it is not a whole .npy file of numbers ({error})") from cause
    if array.dtype.kind not in "fiub":
        raise ValueError(f"it has dtype {array.dtype}; expected real numbers")
    if array.ndim > 2:
        raise ValueError(f"it has shape {array.shape}; expected (rows, {least})")
    if array.ndim < 2:
        return array.reshape(-1, 1) if least == 1 else array.reshape(1, -1)
    return array


class NpyTable(TypedTable):
    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path = path
        self.count, width = _mapped(path, options.least)[: options.last].shape
        super().__init__(".npy", options, width, None)

    def _read(
        self, numeric: Sequence[int], kept: Sequence[int], std_columns: Sequence[int]
    ) -> Iterator[tuple[Sequence[int], Block]]:
        for start in range(0, self.count, self.rows_at_once):
            end = min(start + self.rows_at_once, self.count)
            # We map the file anew for each block, so that the pages that were read are given back.
            part = np.array(_mapped(self.path, self.options.least)[start:end])
            labels = [list(map(str, part[:, column].tolist())) for column in kept]
            values = part[:, [*numeric, *std_columns]].astype(np.float64)
            yield range(start + 1, end + 1), Block(values, labels)
