"""The control of a function: a quadratic through its values on a stencil.

    g(z) = J z + sum of H_i (z_i^2 - 1) + sum over i < j of C_ij z_i z_j

Its terms are uncorrelated. They are held as the weights of features that have variance 1.
"""

import itertools
import math

from ..ops import Array, Arrays, Ops
from .flatten import norm
from .integrand import in_tiles

MOST_PAIRED = 16  # dimensions; beyond that there is no C
_STEP = math.sqrt(3)  # the node of the three-point Gauss-Hermite rule
_MOST_TURNED = 4


def _pairs(k: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(k if k <= MOST_PAIRED else 0), 2))


def stencil_size(k: int) -> int:
    return 2 * (k + len(_pairs(k)))


def stencil(ops: Ops, k: int, start: int, stop: int) -> Array:
    """These columns of z, (k, count): a step up and one down on each axis, then on each pair."""
    xp, axes = ops.xp, [(i, i) for i in range(k)] + _pairs(k)
    columns, rows = xp.arange(start, min(stop, stencil_size(k))), xp.arange(k)[:, None]
    first, second = xp.take(xp.asarray(axes), columns // 2, axis=0).mT
    return ((rows == first) | (rows == second)) * (_STEP - 2 * _STEP * (columns % 2))


def fitted(ops: Ops, y: Array, k: int) -> Array:
    """The weights (n, q, features), from the changes of the outputs on the stencil."""
    xp, up, down = ops.xp, y[..., ::2], y[..., 1::2]
    slopes, bends = (up[..., :k] - down[..., :k]) / (2 * _STEP), (up + down) / (2 * _STEP**2)
    own = (xp.take(bends, xp.asarray(x), axis=-1) for x in zip(*_pairs(k), strict=True))
    weights = [slopes, math.sqrt(2) * bends[..., :k], bends[..., k:] - sum(own)]
    return xp.where(xp.isfinite(joined := xp.concat(weights, axis=-1)), joined, 0.0)


def _features(ops: Ops, z: Array) -> Array:
    k = z.shape[1]
    products = (z[:, i : i + 1] * z[:, i + 1 :] for i in range(k - 1 if k <= MOST_PAIRED else 0))
    return ops.xp.concat([z, math.sqrt(0.5) * (z * z - 1.0), *products], axis=1)


def at(ops: Ops, weights: Array, z: Array) -> Array:
    """g, (n, q, draws), from z with no row of ones."""
    xp, (n, q, count) = ops.xp, weights.shape
    if z.shape[0] < n:  # one product serves all points
        return xp.reshape(xp.reshape(weights, (-1, count)) @ _features(ops, z)[0], (n, q, -1))
    room = max(16, ops.cached // count)
    return in_tiles(ops, lambda w, z: (w @ _features(ops, z),), weights, z, n, room)[0]


def turn(ops: Ops, weights: Array, k: int) -> Arrays:
    """U and V, each (n, k, r), for a rotation I - U V^T that puts J's directions first.

    It is a product of Householder's reflections, each for the row of J that has the most left.
    """
    xp, q = ops.xp, weights.shape[1]
    uneven = 1.0 - 1e-3 / q * xp.arange(q)[:, None]  # so that rounding settles no tie
    rows = uneven * weights[..., :k] / ops.nonzero(norm(ops, weights))
    u = v = rows.mT[..., :0]
    for axis in range(min(q, k - 1, _MOST_TURNED)):
        rows = rows * (xp.arange(k) >= axis)
        lengths = xp.sqrt(xp.vecdot(rows, rows))[..., None]
        best = xp.argmax(lengths, axis=1, keepdims=True)
        row, length = ops.pick(rows, best, 1), ops.pick(lengths, best, 1)
        row = row + xp.copysign(length, row[..., axis : axis + 1]) * (xp.arange(k) == axis)
        normal = xp.where(length > 1e-6, row / xp.sqrt(xp.vecdot(row, row))[..., None], 0.0).mT
        rows = rows - 2.0 * (rows @ normal) * normal.mT
        u = xp.concat([u, 2.0 * (normal - u @ (v.mT @ normal))], axis=-1)
        v = xp.concat([v, normal], axis=-1)
    return u, v


def rotated(ops: Ops, weights: Array, axes: Array) -> Array:
    """The weights of g(axes z), where g has every pair."""
    xp, (n, q, _), k = ops.xp, weights.shape, axes.shape[-1]
    entries = [(i, i) for i in range(k)] + _pairs(k)
    places = {pair: k + place for place, pair in enumerate(entries)}
    index = xp.asarray([places[min(i, j), max(i, j)] for i in range(k) for j in range(k)])
    sizes = xp.reshape(0.5 + (math.sqrt(0.5) - 0.5) * xp.eye(k), (-1,))
    matrices = xp.reshape(xp.take(weights, index, axis=-1) * sizes, (n, q, k, k))
    matrices = xp.reshape(axes.mT[:, None] @ matrices @ axes[:, None], (n, q, -1)) / sizes
    bends = xp.take(matrices, xp.asarray([i * k + j for i, j in entries]), axis=-1)
    return xp.concat([weights[..., :k] @ axes, bends], axis=-1)
