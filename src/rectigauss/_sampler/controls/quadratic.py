"""The control variate of a function: a quadratic through its values on a stencil, in NumPy.

    g(u) = J u + sum of H_i (u_i^2 - skewness_i u_i - 1) + sum over i < j of C_ij u_i u_j

The u_i are independent with a variance of 1, so the terms are uncorrelated. We scale each term to a
feature of variance 1, and hold g as the coefficients of those, (n, q, features). A component with
heavy tails has no term H.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops
from ..marginals import Marginals

MAX_PAIRED = 16  # With more components than this, the quadratic has no terms C.
_MAX_REFLECTIONS = 16


def quadratic(coefficients: Array, sizes: Array, u: Array) -> Array:
    """Evaluate g, as the CPU kernel of this name does. `sizes` scale the squares."""
    k = len(sizes)
    u = u[:, :k]
    g = coefficients[..., :k] @ u + (coefficients[..., k : 2 * k] * sizes) @ (u * u - 1.0)
    pairs = coefficients[..., 2 * k :]
    for i in range(k - 1 if pairs.size else 0):
        g += pairs[..., : k - 1 - i] @ (u[:, i : i + 1] * u[:, i + 1 :])
        pairs = pairs[..., k - 1 - i :]
    return g


@dataclass(frozen=True)
class Quadratic:
    """The quadratic in components with these distributions. It has terms C if it is `paired`."""

    marginals: Marginals
    paired: bool

    @property
    def k(self) -> int:
        return self.marginals.k

    @functools.cached_property
    def nodes(self) -> Array:
        """The steps up and down of the stencil, (k, 2)."""
        return np.array([x.nodes for x in self.marginals.each])

    @functools.cached_property
    def _skewness(self) -> Array:
        return np.array([x.skewness for x in self.marginals.each])

    @functools.cached_property
    def _sizes(self) -> Array:
        """The factors that give the terms H a variance of 1, or 0 where there is no such term."""
        kurtosis = np.array([x.kurtosis for x in self.marginals.each])
        return (kurtosis - 1.0 - self._skewness**2) ** -0.5

    @functools.cached_property
    def terms(self) -> Array:
        """The first and the last component of each feature, (2, features)."""
        single = np.tile(np.arange(self.k), (2, 2))
        return np.hstack([single, np.triu_indices(self.k if self.paired else 0, 1)])

    @property
    def stencil_size(self) -> int:
        return 2 * (self.terms.shape[1] - self.k)

    def stencil(self, columns: Array, steps: Array) -> Array:
        """Return these columns of u: each axis's step up and down, and then that of each pair."""
        first, last = self.terms[:, self.k + columns // 2]
        axes = np.arange(self.k)[:, None]
        return np.where((axes == first) | (axes == last), steps[:, columns % 2], 0.0)

    def _in_powers(self, coefficients: Array) -> Array:
        """Return the coefficients for terms H that have no part in u_i itself."""
        coefficients = coefficients[..., : self.terms.shape[1]]
        if not self._skewness.any():
            return coefficients
        k = self.k
        slopes = coefficients[..., :k] - coefficients[..., k : 2 * k] * self._sizes * self._skewness
        return np.dstack([slopes, coefficients[..., k:]])

    def along_axes(self, coefficients: Array, steps: Array) -> Array:
        """Return how far g moves at the first 2 k columns of a stencil with these steps, (k, 2)."""
        k = self.k
        coefficients = self._in_powers(coefficients)[..., None]
        bends = coefficients[:, :, k : 2 * k] * self._sizes[:, None]
        return ((coefficients[:, :, :k] + bends * steps) * steps).reshape(*bends.shape[:2], -1)

    def fitted(self, changes: Array) -> Array:
        """Return the coefficients, from the changes of the outputs on the stencil."""
        k = self.k
        up, down = self.nodes.T
        i, j = self.terms[:, 2 * k :]
        at_up = changes[..., : 2 * k : 2]
        at_down = changes[..., 1 : 2 * k : 2]
        has_square = self._sizes > 0
        bends = has_square * (at_up / up - at_down / down) / (up - down)
        slopes = (at_up - at_down) / (up - down) + bends * (self._skewness - (up + down))
        both = changes[..., ::2] + changes[..., 1::2]
        pairs = (both[..., k:] - both[..., i] - both[..., j]) / (up[i] * up[j] + down[i] * down[j])
        coefficients = np.dstack([slopes, bends / np.where(has_square, self._sizes, 1), pairs])
        return np.where(np.isfinite(coefficients), coefficients, 0.0)

    def at(self, ops: Ops, coefficients: Array, u: Array) -> Array:
        """Return g, (n, q, draws), for u with its row of ones. Later coefficients are ignored."""
        return ops.kernel_or(quadratic)(self._in_powers(coefficients), self._sizes, u)

    def variance_shares(self, coefficients: Array, members: Array) -> Array:
        """Return the variance of the terms within each group, and of all terms that touch it.

        `members` flags the components of each group, (groups, k). The result is (n, 2, groups, q).
        """
        first, last = members[:, self.terms].swapaxes(0, 1)
        squares = (coefficients**2).mT
        return np.stack([1.0 * (first & last) @ squares, 1.0 * (first | last) @ squares], axis=1)

    def rotated(self, coefficients: Array, axes: Array) -> Array:
        """Return the coefficients of g(axes @ u), where u is normal and g has every pair."""
        i, j = self.terms[:, self.k :]
        sizes = np.where(i == j, math.sqrt(0.5), 0.5)
        hessian = np.empty((*coefficients.shape[:2], self.k, self.k))
        hessian[..., i, j] = hessian[..., j, i] = coefficients[..., self.k :] * sizes
        hessian = axes.mT[:, None] @ hessian @ axes[:, None]
        return np.dstack([coefficients[..., : self.k] @ axes, hessian[..., i, j] / sizes])


def ridge(direction: Array, u: Array) -> Array:
    """Return the feature that stands for all pairs: the sum over i < j of d_i d_j u_i u_j, scaled.

    It is exact for a function that bends along one `direction` d, which is (n, 1, k) and has a
    length of 1. It is 0 where d is so near an axis that the pairs have no part in it.
    """
    squares = direction**2
    variance = 2 - 2 * np.vecdot(squares, squares)[..., None]
    scale = np.where(variance > 0.2, variance, np.inf) ** -0.5
    return scale * ((direction @ u) ** 2 - squares @ (u * u))


class Rotation(NamedTuple):
    """The matrix I - left @ right^T, as two factors (n, k, r)."""

    left: Array
    right: Array

    def of(self, z: Array) -> Array:
        """Rotate the columns of z, (n or 1, k, count)."""
        return z - self.left @ (self.right.mT @ z)

    def inverse(self) -> "Rotation":
        return Rotation(self.right, self.left)


def rotation_towards(directions: Array) -> Rotation:
    """Return a rotation that takes the first axes into the span of the directions (n, count, k).

    It is a product of Householder reflections, each for the direction that has most length left.
    """
    _, count, k = directions.shape
    # We scale each direction a little differently, so that no two tie for the longest.
    rows = directions * (1.0 - 1e-3 / count * np.arange(count)[:, None])
    left = right = rows.mT[..., :0]
    for axis in range(min(count, k - 1, _MAX_REFLECTIONS)):
        rows = rows * (np.arange(k) >= axis)
        lengths = np.sqrt(np.vecdot(rows, rows))[..., None]
        longest = np.argmax(lengths, axis=1, keepdims=True)
        length = np.take_along_axis(lengths, longest, 1)
        row = np.take_along_axis(rows, longest, 1)
        row[..., axis] += np.copysign(length[..., 0], row[..., axis])
        normal = np.where(length > 1e-6, row / np.sqrt(np.vecdot(row, row))[..., None], 0.0).mT
        rows = rows - 2.0 * (rows @ normal) * normal.mT
        left = np.dstack([left, 2.0 * Rotation(left, right).of(normal)])
        right = np.dstack([right, normal])
    return Rotation(left, right)
