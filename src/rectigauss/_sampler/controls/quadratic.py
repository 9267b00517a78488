"""The control of a function: a quadratic through its values on a stencil.

    g(z) = J z + sum of H_i (z_i^2 - 1) + sum over i < j of C_ij z_i z_j

Each z_i is symmetric with variance 1, so the terms are uncorrelated. They are held as the weights
of features that have variance 1.
"""

import functools
import itertools
import math
from dataclasses import dataclass

from ..._core.ops import Array, Arrays, Ops
from ..models.base import in_tiles
from .flatten import norm

MOST_PAIRED = 16  # axes; beyond that there is no C
_MOST_TURNED = 4


@dataclass(frozen=True)
class Quadratic:
    kurtoses: tuple[float, ...]  # of the axes. The root of one is the node of its three-point rule
    paired: bool

    @functools.cached_property
    def terms(self) -> list[tuple[int, int]]:
        """The first and the last axis of each feature."""
        axes = range(len(self.kurtoses))
        return [(i, i) for i in axes] * 2 + [*itertools.combinations(axes, 2)] * self.paired

    @property
    def stencil_size(self) -> int:
        return 2 * (len(self.terms) - len(self.kurtoses))

    def stencil(self, ops: Ops, start: int, stop: int) -> Array:
        """These columns of z, (k, count): a step up and down on each axis, then on each pair."""
        xp, k = ops.xp, len(self.kurtoses)
        columns, rows = xp.arange(start, min(stop, self.stencil_size)), xp.arange(k)[:, None]
        first, second = xp.take(xp.asarray(self.terms[k:]), columns // 2, axis=0).mT
        steps = xp.sqrt(xp.asarray(self.kurtoses))[:, None]
        return ((rows == first) | (rows == second)) * (1 - 2 * (columns % 2)) * steps

    def fitted(self, ops: Ops, y: Array) -> Array:
        """The weights (n, q, features), from the changes of the outputs on the stencil."""
        xp, k, up, down = ops.xp, len(self.kurtoses), y[..., ::2], y[..., 1::2]
        kurtoses, (i, j) = xp.asarray(self.kurtoses), xp.asarray(self.terms).mT[:, 2 * k :]
        even = 0.5 * (up + down)
        weights = [
            0.5 * (up[..., :k] - down[..., :k]) / xp.sqrt(kurtoses),
            even[..., :k] * (xp.sqrt(kurtoses - 1.0) / kurtoses),
            (even[..., k:] - even[..., i] - even[..., j]) / xp.sqrt(kurtoses[i] * kurtoses[j]),
        ]
        return xp.where(xp.isfinite(joined := xp.concat(weights, axis=-1)), joined, 0.0)

    def _features(self, ops: Ops, z: Array) -> Array:
        sizes = (ops.xp.asarray(self.kurtoses)[:, None] - 1.0) ** -0.5
        products = (z[:, i : i + 1] * z[:, i + 1 :] for i in range(self.paired * (len(sizes) - 1)))
        return ops.xp.concat([z, sizes * (z * z - 1.0), *products], axis=1)

    def at(self, ops: Ops, weights: Array, z: Array) -> Array:
        """g, (n, q, draws), from z with no row of ones."""
        xp, (n, q, count) = ops.xp, weights.shape
        if z.shape[0] < n:  # one product serves all points
            g = xp.reshape(weights, (-1, count)) @ self._features(ops, z)[0]
            return xp.reshape(g, (n, q, -1))
        room = max(16, ops.cached // count)
        return in_tiles(ops, lambda w, z: (w @ self._features(ops, z),), weights, z, n, room)[0]

    def variances(self, ops: Ops, weights: Array) -> Array:
        """That of the terms which hold each axis alone, and of all that hold it: (n, 2, k, q)."""
        xp, k = ops.xp, len(self.kurtoses)
        squares, (i, j) = (weights * weights).mT, xp.asarray(self.terms).mT[:, 2 * k :]
        alone, axes = squares[:, :k] + squares[:, k : 2 * k], xp.arange(k)[:, None]
        return xp.stack([alone, alone + 1.0 * ((axes == i) | (axes == j)) @ squares[:, 2 * k :]], 1)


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
    """The weights of g(axes z), where z is normal and g has every pair."""
    xp, (n, q, _), k = ops.xp, weights.shape, axes.shape[-1]
    entries = Quadratic((3.0,) * k, paired=True).terms[k:]
    places = {pair: k + place for place, pair in enumerate(entries)}
    index = xp.asarray([places[min(i, j), max(i, j)] for i in range(k) for j in range(k)])
    sizes = xp.reshape(0.5 + (math.sqrt(0.5) - 0.5) * xp.eye(k), (-1,))
    matrices = xp.reshape(xp.take(weights, index, axis=-1) * sizes, (n, q, k, k))
    matrices = xp.reshape(axes.mT[:, None] @ matrices @ axes[:, None], (n, q, -1)) / sizes
    bends = xp.take(matrices, xp.asarray([i * k + j for i, j in entries]), axis=-1)
    return xp.concat([weights[..., :k] @ axes, bends], axis=-1)
