"""Tables in Parquet files. A null is NaN."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from .._core.ops import Array
from .._libraries.extras import require
from .options import TableOptions
from .table import Block, TypedTable

# Each column is read through a buffer of this many bytes. Without one, Arrow reads a whole row
# group at once.
_BUFFER = 2**16


@contextlib.contextmanager
def _reading(arrow: Any) -> Iterator[None]:
    try:
        yield
    except (arrow.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise ValueError(f"it is a damaged Parquet file ({error})") from error


class ParquetTable(TypedTable):
    def __init__(self, file: IO[bytes], options: TableOptions) -> None:
        self._arrow = require("pyarrow", "parquet", "reading Parquet")
        parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
        with _reading(self._arrow):
            self._file = parquet.ParquetFile(file, buffer_size=_BUFFER, pre_buffer=False)
            self._schema = schema = self._file.schema_arrow
        super().__init__("Parquet", options, len(schema), schema.names)
        self.index |= {n for n, x in enumerate(schema) if re.fullmatch(r"__index_\w+__", x.name)}
        notes = [field.metadata or {} for field in schema]
        stated = [x.get(b"units", x.get(b"unit", b"")) for x in notes]
        self.unit_rows = [[unit.decode(errors="replace") for unit in stated]]

    def _numbers(self, column: Any, n: int) -> Array:
        types = self._arrow.types
        kind = getattr(column.type, "value_type", column.type)
        numeric = types.is_floating, types.is_integer, types.is_decimal, types.is_boolean
        if types.is_nested(column.type) or not any(x(kind) for x in (*numeric, types.is_null)):
            raise ValueError(
                f"column {self.column(n)} has the type {column.type}; expected numbers"
            )
        # Arrow's own conversion of decimals does not round to the nearest float.
        if types.is_decimal(kind):
            column = column.cast("string")
        return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)

    def _read(
        self, numeric: Sequence[int], kept: Sequence[int], std_columns: Sequence[int]
    ) -> Iterator[tuple[Sequence[int], Block]]:
        names = self._schema.names
        start = 0
        wanted = list(dict.fromkeys(names[n] for n in (*numeric, *std_columns, *kept)))
        for name in (x for x in wanted if len(self._schema.get_all_field_indices(x)) > 1):
            raise ValueError(f"it has more than one column {name!r}")
        with _reading(self._arrow):
            for batch in self._file.iter_batches(self.rows_at_once, None, wanted, False):
                if self.options.last is not None:
                    batch = batch.slice(0, self.options.last - start)
                if not batch.num_rows:
                    return
                values = [self._numbers(batch[names[n]], n) for n in (*numeric, *std_columns)]
                block = Block(np.stack(values, axis=1), [batch[names[n]] for n in kept])
                yield range(start + 1, (start := start + batch.num_rows) + 1), block
