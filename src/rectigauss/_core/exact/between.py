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


class Side(NamedTuple):
    """What enters the activation in n evaluations of each group."""

    mu: Array  # (groups, n, p)
    variance: Array  # (groups, n, p)
    factor: Array  # (groups, n, k, p): F, the part of the deviation that the two sides share


def between(ops: Ops, activation: Activation, left: Side, right: Side, b: Array) -> Array:
    """B^T R B for each evaluation of the left with each of the right, (groups, n, q, n', q)."""
    return ops.compiled(_in_pieces, ops, activation)(left, right, b)


class _Cut(NamedTuple):
    """An axis of `length` entries, as a number of `pieces` with `size` entries each."""

    length: int
    pieces: int
    size: int

    @classmethod
    def of(cls, length: int, most: int) -> "_Cut":
        pieces = -(-length // most)
        return cls(length, pieces, -(-length // pieces))

    def piece(self, ops: Ops, side: Side, axis: int, index: Any) -> Side:
        """An array with one entry along the axis stands for all, and stays."""
        return Side(
            *(
                x if x.shape[axis] == 1 else ops.span(x, index, self.size, axis - x.ndim)
                for x in side
            )
        )

    def padded(self, ops: Ops, side: Side, axis: int) -> Side:
        whole = self.pieces * self.size
        return Side(*(x if x.shape[axis] == 1 else layer.padded(ops, x, whole, axis) for x in side))


def _in_pieces(ops: Ops, activation: Activation, left: Side, right: Side, b: Array) -> Array:
    xp = ops.xp
    p, q = b.shape
    side = layer.tiling(ops, p)[1]
    room = max(1, ops.block // (activation.cost * side * side))  # for pairs of evaluations
    columns = _Cut.of(right.mu.shape[1], math.isqrt(room))
    rows = _Cut.of(left.mu.shape[1], room // columns.size)
    groups = _Cut.of(max(x.shape[0] for x in (*left, *right)), room // (rows.size * columns.size))
    left = groups.padded(ops, rows.padded(ops, left, 1), 0)
    right = groups.padded(ops, columns.padded(ops, right, 1), 0)

    def of_arrays(*arrays: Array) -> Array:
        return _tiled(ops, activation, Side(*arrays[:3]), Side(*arrays[3:6]), arrays[6])

    def piece(group: Any, row: Any, column: Any) -> Array:
        above = rows.piece(ops, groups.piece(ops, left, 0, group), 1, row)
        beside = columns.piece(ops, groups.piece(ops, right, 0, group), 1, column)
        return ops.recomputed(of_arrays, *above, *beside, b)

    counts = groups.pieces, rows.pieces, columns.pieces
    found = ops.sweep(piece, list(itertools.product(*map(range, counts))), total=False)
    found = xp.permute_dims(
        xp.reshape(found, (*counts, *found.shape[1:])), (0, 3, 1, 4, 5, 2, 6, 7)
    )
    found = xp.reshape(found, (-1, rows.pieces * rows.size, q, columns.pieces * columns.size, q))
    return found[: groups.length, : rows.length, :, : columns.length, :]


def _tiled(ops: Ops, activation: Activation, left: Side, right: Side, b: Array) -> Array:
    """A tile holds a few units of every evaluation along each of its sides."""
    xp, (p, q), snap = ops.xp, b.shape, 16 * float(ops.xp.finfo(b.dtype).eps)
    (count, side), n = layer.tiling(ops, p), left.mu.shape[1]
    bt = layer.padded(ops, b.mT, count * side)

    def described(x: Side) -> Arrays:
        mu, variance, factor = (layer.padded(ops, y, count * side) for y in x)
        units, variance = layer.units_of(ops, activation, mu, variance)
        return xp.permute_dims(factor, (0, 2, 1, 3)), xp.sqrt(ops.detach(variance)), *units.parts

    def along(arrays: Arrays, index: int) -> list[Array]:
        spans = (ops.span(x, index, side, -1) for x in arrays)
        return [xp.reshape(x, (*x.shape[:-2], -1)) for x in spans]

    above, beside = described(left), described(right)

    def tile(row: int, column: int) -> Array:
        (f_i, *of_i), (f_j, *of_j) = along(above, row), along(beside, column)
        (sd_i, *of_i), (sd_j, *of_j) = [x[..., None] for x in of_i], [x[..., None, :] for x in of_j]
        cov = xp.broadcast_arrays(ops.matmul(f_i.mT, f_j), sd_i, sd_j)[0]
        if activation.steep:  # the product above cannot tell |rho| this close from 1
            cov = layer.limited(ops, cov, sd_i, sd_j, snap)
        r = activation.pairs(ops, tuple(of_i), tuple(of_j), xp.where(xp.isfinite(cov), cov, 0.0))
        r = xp.reshape(r, (r.shape[0], n, side, -1))
        r = ops.matmul(ops.span(bt, row, side, -1)[None, None, ...], r)
        products = ops.matmul(xp.reshape(r, (-1, side)), ops.span(bt, column, side, -1).mT)
        return xp.reshape(products, (r.shape[0], n, q, -1, q))

    return ops.sweep(tile, [(i, j) for i in range(count) for j in range(count)], total=True)
