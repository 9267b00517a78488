"""The model of a command, with any scaling that was kept outside its file."""

import argparse
from pathlib import Path

import numpy as np

from .._activations import definition
from .._core.ops import Array
from .._libraries.numpy import NUMPY
from .._model import MLP, widths
from .._readers import load
from .._tables import table as tables
from .._tables.text import folded
from . import columns
from .messages import about, note

_PAIRS = ({"mean", "std"}, {"min", "max"})
_SATURATED = {"tanh": 3.0, "sigmoid": 6.0}  # beyond which a unit has 1 % of its slope
_NEARLY_ALL = 0.9


def loaded(arguments: argparse.Namespace) -> MLP:
    names = arguments.activation and arguments.activation.split(",")
    activation = names[0] if names and not names[1:] else names
    return load(
        arguments.model, logits=arguments.logits, activation=activation, variable=arguments.variable
    )


def _scaling(
    path: Path, size: int, names: tuple[str, ...] | None, options: tables.Options
) -> tuple[tuple[Array, Array], list[str] | None]:
    """The centre and the scale in a table, and the names over their columns if it has any."""
    with tables.opened(path, size, names, options) as table:
        header = table.header
        named = names and header and columns.has_any(header, names)
        if not named and table.width != size + 1:
            raise ValueError(f"it has {table.width} columns; expected a label and {size} numbers")
        chosen = columns.require(header or [], names or ()) if named else list(range(1, size + 1))
        label = next((n for n in range(table.width) if n not in chosen), 0)
        blocks = list(table.blocks(chosen, [label]))
    labels = [folded(cell) for block in blocks for cell in block.labels[0]]
    if len(labels) != 2 or set(labels) not in _PAIRS:
        raise ValueError(
            f"its rows are {', '.join(labels[:9])}; expected the two rows mean and std, or min and "
            "max for the range 0 to 1"
        )
    rows = dict(zip(labels, np.concatenate([block.values for block in blocks]), strict=True))
    centre, scale = (
        (rows["mean"], rows["std"]) if "std" in rows else (rows["min"], rows["max"] - rows["min"])
    )
    for n in np.flatnonzero(scale <= 0)[:1]:
        raise ValueError(
            f"column {chosen[n] + 1} has the scale {scale[n]}; expected a positive one"
        )
    if header and names and not named:
        note(f"{path}: its names are not the model's, so its columns are taken in order")
    return (centre, scale), header and [header[n] for n in chosen]


def scaled(model: MLP, arguments: argparse.Namespace) -> tuple[MLP, list[str] | None]:
    """The model on raw values, and the names of its inputs in the table of their scaling."""
    (m, *_, q), options, names = widths(model), tables.Options(arguments.decimal), None
    if path := arguments.input_scaling:
        with about(path):
            pair, names = _scaling(path, m, model.input_names, options)
            model = model.scaled(inputs=pair)
    if path := arguments.output_scaling:
        with about(path):
            model = model.scaled(outputs=_scaling(path, q, None, options)[0])
    return model, names


class Saturation:
    """Counts the points at which nearly all units of a tanh or sigmoid layer are saturated."""

    def __init__(self, model: MLP) -> None:
        self.model, self.points = model, 0
        self.counts = {n: 0 for n, f in enumerate(model.activation) if f in _SATURATED}

    def add(self, x: Array) -> None:
        self.points += len(x)
        for n in range(max(self.counts, default=-1) + 1):
            activation, (a, c) = self.model.activation[n], self.model.layers[n]
            x = x @ a + c
            if n in self.counts:
                flat = abs(x) > _SATURATED[str(activation)]
                self.counts[n] += int(np.sum(flat.mean(axis=1) >= _NEARLY_ALL))
            x = definition(activation).value(NUMPY, x)

    def report(self) -> None:
        for n in [n for n, count in self.counts.items() if count >= _NEARLY_ALL * self.points][:1]:
            note(
                f"nearly all {self.model.activation[n]} units of layer {n + 1} are saturated at "
                "nearly all points. If the model was trained on scaled inputs, pass --input-scaling"
            )
