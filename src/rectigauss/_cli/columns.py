"""Which columns of a table are the model's inputs, their uncertainties, and identifiers."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.ops import Array
from .._tables import table as tables
from .._tables.table import Options, Table
from .._tables.text import folded


class Columns(NamedTuple):
    inputs: list[int]
    spreads: list[int]  # the NAME_std column of each input, or none at all
    kept: dict[str, int]  # by their names in the output


def _find(header: Sequence[str], name: str) -> int | None:
    """The column with this name, in another letter case if need be."""
    found = [n for n, cell in enumerate(header) if cell == name]
    found = found or [n for n, cell in enumerate(header) if folded(cell) == folded(name)]
    if len(found) > 1:
        raise ValueError(
            f"columns {found[0] + 1} and {found[1] + 1} of the header are both {name!r}"
        )
    return found[0] if found else None


def has_any(header: Sequence[str], names: Sequence[str]) -> bool:
    return any(_find(header, name) is not None for name in names)


def require(header: Sequence[str], names: Sequence[str]) -> list[int]:
    found = {name: _find(header, name) for name in names}
    if missing := [name for name, column in found.items() if column is None]:
        raise ValueError(
            f"the header has no column {', '.join(map(repr, missing))}; it has {', '.join(header)}"
        )
    columns = [column for column in found.values() if column is not None]
    if len(set(columns)) < len(columns):
        raise ValueError(f"one column of the header would stand for two of {list(names)}")
    return columns


def _kept(table: Table, keep: Sequence[str]) -> dict[str, int]:
    kept, header = {}, table.header or []
    for name in keep:
        if _find(header, name) is None and name.isdecimal() and 1 <= int(name) <= table.width:
            column = int(name) - 1
            kept[(header and header[column]) or f"column{name}"] = column
        elif header:
            kept[name] = require(header, [name])[0]
        else:
            raise ValueError(
                f"it has no header, so --keep {name} must be a number from 1 to {table.width}"
            )
    return kept


def choose(table: Table, m: int, names: Sequence[str] | None, keep: Sequence[str]) -> Columns:
    header, kept = table.header or [], _kept(table, keep)

    def spread(column: int) -> int | None:
        return _find(header, header[column] + "_std") if header else None

    if header and names:
        inputs = require(header, names)
    else:
        taken = {spread(column) for column in range(table.width)}
        if header[:1] == [""]:
            taken.add(0)  # the index that pandas and R write
        inputs = [column for column in range(table.width) if column not in taken]
        # An identifier must not stand in for a missing input, so a kept column is never one.
        inputs = [column for column in inputs if column not in kept.values()]
        if len(inputs) != m:
            listed = f" ({', '.join(header[n] for n in inputs)})" if header else ""
            advice = (
                "; name the other columns with --keep"
                if len(inputs) > m
                else ", not counting --keep"
                if kept
                else ""
            )
            raise ValueError(
                f"it has {len(inputs)} columns{listed} for the model's {m} inputs{advice}"
            )
    if not any(spread(column) not in (None, *inputs) for column in inputs):
        return Columns(inputs, [], kept)
    return Columns(inputs, require(header, [header[n] + "_std" for n in inputs]), kept)


def read_matrix(
    path: Path, m: int, names: Sequence[str] | None, strict: bool, options: Options
) -> Array:
    """An m x m matrix, in the order of `names` if it has them. With `strict`, a header must."""
    with tables.opened(path, m, names, options._replace(skip=None)) as table:
        header, labelled = table.header, table.width == m + 1
        if table.width != m and not (header and labelled):
            raise ValueError(f"it has {table.width} columns; expected a {m} x {m} matrix")
        columns = list(range(labelled, table.width))
        named = header and names and has_any(header, names)
        if header and names and (named or strict):
            columns = require(header, names)
        blocks = list(table.blocks(columns, [0] if labelled else []))
    if (count := sum(len(block.values) for block in blocks)) != m:
        raise ValueError(f"it has {count} rows; expected a {m} x {m} matrix")
    matrix = np.concatenate([block.values for block in blocks])
    labels = [cell for block in blocks for column in block.labels for cell in column]
    if header and any(_find(header, label) is not None for label in labels if label):
        if None in (order := [_find(labels, header[column]) for column in columns]):
            raise ValueError(f"the labels of its rows, {labels}, are not those of its columns")
        return matrix[np.array(order)]
    return matrix[np.array(columns) - labelled]
