"""How the error of one effect is correlated between the n points of a group.

With R that correlation, each component of the error at point a is the sum over j of root[a, j] z_j.
The z_j are independent, `rank` is their number, and root @ root^T = R.
"""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._core.exact.validity import DOUBLE_EPSILON
from .._core.ops import Array, Ops

_ENTRIES = 2**22  # A working array has at most this many entries.


class BlockFactors(NamedTuple):
    """Two matrices for which left @ right^T is a block of R."""

    left: Array
    right: Array


class Sharing(ABC):
    """The correlation of one effect between points. Instances are immutable.

    The arguments `points`, `rows` and `columns` are slices of the n points.
    """

    n: int
    is_common = False  # All points have the same error.
    is_own = False  # Each point has an error of its own.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sharing) and self._contents == other._contents

    def __hash__(self) -> int:
        return hash(self._contents)

    @property
    @abstractmethod
    def _contents(self) -> tuple[int, bytes]:
        """A key that identifies this sharing, so that a compiler can cache a task's program."""

    @property
    @abstractmethod
    def rank(self) -> int: ...

    @abstractmethod
    def only(self, kept: Array) -> "Sharing":
        """Return the sharing between the points that are flagged."""

    @abstractmethod
    def correlation(self, rows: slice, columns: slice) -> Array:
        """Return a block of R."""

    @abstractmethod
    def factors(self, rows: slice, columns: slice) -> BlockFactors:
        """Factorise a block of R, with as few columns as possible."""

    @abstractmethod
    def root(self, points: slice) -> Array:
        """Return these rows of the root. The matrix may be sparse."""

    @abstractmethod
    def _of_sums(self, factor: Array, weights: Array) -> Array:
        """Return `covariance` where there are weights."""

    def times(self, other: "Sharing") -> "Sharing":
        """Return the correlation of the product of a component of each effect."""
        if self.is_common or other.is_common:
            return other if self.is_common else self
        if isinstance(self, ByLabel) and isinstance(other, ByLabel):
            return ByLabel(self.labels * other.rank + other.labels)
        every = slice(None)
        return ByMatrix(self.correlation(every, every) * other.correlation(every, every))

    def covariance(self, factor: Array, weights: Array | None) -> Array:
        """Return the covariance of r weighted sums over the points, as (groups, r q, r q).

        Point a adds factor[a] @ u[a], where u has k independent components that are all shared in
        this way. `factor` is (groups, n, q, k). `weights` is (r, n), or None for the n points.
        """
        if weights is not None:
            return self._of_sums(factor, weights)
        groups, n, q, k = factor.shape
        flat = factor.reshape(groups, n * q, k)
        # With the same array on both sides, BLAS would wake its threads, which then spin.
        cov = flat @ flat.mT.copy()
        if not self.is_common:
            blocks = cov.reshape(groups, n, q, n, q)
            blocks *= self.correlation(slice(None), slice(None))[:, None, :, None]
        return cov


def covariance_of_sums(
    ops: Ops, shared: "bool | Sharing", factor: Array, weights: Array | None
) -> Array:
    """Return `Sharing.covariance` in any array library. `shared` is as in `sharing_of`."""
    xp = ops.xp
    groups, n, q, k = factor.shape
    if isinstance(factor, np.ndarray):
        return sharing_of(shared, n).covariance(factor, weights)
    if isinstance(shared, Sharing) and (shared.is_common or shared.is_own):
        shared = shared.is_common
    between = None
    if isinstance(shared, Sharing):
        between = 1.0 * shared.correlation(slice(None), slice(None))
        between = ops.from_numpy(between, factor.dtype, ops.device(factor))
    if weights is None:
        flat = xp.reshape(factor, (groups, n * q, k))
        cov = xp.reshape(ops.matmul(flat, flat.mT), (groups, n, q, n, q))
        between = ops.eye(n, factor) if shared is False else between
        cov = cov if between is None else cov * between[None, :, None, :, None]
        return xp.reshape(cov, (groups, n * q, n * q))
    size = weights.shape[0] * q
    if shared is True:
        left = right = ops.matmul(weights[None, ...], xp.reshape(factor, (groups, n, q * k)))
    else:
        left = weights[None, :, None, None, :] * xp.permute_dims(factor, (0, 2, 3, 1))[:, None, ...]
        right = left if between is None else ops.matmul(left, between)
    cov = ops.matmul(xp.reshape(left, (groups, size, -1)), xp.reshape(right, (groups, size, -1)).mT)
    return 0.5 * (cov + cov.mT)


