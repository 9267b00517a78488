"""Points that share errors, and the combinations of their outputs that are wanted."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .exact.layer import part
from .ops import Array, Arrays, Ops
from .spreads import UncertainPoints
from .trees import mapped


class Groups(NamedTuple):
    """Each group has n points. An axis of groups or of points has length 1 where they agree.

    Attributes:
        points: Each of its arrays begins with the axes (groups, n).
        weights: (1, r, n), or None for the n points themselves.
    """

    points: UncertainPoints
    weights: Array | None

    @classmethod
    def from_arguments(cls, arguments: Sequence[Array]) -> "Groups":
        """Read the arguments of a task: those of the points, and then the weights."""
        return cls(UncertainPoints.from_arguments(arguments[:-1]), arguments[-1])

    def of_points(self, start: int, stop: int) -> "Groups":
        """Return the points from `start` to `stop`, with the weights left whole."""
        return self._replace(points=mapped(lambda x: part(x, 1, start, stop), self.points))

    def only(self, points: Array, combinations: Array) -> "Groups":
        """Return the points and the combinations that these NumPy flags pick."""
        weights = None if self.weights is None else self.weights[:, combinations][..., points]
        return Groups(mapped(lambda x: x[:, points] if x.shape[1] > 1 else x, self.points), weights)

    def finite(self, ops: Ops) -> Arrays:
        """Flag the points that have only finite numbers, and the combinations of only those."""
        xp = ops.xp
        mean = self.points.mean
        arrays = [mean, *(x for spread in self.points.spreads for x in spread if x is not None)]
        flags = [xp.all(xp.isfinite(x), axis=tuple(range(2, x.ndim))) for x in arrays]
        points = xp.all(xp.stack(xp.broadcast_arrays(*flags)), axis=0)
        if self.weights is None:
            return points, points
        gaps = xp.astype(~points, mean.dtype)[..., None]
        return points, ops.matmul(xp.abs(ops.detach(self.weights)), gaps)[..., 0] == 0

    def combined(self, ops: Ops, pieces: Iterable[Array], start: int = 0) -> Array:
        """(groups, r, ...), from the values (groups, count, ...) of the points from `start` on.

        The points before those count as 0.
        """
        xp, total = ops.xp, 0.0
        if self.weights is None:
            first, *rest = pieces
            shape = (first.shape[0], start, *first.shape[2:])
            zeros = xp.zeros(shape, dtype=first.dtype, device=ops.device(first))
            return xp.concat([zeros, first, *rest], axis=1)
        for x in pieces:
            groups, count, *rest = x.shape
            weights, start = self.weights[..., start : start + count], start + count
            product = ops.matmul(weights, xp.reshape(x, (groups, count, -1)))
            total = total + xp.reshape(product, (groups, -1, *rest))
        return total
