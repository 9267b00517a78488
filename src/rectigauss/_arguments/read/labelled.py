"""An array with the labels and the units that its container had."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.ops import Array


@dataclass(frozen=True)
class Axis:
    """The labels and the name of one axis. Either may be None."""

    labels: Any = None  # a sequence, or None
    name: Hashable = None  # that of an xarray dimension

    @property
    def counted(self) -> bool:
        """Whether the labels are absent or 0, 1, 2 and so on, and so say only the position."""
        if self.labels is None:
            return True
        return all(x == n or x == str(n) for n, x in enumerate(self.labels))


@dataclass(frozen=True)
class LabelledArray:
    """An array of numbers with an `Axis` for each axis.

    `units` is None, or an array of unit objects that broadcasts against the values.
    """

    values: Array
    axes: tuple[Axis, ...]
    units: Array | None = None

    def take(self, positions: Sequence[int], axis: int) -> "LabelledArray":
        axes = list(self.axes)
        units = self.units
        if (labels := axes[axis].labels) is not None:
            axes[axis] = replace(axes[axis], labels=list(map(list(labels).__getitem__, positions)))
        if units is not None and units.shape[axis] > 1:
            units = np.take(units, positions, axis)
        return LabelledArray(np.take(self.values, positions, axis), tuple(axes), units)

    def repeated(self, other: "LabelledArray") -> "LabelledArray":
        """Repeat this one number for each entry of another array."""
        units = None if self.units is None else self.units.reshape([1] * other.values.ndim)
        dtype = np.result_type(self.values.item(), other.values)
        return LabelledArray(np.full(other.values.shape, self.values, dtype), other.axes, units)

    def transposed(self, order: Sequence[int | None]) -> "LabelledArray":
        """Put the axes in this order. None inserts an axis of length 1."""
        own = [n for n in order if n is not None]
        new = [i for i, n in enumerate(order) if n is None]
        axes = [Axis() if n is None else self.axes[n] for n in order]
        values, units = (
            x if x is None else np.expand_dims(x.transpose(own), new)
            for x in (self.values, self.units)
        )
        return LabelledArray(values, tuple(axes), units)


def texts(labels: Sequence[Any]) -> list[str]:
    """Return labels as text. A whole number has no decimal point, even if it is a float."""
    whole = (int(x) if isinstance(x, float | np.floating) and x.is_integer() else x for x in labels)
    return [x.decode() if isinstance(x, bytes) else str(x) for x in whole]


def stacked(name: str, parts: Sequence[LabelledArray], outer: Axis, last: bool) -> LabelledArray:
    """Stack arrays along a new first or last axis, each in the order of the first one's labels."""
    first = parts[0]
    parts = list(parts)
    if any(x.values.shape != first.values.shape for x in parts):
        raise ValueError(f"{name} is not a rectangular array of numbers: its parts differ in shape")
    axes = list(first.axes)
    for axis in range(first.values.ndim):
        labelled = [n for n, x in enumerate(parts) if x.axes[axis].labels is not None]
        if not labelled:
            continue
        axes[axis] = parts[labelled[0]].axes[axis]
        for n in labelled:
            if (own := parts[n].axes[axis].labels) is axes[axis].labels:
                continue
            own = texts(own)
            wanted = texts(axes[axis].labels)
            if own != wanted:
                places = {label: i for i, label in enumerate(own)}
                if len(places) < len(own) or places.keys() != set(wanted):
                    raise ValueError(f"the parts of {name} have different labels")
                parts[n] = parts[n].take([places[label] for label in wanted], axis)
    place = -1 if last else 0
    units = None
    if any(x.units is not None for x in parts):
        each = [np.full([1] * x.values.ndim, None) if x.units is None else x.units for x in parts]
        units = np.stack(np.broadcast_arrays(*each), place)
    values = np.stack([x.values for x in parts], place)
    return LabelledArray(values, (*axes, outer) if last else (outer, *axes), units)
