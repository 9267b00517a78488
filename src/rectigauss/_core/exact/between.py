"""The covariance between two evaluations of one hidden layer, at inputs that are correlated.

Unit i of the one and unit j of the other have the covariance (F^T F')_ij. That of the outputs is a
linear part, which needs no pairs, and the residual part that this module gives. The first axis of
an array runs over groups of evaluations, and has length 1 where they share a value.
"""

import itertools
import math
from typing import Any, NamedTuple

from ..activations.base import Activation
from ..ops import Array, Arrays, Ops
from . import layer


class PairSide(NamedTuple):
    """What enters the activation in n evaluations of each group."""

    mu: Array  # (groups, n, p)
    variance: Array  # (groups, n, p)
    factor: Array  # (groups, n, k, p): F, the part of the deviation that the two sides share


def between(ops: Ops, activation: Activation, left: PairSide, right: PairSide, b: Array) -> Array:
    """Return the residual covariance of the outputs, (groups, n, q, n', q).

    It is B^T R B for each of the n left evaluations with each of the n' right ones.
    """
    return ops.compiled(_in_chunks, ops, activation)(left, right, b)


class _Cut(NamedTuple):
    """An axis of `length` entries, cut into `chunks` of `size` entries each."""

    length: int
    chunks: int
    size: int

    @classmethod
    def of(cls, length: int, most: int) -> "_Cut":
        chunks = -(-length // most)
        return cls(length, chunks, -(-length // chunks))

    def chunk(self, ops: Ops, side: PairSide, axis: int, index: Any) -> PairSide:
        """Return one chunk along an axis. An array of length 1 there is shared, and stays whole."""
        return PairSide(
            *(
                x if x.shape[axis] == 1 else ops.span(x, index, self.size, axis - x.ndim)
                for x in side
            )
        )

    def padded(self, ops: Ops, side: PairSide, axis: int) -> PairSide:
        whole = self.chunks * self.size
        return PairSide(
            *(x if x.shape[axis] == 1 else layer.padded(ops, x, whole, axis) for x in side)
        )


def _in_chunks(
    ops: Ops, activation: Activation, left: PairSide, right: PairSide, b: Array
) -> Array:
    xp = ops.xp
    p, q = b.shape
    side = layer.tiling(ops, p).side
    # One chunk has at most this many pairs of evaluations.
    max_pairs = max(1, ops.block // (activation.cost * side * side))
    columns = _Cut.of(right.mu.shape[1], math.isqrt(max_pairs))
    rows = _Cut.of(left.mu.shape[1], max_pairs // columns.size)
    groups = _Cut.of(
        max(x.shape[0] for x in (*left, *right)), max_pairs // (rows.size * columns.size)
    )
    left = groups.padded(ops, rows.padded(ops, left, 1), 0)
    right = groups.padded(ops, columns.padded(ops, right, 1), 0)

    def of_arrays(*arrays: Array) -> Array:
        return _tiled(ops, activation, PairSide(*arrays[:3]), PairSide(*arrays[3:6]), arrays[6])

    def chunk(group: Any, row: Any, column: Any) -> Array:
        above = rows.chunk(ops, groups.chunk(ops, left, 0, group), 1, row)
        beside = columns.chunk(ops, groups.chunk(ops, right, 0, group), 1, column)
        return ops.recomputed(of_arrays, *above, *beside, b)

    counts = groups.chunks, rows.chunks, columns.chunks
    found = ops.sweep(chunk, list(itertools.product(*map(range, counts))), total=False)
    found = xp.permute_dims(
        xp.reshape(found, (*counts, *found.shape[1:])), (0, 3, 1, 4, 5, 2, 6, 7)
    )
    found = xp.reshape(found, (-1, rows.chunks * rows.size, q, columns.chunks * columns.size, q))
    return found[: groups.length, : rows.length, :, : columns.length, :]


def _tiled(ops: Ops, activation: Activation, left: PairSide, right: PairSide, b: Array) -> Array:
    """Sum over tiles. Each side of a tile holds a few units of every evaluation."""
    xp = ops.xp
    p, q = b.shape
    snap = 16 * float(ops.xp.finfo(b.dtype).eps)
    count, side = layer.tiling(ops, p)
    n = left.mu.shape[1]
    bt = layer.padded(ops, b.mT, count * side)

    def described(x: PairSide) -> Arrays:
        """List the factor, the std, and then the parts of the units."""
        mu, variance, factor = (layer.padded(ops, y, count * side) for y in x)
        units, variance = layer.units_of(ops, activation, mu, variance)
        return xp.permute_dims(factor, (0, 2, 1, 3)), xp.sqrt(ops.detach(variance)), *units.parts

    def along(arrays: Arrays, index: int) -> list[Array]:
        spans = (ops.span(x, index, side, -1) for x in arrays)
        return [xp.reshape(x, (*x.shape[:-2], -1)) for x in spans]

    above = described(left)
    beside = described(right)

    def tile(row: int, column: int) -> Array:
        f_i, *of_i = along(above, row)
        f_j, *of_j = along(beside, column)
        sd_i, *of_i = [x[..., None] for x in of_i]
        sd_j, *of_j = [x[..., None, :] for x in of_j]
        cov = xp.broadcast_arrays(ops.matmul(f_i.mT, f_j), sd_i, sd_j)[0]
        # For a step, rounding in the product above would matter where |rho| is nearly 1.
        if activation.steep:
            cov = layer.limited(ops, cov, sd_i, sd_j, snap)
        r = activation.pairs(ops, tuple(of_i), tuple(of_j), xp.where(xp.isfinite(cov), cov, 0.0))
        r = xp.reshape(r, (r.shape[0], n, side, -1))
        r = ops.matmul(ops.span(bt, row, side, -1)[None, None, ...], r)
        products = ops.matmul(xp.reshape(r, (-1, side)), ops.span(bt, column, side, -1).mT)
        return xp.reshape(products, (r.shape[0], n, q, -1, q))

    return ops.sweep(tile, [(i, j) for i in range(count) for j in range(count)], total=True)
