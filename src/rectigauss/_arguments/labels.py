"""The arguments of a call, brought into one order and one set of units.

Whatever an argument carries is honoured, or is an error. The first argument holds the points.
"""

import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from .._libraries.numpy import NUMPY
from . import rows, units
from .carriers import Axis, Carrier, is_plain, stacked, texts, unwrap
from .names import Index, derived, few, order_matters

# How many of its last axes belong to one point.
RANKS = dict(x=1, mean=1, std=1, cov=2, corr=2, mu=1, sigma=2, h=0, k=0, rho=0, a=0)
RANKS |= dict(shared=1, shared_corr=2, distribution=1)
_POWERS = dict(std=1, shared=1, cov=2, sigma=2)  # of the units of the points


def _positions(argument: str, what: str, index: Index, names: Sequence[str]) -> list[int]:
    found = list(map(index.find, names))
    if missing := [repr(name) for name, places in zip(names, found, strict=True) if not places]:
        raise ValueError(
            f"{argument} has no {what} {few(missing)}; the inputs are {few(names)}, and "
            f"{argument} has {few(index.labels)}. To go by position, pass plain arrays"
        )
    for name, places in zip(names, found, strict=True):
        if places[1:]:
            raise ValueError(f"{argument} has more than one {what} {name!r}")
    return [places[0] for places in found]


class InputOrder:
    """The order of the inputs: the model's, or else that of the first argument with labels."""

    def __init__(self, names: Sequence[str] | None) -> None:
        self.stated, self.names = names is not None, None if names is None else list(names)
        self.spellings = [] if self.names is None else [self.names]
        self.reordered: list[int] | None = None  # how the columns of the points were moved

    @classmethod
    def of(cls, mean: Any, names: Sequence[str] | None) -> "InputOrder":
        inputs = cls(names)
        if not is_plain(mean):
            _points("mean", mean, inputs)
        return inputs

    def of_points(self, argument: str, labels: list[str]) -> list[int] | None:
        if not self.stated:
            self.names = self.names or labels
            self.spellings = [self.names]
            return None
        positions = _positions(argument, "column", Index(labels), self.spellings[0])
        self.spellings[1:] = [[labels[n] for n in positions]]
        if positions != sorted(positions):
            self.reordered = list(np.argsort(positions))
        return positions

    def of_uncertainty(
        self, argument: str, labels: list[str], what: str = "column"
    ) -> list[int] | None:
        index, counted = Index(labels), Axis(labels).counted
        if self.names is None:
            self.spellings = [] if counted else [labels]
            self.names = None if counted else labels
            return None
        if labels == self.names:
            return None
        for names in self.spellings:
            if index.has_all(names):
                if argument == "std" and index.has_all(f"{name}_std" for name in names):
                    raise ValueError(
                        f"std has both {names[0]!r} and '{names[0]}_std'; pass only the columns "
                        "that hold the standard deviations"
                    )
                return _positions(argument, what, index, names)
        if not self.stated and (counted or Axis(self.names).counted):
            return None
        for names in self.spellings:
            if len(ways := derived(names, index)) == 1:
                return _positions(argument, what, index, ways[0])
        if len(labels) == 1 == len(self.names) and not self.stated:
            return None
        return _positions(argument, what, index, self.names)

    def warn_of_unlabelled(self, first: str, argument: str, given: Any) -> None:
        library = library_of(given) or NUMPY
        if self.reordered is None or (
            library is not NUMPY and (library.lazy or library.traced(given))
        ):
            return
        values = unwrap(argument, library.to_numpy(given)).values
        if order_matters(values, self.reordered, RANKS[argument]):
            warnings.warn(
                f"the columns of {first} were reordered to the model's {few(self.names or ())}; "
                f"{argument} has no labels, so it is read in the model's order too",
                stacklevel=_frames_within(),
            )


def _frames_within() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rectigauss."):
        frame, level = frame.f_back, level + 1
    return level


