"""The uncertainty of one error, as its size and its correlations, and the sum of several errors.

All arrays have the same number of leading axes, which broadcast. An error moves m inputs.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

from . import roots
from .exact.validity import correlations
from .ops import Array, Ops, with_leading_axes

_MANY = 2**10  # With fewer entries than this, a step costs little more than its call.


def _diagonal_matrix(ops: Ops, entries: Array) -> Array:
    identity = ops.eye(entries.shape[-1], entries)
    return entries[..., None] * with_leading_axes(identity, entries.ndim + 1)


class Uncertainty(NamedTuple):
    """An error with the covariance diag(scale) matrix diag(scale). None stands for the identity.

    `scale` is (..., m), and may have a sign. `matrix` is (..., m, m).
    """

    scale: Array
    matrix: Array

    @property
    def is_common(self) -> bool:
        """Whether the uncertainty is the same for all points."""
        scale, matrix = self
        return (scale is None or math.prod(scale.shape[:-1]) == 1) and (
            matrix is None or math.prod(matrix.shape[:-2]) == 1
        )

    def std(self, ops: Ops) -> Array:
        """Return the standard deviations, (..., m)."""
        if self.matrix is None:
            return ops.xp.abs(self.scale)
        std = ops.sqrt(ops.at_least(ops.diagonal(self.matrix), 0.0))
        return std if self.scale is None else std * ops.xp.abs(self.scale)

    def standardised(self, ops: Ops) -> "Uncertainty":
        """Return the same error, with a correlation matrix that is always finite.

        A matrix that was not finite makes the scale NaN.
        """
        if self.matrix is None:
            return self
        xp = ops.xp
        shape = self.matrix.shape
        matrix = xp.reshape(self.matrix, (-1, *shape[-2:]))
        std, corr = correlations(ops, matrix)
        std = xp.reshape(std + xp.sum(0.0 * matrix, axis=(1, 2))[:, None], shape[:-1])
        corr = xp.reshape(xp.where(xp.isfinite(corr), corr, 0.0), shape)
        return Uncertainty(std if self.scale is None else std * self.scale, corr)

    def loading(self, ops: Ops, epsilon: float = 0.0) -> "Loading":
        """Factorise the error. The caller's own matrix was rounded to `epsilon`."""
        scale, corr = self.standardised(ops)
        if corr is None:
            return Loading(scale, None)
        root = roots.root(ops, ops.xp.reshape(corr, (-1, *corr.shape[-2:])), epsilon)
        return Loading(scale, ops.xp.reshape(root, corr.shape))

    def variance_through(self, ops: Ops, weights: Array) -> Array:
        """Return the variance of error @ weights, (..., p), for weights (..., m, p)."""
        xp = ops.xp
        rows = weights.mT if self.scale is None else self.scale[..., None, :] * weights.mT
        m = rows.shape[-1]
        if self.matrix is None:
            terms = rows * rows
        # One large product is faster than many small ones.
        elif math.prod(self.matrix.shape[:-2]) == 1:
            product = ops.matmul(xp.reshape(rows, (-1, m)), xp.reshape(self.matrix, (m, m)))
            terms = rows * xp.reshape(product, rows.shape)
        else:
            terms = rows * ops.matmul(rows, self.matrix)
        return ops.at_least(xp.sum(terms, axis=-1), 0.0)

    def covariance(self, ops: Ops) -> Array:
        """Return the covariance, (..., m, m). It is exactly symmetric."""
        scale = self.scale
        if self.matrix is None:
            return _diagonal_matrix(ops, scale * scale)
        matrix = 0.5 * self.matrix + 0.5 * self.matrix.mT
        return matrix if scale is None else matrix * (scale[..., :, None] * scale[..., None, :])


class Loading(NamedTuple):
    """The error (z @ root) * scale, for standard normal z. None stands for the identity.

    `root` is symmetric, so that component i of z belongs to input i.
    """

    scale: Array
    root: Array

    def through(self, ops: Ops, weights: Array) -> Array:
        """Return the matrix (..., m, p) that takes z to error @ weights."""
        scaled = self.scale[..., None] * weights
        return scaled if self.root is None else ops.matmul(self.root, scaled)


def _has_large_array(uncertainties: Sequence[Uncertainty]) -> bool:
    arrays = [x for each in uncertainties for x in each if x is not None]
    return any([math.prod(x.shape) > _MANY for x in arrays])  # noqa: C419 (torch.compile)


def summed(ops: Ops, uncertainties: Sequence[Uncertainty]) -> Uncertainty:
    """Return the sum of independent errors, with a scale that is not negative.

    We divide by the largest scale before we square, so that nothing underflows.
    The covariance does not depend on that divisor, which therefore needs no derivative.
    """
    xp = ops.xp
    if len(uncertainties) > 2 and _has_large_array(uncertainties):
        common = [x for x in uncertainties if x.is_common]
        if 1 < len(common) < len(uncertainties):  # Add the errors that all points share only once.
            uncertainties = [summed(ops, common), *[x for x in uncertainties if not x.is_common]]
    sizes = [x.std(ops) if x.scale is None else xp.abs(x.scale) for x in uncertainties]
    largest = ops.nonzero(ops.detach(functools.reduce(xp.maximum, sizes)))
    shares = [
        Uncertainty((1.0 if x.scale is None else x.scale) / largest, x.matrix)
        for x in uncertainties
    ]
    squares = [x.scale * x.scale for x in shares if x.matrix is None]
    total = None
    if squares:
        variance = functools.reduce(operator.add, squares)
        if len(squares) == len(shares):
            return Uncertainty(
                xp.where(variance == 0, 0.0, largest * xp.sqrt(ops.nonzero(variance))), None
            )
        total = _diagonal_matrix(ops, variance)
    for scale, matrix in (x for x in shares if x.matrix is not None):
        term = matrix * scale[..., None, :]
        term *= scale[..., :, None]  # We multiply in place, since a matrix for each point is large.
        total = term if total is None else term + total
    return Uncertainty(largest, total)


class UncertainPoints(NamedTuple):
    """Points with one `Uncertainty` for each independent effect.

    Attributes:
        mean: (..., m).
        level: Like `mean`. The expectation of which a lognormal error is a multiple, where that
            is not `mean`. Otherwise it is None.
        row_index: (...). Each point's row in the caller's table, or None.
    """

    mean: Array
    level: Array | None
    row_index: Array | None
    uncertainties: tuple[Uncertainty, ...]

    @classmethod
    def from_arguments(cls, arguments: Sequence[Array]) -> "UncertainPoints":
        """Read the arguments of a task: the first three fields, then each scale and matrix."""
        mean, level, row_index, *rest = arguments
        return cls(mean, level, row_index, tuple(map(Uncertainty, rest[::2], rest[1::2])))
