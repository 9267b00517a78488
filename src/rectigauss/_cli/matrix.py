"""The matrix of --cov or --corr."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import _tables as tables
from .._arguments.align.names import few
from .._arguments.check.faults import InvalidUncertainty
from .._core.ops import Array
from .._model.mlp import MLP
from .._propagate import propagate
from .columns import HeaderIndex
from .messages import note


def _mirrored(matrix: Array) -> Array:
    """Complete a triangular matrix, whose empty cells are NaN."""
    empty = np.isnan(matrix)
    upper = ~np.tri(len(matrix), dtype=bool)
    if empty.any() and not ((empty == upper).all() or (empty == upper.T).all()):
        triangular = empty[upper].all()
        i, j = np.argwhere(empty & ~upper if triangular else empty)[0]
        raise ValueError(
            f"row {i + 1}, column {j + 1} of the matrix is empty; expected all cells or a triangle"
        )
    return np.where(empty, matrix.T, matrix)


def read(
    path: Path, m: int, spellings: Sequence[Sequence[str]], strict: bool, decimal: str | None
) -> tuple[Array, bool]:
    """Return an m x m matrix in the inputs' order, and whether its labels gave that order.

    `spellings` are the inputs' names in the model and in the points. With `strict`, a header must
    have them.
    """
    options = tables.TableOptions(m, spellings[0] if spellings else (), decimal, ragged=True)
    with tables.opened(path, options) as table:
        header = table.header
        labelled = table.width == m + 1
        if table.width != m and not (header and labelled):
            raise ValueError(f"it has {table.width} columns; expected a {m} x {m} matrix")
        columns = HeaderIndex(header and header[labelled:])
        order = None
        names = next(filter(columns.has_all, spellings), spellings[0] if spellings else None)
        if header and names and (strict or columns.has_any(names)):
            order = columns.require(names)
        blocks = list(table.blocks(range(labelled, table.width), [0] * labelled))
    if (count := sum(len(block.values) for block in blocks)) != m:
        raise ValueError(f"it has {count} rows; expected a {m} x {m} matrix")
    matrix = np.concatenate([block.values for block in blocks])
    rows = HeaderIndex([cell for block in blocks for column in block.labels for cell in column])
    if columns.has_any(filter(None, rows.labels)):
        if not rows.has_all(columns.labels):
            raise ValueError(
                f"the labels of its rows, {few(rows.labels)}, are not those of its columns"
            )
        matrix = matrix[rows.require(columns.labels)]
    elif labelled and names and rows.has_any(names):
        raise ValueError(
            f"the labels of its rows, {few(rows.labels)}, are not those of its columns"
        )
    matrix = _mirrored(matrix)
    for message in table.notes:
        note(f"{path}: {message}")
    if header and order is None:
        note(
            f"{path}: its labels ({few(columns.labels)}) are not used, since they are not the "
            "names of the inputs; it is read in the order of the inputs"
        )
    return (matrix, False) if order is None else (matrix[np.ix_(order, order)], True)


def check(key: str, matrix: Array) -> None:
    """Raise unless the matrix is a valid `cov` or `corr`, as `key` says."""
    zeros = np.zeros(len(matrix))
    try:
        propagate(MLP([(zeros, 0)]), zeros, std=1.0 if key == "corr" else None, **{key: matrix})
    except InvalidUncertainty as error:
        reason = re.sub(
            r"entry \[(\d+), (\d+)\]",
            lambda at: f"row {int(at[1]) + 1}, column {int(at[2]) + 1} of the matrix",
            # We drop the line of Python from the library's remedy.
            error.args[2].partition(f": {key} * ")[0],
        )
        raise ValueError(reason) from None