class ByLabel(Sharing):
    """Points with equal labels have the same error, and all others are independent."""

    def __init__(self, labels: Array) -> None:
        distinct, self.labels = np.unique(labels, return_inverse=True)
        self.n = len(labels)
        self._rank = len(distinct)
        self.is_common = self._rank == 1
        self.is_own = self._rank == self.n and not self.is_common

    @functools.cached_property
    def _contents(self) -> tuple[int, bytes]:
        return self.n, self.labels.tobytes()

    @property
    def rank(self) -> int:
        return self._rank

    def only(self, kept: Array) -> "ByLabel":
        return ByLabel(self.labels[kept])

    def correlation(self, rows: slice, columns: slice) -> Array:
        return self.labels[rows, None] == self.labels[columns]

    def factors(self, rows: slice, columns: slice) -> BlockFactors:
        common = np.intersect1d(self.labels[rows], self.labels[columns])
        left = self.labels[rows, None] == common
        right = self.labels[columns, None] == common
        return BlockFactors(1.0 * left, 1.0 * right)

    def root(self, points: slice) -> Array:
        from scipy.sparse import csr_array

        labels = self.labels[points]
        count = len(labels)
        return csr_array((np.ones(count), labels, np.arange(count + 1)), (count, self.rank))

    def _of_sums(self, factor: Array, weights: Array) -> Array:
        groups, n, q, k = factor.shape
        r = len(weights)
        by_point = np.moveaxis(factor, 1, 0).reshape(n, -1)
        if self.is_common:
            return _products((weights @ by_point).reshape(r, 1, groups, q, k))
        members = self.root(slice(None)).T.tocsr()
        step = max(1, _ENTRIES // (r * by_point.shape[1]))
        cov = np.zeros((groups, r * q, r * q))
        for first in range(0, self.rank, step):
            some = members[first : first + step]
            sums = np.stack([some.multiply(row) @ by_point for row in weights])
            cov += _products(sums.reshape(r, -1, groups, q, k))
        return cov


def _products(sums: Array) -> Array:
    """Return the covariance, (groups, r q, r q), that errors with independent labels give r sums.

    `sums`, (r, labels, groups, q, k), holds the weighted factors of the points of each label.
    """
    r, _, groups, q, _ = sums.shape
    flat = sums.transpose(2, 0, 3, 1, 4).reshape(groups, r * q, -1)
    return flat @ flat.mT


class ByMatrix(Sharing):
    """Any correlation matrix. Only a normal error keeps its distribution under such a root."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.n = len(matrix)

    @functools.cached_property
    def _root(self) -> Array:
        """The root of R. Its columns are the principal axes, the most important first."""
        negated, vectors = np.linalg.eigh(-self.matrix)
        significant = negated < self.n * DOUBLE_EPSILON * negated[0]
        return vectors[:, significant] * np.sqrt(-negated[significant])

    @functools.cached_property
    def _contents(self) -> tuple[int, bytes]:
        return self.n, self.matrix.tobytes()

    @property
    def rank(self) -> int:
        return self._root.shape[1]

    def only(self, kept: Array) -> "ByMatrix":
        return ByMatrix(self.matrix[np.ix_(kept, kept)])

    def correlation(self, rows: slice, columns: slice) -> Array:
        return self.matrix[rows, columns]

    def factors(self, rows: slice, columns: slice) -> BlockFactors:
        left, singular, right = np.linalg.svd(self.matrix[rows, columns], full_matrices=False)
        significant = singular > 4 * DOUBLE_EPSILON * singular[0]
        size = np.sqrt(singular[significant])
        return BlockFactors(left[:, significant] * size, right[significant].T * size)

    def root(self, points: slice) -> Array:
        return self._root[points]

    def _of_sums(self, factor: Array, weights: Array) -> Array:
        groups, n, q, k = factor.shape
        cov = np.zeros((groups, len(weights) * q, len(weights) * q))
        for component in range(k):
            weighted = weights[:, None, :] * factor[..., component].mT[:, None]
            weighted = weighted.reshape(groups, -1, n)
            cov += weighted @ self.matrix @ weighted.mT
        return 0.5 * (cov + cov.mT)


def sharing_of(shared: "bool | Sharing", n: int) -> Sharing:
    """Return what an effect's `shared` means for n points."""
    if isinstance(shared, Sharing):
        return shared
    return ByLabel(np.zeros(n, int) if shared else np.arange(n))
