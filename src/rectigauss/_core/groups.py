"""Points that share errors, and the combinations of their outputs that are wanted."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .exact.layer import part
from .ops import Array, Ops
from .trees import mapped
from .uncertainty import UncertainPoints


class FiniteFlags(NamedTuple):
    points: Array  # (groups, n): whether a point has only finite numbers
    combinations: Array  # (groups, r): whether a combination weights only such points


class Groups(NamedTuple):
    """Groups of n points each. An axis of groups or of points has length 1 where they all agree.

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

    def finite(self, ops: Ops) -> FiniteFlags:
        """Flag the points and the combinations that can have a finite result."""
        xp = ops.xp
        mean = self.points.mean
        arrays = [
            mean,
            *(x for uncertainty in self.points.uncertainties for x in uncertainty if x is not None),
        ]
        flags = [xp.all(xp.isfinite(x), axis=tuple(range(2, x.ndim))) for x in arrays]
        points = xp.all(xp.stack(xp.broadcast_arrays(*flags)), axis=0)
        if self.weights is None:
            return FiniteFlags(points, points)
        gaps = xp.astype(~points, mean.dtype)[..., None]
        return FiniteFlags(points, ops.matmul(xp.abs(ops.detach(self.weights)), gaps)[..., 0] == 0)

    def combined(self, ops: Ops, sections: Iterable[Array], start: int = 0) -> Array:
        """Return the weighted sums, (groups, r, ...), of values that come section by section.

        Each section is (groups, count, ...). The first begins at the point `start`, and earlier
        points count as 0.
        """
        xp = ops.xp
        total = 0.0
        if self.weights is None:
            first, *rest = sections
            shape = (first.shape[0], start, *first.shape[2:])
            zeros = xp.zeros(shape, dtype=first.dtype, device=ops.device(first))
            return xp.concat([zeros, first, *rest], axis=1)
        for x in sections:
            groups, count, *rest = x.shape
            weights = self.weights[..., start : start + count]
            start = start + count
            product = ops.matmul(weights, xp.reshape(x, (groups, count, -1)))
            total = total + xp.reshape(product, (groups, -1, *rest))
        return total
