"""Brings the columns of each labelled argument into the order of the model's inputs.

Either an argument's labels are honoured, or the caller is told that they are not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.ops import Array
from ..convert import units
from ..read.containers import is_wrapped_frame, unwrap
from ..read.labelled import Axis, LabelledArray, stacked, texts
from ..read.plain import is_plain
from ..roles import RANKS, ranks_of, role
from . import rows
from .names import Index, few, warn_of_label
from .order import InputOrder, positions_of
from .places import Places
from .unused import ModelInputs


class PointAxes(NamedTuple):
    """The lengths and the labels of the axes that count points."""

    shape: tuple[int, ...]
    axes: tuple[Axis, ...]


class Aligned(NamedTuple):
    """The arguments of a call, after their labels have been matched.

    Attributes:
        given: Every argument as the caller gave it. The first holds the points.
        labelled: Those that are more than plain numbers, opened and put in order.
        warned: The names of those whose columns have already caused a warning.
    """

    given: dict[str, Any]
    labelled: dict[str, LabelledArray]
    warned: tuple[str, ...]


def _has_names(axis: Axis, last: Axis, names: Sequence[str]) -> bool:
    index = Index(texts(axis.labels))
    return index.has_all(names) or (last.labels is None and index.has_any(names))


def read_points(argument: str, given: Any, inputs: InputOrder) -> LabelledArray:
    """Open the points, with their columns in the model's order. `inputs` learns their names."""
    asked = []

    def choose(labels: list[str]) -> list[int] | None:
        asked.append(True)
        return inputs.of_points(argument, labels)

    x = unwrap(argument, given, choose)
    if asked or not x.axes:
        return x
    # In xarray the inputs may lie along any dimension that has their names.
    for n, axis in enumerate(x.axes[:-1] if inputs.stated else ()):
        if axis.labels is not None and _has_names(axis, x.axes[-1], inputs.spellings[0]):
            x = x.transposed([*range(n), *range(n + 1, len(x.axes)), n])
            break
    positions = None if x.axes[-1].labels is None else choose(texts(x.axes[-1].labels))
    return x if positions is None else x.take(positions, -1)


def _square(
    argument: str, x: LabelledArray, columns: list[str], positions: list[int] | None
) -> LabelledArray:
    """Put the rows of a matrix in the order of its columns, which were picked from `columns`."""
    if len(x.axes) < 2:
        return x
    if (own := x.axes[-2].labels) is not None:
        index = Index(texts(own))
        wanted = texts(x.axes[-1].labels)
        if index.labels == wanted:
            return x
        if index.has_all(wanted) or np.asarray(own).dtype.kind not in "iu":
            return x.take(positions_of(argument, "row", index, wanted), -2)
    if positions is None:
        return x
    if x.values.shape[-2] != len(columns):
        raise ValueError(
            f"{argument} has {x.values.shape[-2]} unlabelled rows and {len(columns)} columns"
        )
    return x.take(positions, -2)


def _uncertainty(
    argument: str, given: Any, inputs: InputOrder, points: LabelledArray | None
) -> LabelledArray:
    """Open a std or a matrix, with its columns in the order of the inputs."""
    rank = RANKS[role(argument)]
    asked = []

    def choose(labels: list[str]) -> list[int] | None:
        asked.append((labels, inputs.of_uncertainty(argument, labels)))
        return asked[-1][1]

    def one(given: Any) -> LabelledArray:
        asked.clear()
        x = unwrap(argument, given, choose, matrix=rank == 2)
        if points is not None:
            x = rows.by_dimension(argument, x, rank, points, RANKS["mean"])
        if not asked and x.axes and x.axes[-1].labels is not None:
            positions = choose(texts(x.axes[-1].labels))
            x = x if positions is None else x.take(positions, -1)
        if rank == 2 and asked:
            return _square(argument, x, *asked[0])
        if rank == 2 and len(x.axes) > 1 and (own := x.axes[-2].labels) is not None:
            positions = inputs.of_uncertainty(argument, texts(own), "row")
            return x if positions is None else x.take(positions, -2).take(positions, -1)
        return x

    entries = given.items() if rank == 2 and isinstance(given, Mapping) else ()
    if any(isinstance(key, tuple) and np.isscalar(value) for key, value in entries):
        raise TypeError(
            f"{argument} is a dictionary of pairs; expected the whole matrix, in the order of the "
            "inputs or with labels, as in pandas.DataFrame([[1, 0.5], [0.5, 1]], names, names)"
        )
    if (
        rank == 1
        and points is not None
        and rows.is_one_for_each_row(argument, given, points, inputs.spellings)
    ):
        return unwrap(argument, given).transposed([0, None])
    if (
        rank == 2
        and isinstance(given, list | tuple)
        and all(len(getattr(x, "shape", ())) >= 2 for x in given)
    ):
        return stacked(argument, [one(x) for x in given], Axis(), last=False)
    return one(given)


def axes_of_points(mean: Any, inputs: InputOrder) -> PointAxes:
    """Return the leading axes of the points, which every result has too."""
    x = read_points("mean", mean, inputs)
    return PointAxes(x.values.shape[:-1], x.axes[:-1])


def along_points(argument: str, given: Any, mean: Any, inputs: InputOrder) -> Array:
    """Return numbers without a unit, whose last axis is in the order of a group's points."""
    x = unwrap(argument, given)
    if x.units is not None:
        x = replace(x, values=x.values * units.factors(argument, x.units, "mean", ()))
    if is_plain(mean) or not x.axes:
        return x.values
    return rows.last_along(argument, x, axes_of_points(mean, inputs).axes[-1]).values


def aligned(
    arguments: Mapping[str, Any], model: ModelInputs, outputs: Mapping[str, Places]
) -> Aligned:
    """Open each argument that has labels or units, and order it as the model and the points are.

    The first argument holds the points. One that is in `outputs` has a column for each output.
    """
    if all(map(is_plain, arguments.values())):
        return Aligned(dict(arguments), {}, ())
    try:
        return _by_labels(arguments, model, outputs)
    except ValueError as error:
        # An earlier release read such a frame by position, so we must not start to refuse it.
        wrapped = [name for name, x in arguments.items() if is_wrapped_frame(x)]
        if not (wrapped and all(hasattr(arguments[name], "__array__") for name in wrapped)):
            raise
        plain = {name: np.asarray(arguments[name]) for name in wrapped}
        found = _by_labels({**arguments, **plain}, model, outputs)
        warn_of_label(f"the columns of {few(wrapped)} are read by position, since {error}")
        return found


def _by_labels(
    arguments: Mapping[str, Any], model: ModelInputs, outputs: Mapping[str, Places]
) -> Aligned:
    first = next(iter(arguments))
    labelled: dict[str, LabelledArray] = {}
    order = InputOrder(model.names, model.unused)
    for name, given in arguments.items():
        points = labelled.get(first)
        rank = RANKS[role(name)]
        if is_plain(given):
            if name != first and rank and name not in outputs:
                order.warn_of_unlabelled(first, name, given)
        elif not rank:
            x = unwrap(name, given)
            labelled[name] = rows.by_dimension(name, x, 0, next(iter(labelled.values()), x), 0)
        elif name == first:
            labelled[first] = read_points(first, given, order)
        elif name in outputs:
            labelled[name] = _uncertainty(name, given, outputs[name].order, points)
        else:
            x = labelled[name] = _uncertainty(name, given, order, points)
            if not x.axes or x.axes[-1].labels is None:
                order.warn_of_unlabelled(first, name, x.values)
    return Aligned(dict(arguments), rows.matched(labelled, ranks_of(labelled)), (*order.warned,))