def _has_names(axis: Axis, last: Axis, names: Sequence[str]) -> bool:
    index = Index(texts(axis.labels))
    return index.has_all(names) or (last.labels is None and index.has_any(names))


def _points(argument: str, given: Any, inputs: InputOrder) -> Carrier:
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


def _square(argument: str, x: Carrier, columns: list[str], positions: list[int] | None) -> Carrier:
    """A matrix whose columns have been picked from `columns`, with its rows in the same order."""
    if len(x.axes) < 2:
        return x
    if (own := x.axes[-2].labels) is not None:
        index, wanted = Index(texts(own)), texts(x.axes[-1].labels)
        if index.labels == wanted:
            return x
        if index.has_all(wanted) or np.asarray(own).dtype.kind not in "iu":
            return x.take(_positions(argument, "row", index, wanted), -2)
    if positions is None:
        return x
    if x.values.shape[-2] != len(columns):
        raise ValueError(
            f"{argument} has {x.values.shape[-2]} unlabelled rows and {len(columns)} columns"
        )
    return x.take(positions, -2)


def _uncertainty(argument: str, given: Any, inputs: InputOrder, points: Carrier | None) -> Carrier:
    rank, asked = RANKS[argument], []

    def choose(labels: list[str]) -> list[int] | None:
        asked.append((labels, inputs.of_uncertainty(argument, labels)))
        return asked[-1][1]

    def one(given: Any) -> Carrier:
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


def _converted(argument: str, x: Carrier, first: str, points: Carrier | None) -> Carrier:
    if x.units is None:
        return x
    own = units.of_inputs(first, None if points is None else points.units)
    targets = ((), (own,), (own[:, None], own[None, :]))[_POWERS.get(argument, 0)]
    if any(
        a != b and 1 not in (a, b)
        for a, b in zip(x.units.shape[::-1], [len(own)] * len(targets), strict=False)
    ):
        return x  # its shape is refused later
    factors = units.factors(argument, x.units, first, targets)
    if (factors == 1).all():
        return x
    dtype = x.values.dtype if x.values.dtype == np.float32 else np.float64
    return replace(x, values=(x.values * factors).astype(dtype))


def aligned(arguments: Mapping[str, Any], names: Sequence[str] | None = None) -> dict[str, Any]:
    """The arguments as bare numbers. `names` are those of the model's inputs, if it has any."""
    if all(map(is_plain, arguments.values())):
        return dict(arguments)
    first, inputs, found = next(iter(arguments)), InputOrder(names), dict[str, Carrier]()
    for argument, given in arguments.items():
        points = found.get(first)
        if is_plain(given):
            if argument != first and RANKS[argument]:
                inputs.warn_of_unlabelled(first, argument, given)
        elif not RANKS[argument]:
            x = unwrap(argument, given)
            x = rows.by_dimension(argument, x, 0, next(iter(found.values()), x), 0)
            found[argument] = _converted(argument, x, first, None)
        elif argument == first:
            found[first] = _points(first, given, inputs)
            units.of_inputs(first, found[first].units)
        else:
            x = _uncertainty(argument, given, inputs, points)
            if not x.axes or x.axes[-1].labels is None:
                inputs.warn_of_unlabelled(first, argument, x.values)
            found[argument] = _converted(argument, x, first, points)
    # One number becomes a scalar, which follows the dtype of the arrays beside it.
    return {**arguments, **{name: x.values[()] for name, x in rows.matched(found, RANKS).items()}}


def along_points(argument: str, given: Any, mean: Any, names: Sequence[str] | None) -> Array:
    """Pure numbers, with one for each point of a group along their last axis."""
    x = unwrap(argument, given)
    if x.units is not None:
        x = replace(x, values=x.values * units.factors(argument, x.units, "mean", ()))
    if is_plain(mean) or not x.axes:
        return x.values
    return rows.last_along(argument, x, _points("mean", mean, InputOrder(names)).axes[-2]).values
