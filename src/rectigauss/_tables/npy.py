"""Tables in `.npy` files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._core.ops import Array
from .options import Options
from .table import Block, Table


def _mapped(path: Path, least: int) -> Array:
    try:
        array = np.load(path, mmap_mode="r")
    except Exception as error:  # NumPy's parser of the header raises many kinds
        raise ValueError(f"it is not a whole .npy file of numbers ({error})") from error
    if array.dtype.kind not in "fiub":
        raise ValueError(f"it has dtype {array.dtype}; expected real numbers")
    if array.ndim > 2:
        raise ValueError(f"it has shape {array.shape}; expected (rows, {least})")
    if array.ndim < 2:
        return array.reshape(-1, 1) if least == 1 else array.reshape(1, -1)
    return array


class NpyTable(Table):
    def __init__(self, path: Path, options: Options) -> None:
        self.path, (self.count, width) = path, _mapped(path, options.least).shape
        super().__init__(options, width)
        if options.header or options.delimiter:
            raise ValueError("a .npy file has no header and no delimiter")
        if options.skip:
            self.notes.append("--skip is not used for a .npy file")

    def blocks(
        self, numeric: Sequence[int], kept: Sequence[int], spreads: Sequence[int] = ()
    ) -> Iterator[Block]:
        size, columns = self.rows_at_once, [*numeric, *spreads]
        for start in range(0, self.count, size):
            # Mapped anew for each block, so that the pages that were read are given back.
            part = np.array(_mapped(self.path, self.options.least)[start : start + size])
            values = part[:, columns].astype(np.float64)
            wrong = ~np.isfinite(values)
            for i, j in np.argwhere(wrong)[: not self.options.missing]:
                raise ValueError(
                    f"{self.place(start + i + 1, columns[j])}: {values[i, j]} is not a finite "
                    "number" + self.options.advice("to get NaN for such rows, pass --missing nan")
                )
            values[wrong] = np.nan
            self.check_spreads(values, range(start + 1, start + size + 1), spreads)
            yield Block(values, [list(map(str, part[:, column].tolist())) for column in kept])
