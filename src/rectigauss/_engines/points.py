"""The arrays of a call, with the batch flattened to one axis of points."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .._core.ops import Affine, Array, Arrays, Ops


class PerPoint(NamedTuple):
    """The values of one argument: a row for each point, one row for all, or a row by `lookup`."""

    rows: Array
    lookup: Array | None = None  # the number of each point's row, where some points share one

    @property
    def shared(self) -> bool:
        return self.lookup is None and self.rows.shape[0] == 1

    def part(self, start: int, stop: int) -> "PerPoint":
        if self.lookup is not None:
            return PerPoint(self.rows, self.lookup[start:stop])
        return self if self.shared else PerPoint(self.rows[start:stop, ...])

    def folded(self, ops: Ops, batch: tuple[int, ...]) -> "PerPoint":
        """Merge the axes that a vmap has put before the points into the axis of points.

        `batch` holds the full lengths of those axes, and then the number of points.
        """
        xp = ops.xp
        shape = self.rows.shape
        mapped = shape[: len(batch) - 1]
        count = shape[len(batch) - 1]
        rows = xp.reshape(self.rows, (math.prod(mapped) * count, *shape[len(batch) :]))
        if self.lookup is None and rows.shape[0] in (1, math.prod(batch)):
            return PerPoint(rows)
        own = ops.arange(count, rows) if self.lookup is None else self.lookup
        starts = count * xp.reshape(ops.arange(math.prod(mapped), rows), (*mapped, 1))
        return PerPoint(rows, xp.reshape(xp.broadcast_to(starts + own, batch), (-1,)))

    def gathered(self, ops: Ops) -> Array:
        """Return a row for each point, or one row for all."""
        return self.rows if self.lookup is None else ops.xp.take(self.rows, self.lookup, axis=0)


class Points(NamedTuple):
    """The arguments of a task, with None for one that is absent, and the weights that all share."""

    arguments: tuple[PerPoint | None, ...]
    layers: tuple[Affine, ...] = ()

    @property
    def size(self) -> int:
        """The number of points. It is 1 if every argument is shared."""
        for argument in self.arguments:
            if argument is not None:
                rows, lookup = argument
                if lookup is not None or rows.shape[0] != 1:
                    return (rows if lookup is None else lookup).shape[0]
        return 1

    @property
    def prototype(self) -> Array:
        """The rows of the first argument, which is always there."""
        first = self.arguments[0]
        assert first is not None
        return first.rows

    def part(self, start: int, stop: int) -> "Points":
        parts = (None if x is None else x.part(start, stop) for x in self.arguments)
        return Points(tuple(parts), self.layers)

    def gathered(self, ops: Ops) -> Arrays:
        """Return each argument with a row for each point, or one row for all."""
        arrays = []
        for x in self.arguments:
            arrays.append(x and (x.rows if x.lookup is None else x.gathered(ops)))
        return tuple(arrays)

    def arrays(self) -> list[Array]:
        """List the rows and any lookup of each argument, and then the weights and biases."""
        groups = [*(x for x in self.arguments if x is not None), *self.layers]
        return [x for group in groups for x in group if x is not None]

    def with_arrays(self, arrays: Iterable[Array]) -> "Points":
        """Return the same layout around other arrays, which are in the order of `arrays()`."""
        rest = iter(arrays)
        arguments = [
            None if x is None else PerPoint(next(rest), None if x.lookup is None else next(rest))
            for x in self.arguments
        ]
        return Points(tuple(arguments), tuple((next(rest), next(rest)) for _ in self.layers))

    def converted(self, convert: Callable[[Array], Array]) -> "Points":
        return self.with_arrays(map(convert, self.arrays()))
