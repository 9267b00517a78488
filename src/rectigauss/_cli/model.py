"""The model of a command, with any scaling that was kept outside its file."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import _tables as tables
from .._arguments.align.names import few, folded
from .._calls.predictors import Predictor
from .._core.ops import Array
from .._libraries.numpy import NUMPY
from .._load import load
from .._model.activations import definition
from .._model.mlp import MLP, widths
from .._readers.advice import AS_FUNCTION, function_line
from .._readers.formats import files_of
from . import script
from .columns import HeaderIndex, listed
from .messages import about, note

_SCALINGS = ("mean", "std"), ("min", "max")
# Beyond these inputs, a unit has under 1 % of its largest slope.
_SATURATED = {"tanh": 3.0, "sigmoid": 6.0}
_NEARLY_ALL = 0.9
_FOR_FILES = ("logits", "activation", "variable")
_FOR_NETWORKS = ("input_scaling", "output_scaling", "approximate")


def _refuse(arguments: argparse.Namespace, options: Sequence[str], what: str) -> None:
    for option in (x for x in options if getattr(arguments, x, None)):
        raise ValueError(
            f"--{option.replace('_', '-')} needs {what}, and {arguments.model} is not one"
        )


def loaded(arguments: argparse.Namespace) -> Predictor:
    if named := script.named(arguments.model):
        _refuse(arguments, _FOR_FILES, "a model file")
        if not isinstance(model := script.loaded(*named), MLP):
            _refuse(arguments, _FOR_NETWORKS, "a network")
        return model
    names = arguments.activation and arguments.activation.split(",")
    activation = names[0] if names and not names[1:] else names
    try:
        return load(
            arguments.model,
            logits=arguments.logits,
            activation=activation,
            variable=arguments.variable,
        )
    except ValueError as error:
        if AS_FUNCTION not in str(error):
            raise
        raise ValueError(
            f"{error.__cause__}. {AS_FUNCTION}, give file.py:f as MODEL, with this in "
            f"file.py: {function_line(arguments.model)}"
        ) from error


def sources(model: Path) -> set[Path]:
    """Return the files that the model was read from."""
    return {named[0]} if (named := script.named(model)) else files_of(model)


class LabelledRows(NamedTuple):
    """Rows by their labels, the columns that were read, and any names over those."""

    rows: dict[str, Array]
    columns: list[int]
    header: list[str] | None


def labelled_rows(
    path: Path,
    size: int,
    names: Sequence[str] | None,
    decimal: str | None,
    pairs: Sequence[tuple[str, str]],
) -> LabelledRows:
    """Read a table with `size` numbers in each of two rows, whose labels are one of the `pairs`."""
    with tables.opened(path, tables.TableOptions(size, names or (), decimal)) as table:
        header = table.header
        index = HeaderIndex(table.header)
        named = index.has_any(names or ())
        if not named and table.width != size + 1:
            raise ValueError(f"it has {table.width} columns; expected a label and {size} numbers")
        chosen = index.require(names or ()) if named else list(range(1, size + 1))
        label = min(set(range(table.width)) - set(chosen), default=0)
        blocks = list(table.blocks(chosen, [label]))
    labels = [folded(cell) for block in blocks for cell in block.labels[0]]
    if len(labels) != 2 or set(labels) not in map(set, pairs):
        expected = ", or ".join(map(" and ".join, pairs))
        meaning = " for the range 0 to 1" if pairs[1:] else ""
        raise ValueError(f"its rows are {few(labels)}; expected the two rows {expected}{meaning}")
    for message in table.notes:
        note(f"{path}: {message}")
    if header and names and not named:
        note(f"{path}: its names are not the model's, so its columns are taken in order")
    rows = dict(zip(labels, np.concatenate([block.values for block in blocks]), strict=True))
    return LabelledRows(rows, chosen, header and [header[n] for n in chosen])


def _scaling(
    path: Path, size: int, names: tuple[str, ...] | None, decimal: str | None
) -> tuple[tuple[Array, Array], list[str] | None]:
    """Return the centre and the scale in a table, and the names of its columns if it has any."""
    rows, columns, header = labelled_rows(path, size, names, decimal, _SCALINGS)
    centre, scale = (
        (rows["mean"], rows["std"]) if "std" in rows else (rows["min"], rows["max"] - rows["min"])
    )
    for n in np.flatnonzero(scale <= 0)[:1]:
        raise ValueError(
            f"column {columns[n] + 1} has the scale {scale[n]}; expected a positive one"
        )
    return (centre, scale), header


def scaled(model: Predictor, arguments: argparse.Namespace) -> tuple[Predictor, list[str] | None]:
    """Return the model on raw values, and the names of its inputs in the table of their scaling."""
    if not isinstance(model, MLP):
        return model, None
    m, *_, q = widths(model)
    decimal = arguments.decimal
    names = None
    if path := arguments.input_scaling:
        with about(path):
            pair, names = _scaling(path, m, model.input_names, decimal)
            model = model.scaled(inputs=pair)
    if path := arguments.output_scaling:
        with about(path):
            outputs = tuple(listed([arguments.outputs])) if arguments.outputs else ()
            pair = _scaling(path, q, outputs if len(outputs) == q else None, decimal)[0]
            model = model.scaled(outputs=pair)
    return model, names


class Saturation:
    """Counts the points at which nearly all units of a tanh or sigmoid layer are saturated."""

    def __init__(self, model: Predictor) -> None:
        self.layers, self.activation = (
            (model.layers, model.activation) if isinstance(model, MLP) else ((), ())
        )
        self.counts = {n: 0 for n, f in enumerate(self.activation) if f in _SATURATED}
        self.points = 0

    def add(self, x: Array) -> None:
        self.points += len(x)
        for n in range(max(self.counts, default=-1) + 1):
            activation = self.activation[n]
            a, c = self.layers[n]
            x = x @ a + c
            if n in self.counts:
                flat = abs(x) > _SATURATED[str(activation)]
                self.counts[n] += int(np.sum(flat.mean(axis=1) >= _NEARLY_ALL))
            x = definition(activation).value(NUMPY, x)

    def report(self) -> None:
        layers = [n for n, count in self.counts.items() if count >= _NEARLY_ALL * self.points > 0]
        for n in layers[:1]:
            note(
                f"nearly all {self.activation[n]} units of layer {n + 1} are saturated at "
                "nearly all points. If the model was trained on scaled inputs, pass --input-scaling"
            )
