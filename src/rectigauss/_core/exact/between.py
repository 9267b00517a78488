"""The covariance between two evaluations of one hidden layer, at inputs that are correlated.

Unit i of the one and unit j of the other have the covariance (F^T F')_ij. That of the outputs is a
linear part, which needs no pairs, and the residual part that this module gives. The first axis of
an array runs over groups of evaluations, and has length 1 where they share a value.
"""

import math
from typing import NamedTuple

from ..activations.base import Activation
from ..ops import Array, Arrays, Ops
from . import layer


class Side(NamedTuple):
    """What enters the activation in n evaluations of each group."""

    mu: Array  # (groups, n, p)
    variance: Array  # (groups, n, p)
    factor: Array  # (groups, n, k, p): F, the part of the deviation that the two sides share

    def of_groups(self, start: int, stop: int) -> "Side":
        return Side(*(layer.part(x, 0, start, stop) for x in self))

    def of_evaluations(self, start: int, stop: int) -> "Side":
        return Side(*(layer.part(x, 1, start, stop) for x in self))


def between(ops: Ops, activation: Activation, left: Side, right: Side, b: Array) -> Array:
    """B^T R B for each evaluation of the left with each of the right, (groups, n, q, n', q)."""
    xp, side = ops.xp, layer.tiling(ops, b.shape[0])[1]
    room = max(1, ops.block // (activation.cost * side * side))  # for pairs of evaluations
    columns = min(right.mu.shape[1], math.isqrt(room))
    rows = min(left.mu.shape[1], room // columns)
    size, groups = room // (rows * columns), max(x.shape[0] for x in (*left, *right))

    def pieces(x: Side, count: int) -> list[Side]:
        return [x.of_evaluations(n, n + count) for n in range(0, x.mu.shape[1], count)]

    def of_groups(start: int) -> Array:
        above, beside = (x.of_groups(start, start + size) for x in (left, right))
        strips = (
            [ops.compiled(_tiled, ops, activation)(x, y, b) for y in pieces(beside, columns)]
            for x in pieces(above, rows)
        )
        return xp.concat([xp.concat(strip, axis=3) for strip in strips], axis=1)

    return xp.concat([of_groups(start) for start in range(0, groups, size)], axis=0)


def _tiled(ops: Ops, activation: Activation, left: Side, right: Side, b: Array) -> Array:
    """A tile holds a few units of every evaluation along each of its sides."""
    xp, (p, q), snap = ops.xp, b.shape, 16 * float(ops.xp.finfo(b.dtype).eps)
    (count, side), n = layer.tiling(ops, p), left.mu.shape[1]
    bt = layer.padded(ops, b.mT, count * side)

    def described(x: Side) -> Arrays:
        mu, variance, factor = (layer.padded(ops, y, count * side) for y in x)
        units, variance = layer.units_of(ops, activation, mu, variance)
        return xp.permute_dims(factor, (0, 2, 1, 3)), xp.sqrt(variance), *units.parts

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
