"""Points that share an error, and the combinations of their outputs that are wanted."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from . import roots
from .exact.layer import part
from .exact.validity import correlations
from .ops import Array, Arrays, Ops
from .trees import mapped


class Groups(NamedTuple):
    """Each group has n points. An axis of groups or of points has length 1 where they agree.

    A point has its own error, as in a `Gaussian`. It also has `shared` * z, where all points of a
    group have one z ~ N(0, `shared_corr`).
    """

    mean: Array  # (groups, n, m)
    scale: Array | None  # (groups, n, m)
    matrix: Array | None  # (groups, n, m, m)
    shared: Array  # (groups, n, m)
    shared_corr: Array | None  # (1, m, m)
    weights: Array | None  # (1, r, n), or None for the n points themselves

    def of_points(self, start: int, stop: int) -> "Groups":
        """Return the points from `start` to `stop`, with the weights left whole."""
        return self._with_each(lambda x: part(x, 1, start, stop))

    def only(self, points: Array, combinations: Array) -> "Groups":
        """Return the points and the combinations that these NumPy flags pick."""
        weights = None if self.weights is None else self.weights[:, combinations][..., points]
        return self._with_each(lambda x: x[:, points] if x.shape[1] > 1 else x)._replace(
            weights=weights
        )

    def _with_each(self, select: Callable[[Array], Array]) -> "Groups":
        arrays = mapped(select, (self.mean, self.scale, self.matrix, self.shared))
        return Groups(*arrays, self.shared_corr, self.weights)

    def own(self, ops: Ops) -> tuple[Array, Array | None]:
        """The standard deviations of the points' own errors, and any correlations."""
        xp, scale, matrix = ops.xp, self.scale, self.matrix
        if matrix is None:
            return scale, None
        sd, corr = correlations(ops, xp.reshape(matrix, (-1, *matrix.shape[2:])))
        sd = xp.reshape(sd, matrix.shape[:3])
        return sd if scale is None else sd * scale, xp.reshape(corr, matrix.shape)

    def shared_root(self, ops: Ops) -> Array:
        """A symmetric root of `shared_corr`, (1, m, m). It is 0 where that is not finite."""
        xp, corr = ops.xp, self.shared_corr
        if corr is None:
            return ops.eye(self.mean.shape[-1], self.mean)[None, ...]
        return roots.root(ops, xp.where(xp.isfinite(corr), corr, 0.0))

    def finite(self, ops: Ops) -> Arrays:
        """Which points have only finite numbers, and which combinations take only such points."""
        xp, corr = ops.xp, None if self.shared_corr is None else self.shared_corr[:, None, ...]
        arrays = (x for x in (*self[:4], corr) if x is not None)
        flags = [xp.all(xp.isfinite(x), axis=tuple(range(2, x.ndim))) for x in arrays]
        points = xp.all(xp.stack(xp.broadcast_arrays(*flags)), axis=0)
        if self.weights is None:
            return points, points
        gaps = xp.astype(~points, self.mean.dtype)[..., None]
        return points, ops.matmul(xp.abs(self.weights), gaps)[..., 0] == 0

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
