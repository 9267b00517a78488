"""Tests whether matrices are covariances, by their correlations and to float32 rounding.

An entry that is not finite is no fault: it makes NaN of what it reaches. The kernels apply
the same tests, and are handed these tolerances.
"""

from typing import NamedTuple

from ..ops import Array, Ops
from .layer import symmetrised

DOUBLE_EPSILON = 2.0**-52
EPSILON = 2.0**-23


class Tolerance(NamedTuple):
    """How far each standard deviation may stretch before an entry is out of bounds."""

    # The largest std may grow by this fraction. One with 1/k of its variance gets k times it.
    least: float
    most: float  # No std may grow by a larger fraction.
    zero: float  # A variance down to minus this times the largest is a rounded 0.


INPUT = Tolerance(32 * EPSILON, 32 * EPSILON, 0.0)
OFF_UNIT = 2 * INPUT.least  # how far the diagonal of a correlation matrix may lie from 1


def hidden_tolerance(bits: int) -> Tolerance:
    """Return the tolerance for Sigma = A^T Lambda A.

    It is looser than that of the inputs, since the small variances in Sigma carry the rounding
    errors of the large ones.
    """
    return Tolerance(32 * EPSILON, 2e-3, 32 * EPSILON if bits == 32 else 2.0**-44)


def eigenvalue_slack(size: int) -> float:
    """Bound how far rounding the entries of a correlation matrix can move an eigenvalue."""
    return (64 + 4 * size) * EPSILON


class EntryFaults(NamedTuple):
    negative: Array  # (n, m): where a variance is negative
    excess: Array  # (n, m, m): where |rho| exceeds 1
    asymmetric: Array  # (n, m, m)


def entry_faults(ops: Ops, matrix: Array, tolerance: Tolerance) -> EntryFaults:
    """Flag the entries that no covariance can have."""
    xp = ops.xp
    matrix = xp.where(xp.isfinite(matrix), matrix, xp.nan)
    variance = ops.diagonal(matrix)
    largest = xp.max(xp.where(variance > 0, variance, 0.0), axis=-1, keepdims=True)
    sd = xp.sqrt(ops.at_least(variance, 0.0))
    zero = tolerance.zero * largest
    stretch = ops.at_most(tolerance.least * (largest / variance), tolerance.most)
    reach = xp.where(variance <= 0, xp.sqrt(zero), sd + sd * stretch)
    bound = reach[:, :, None] * reach[:, None, :]
    slack = bound - sd[:, :, None] * sd[:, None, :]
    index = ops.arange(matrix.shape[-1], matrix)
    excess = (xp.abs(matrix) > bound) & (index[None, :, None] != index[None, None, :])
    return EntryFaults(variance < -zero, excess, xp.abs(matrix - matrix.mT) > slack)


def valid_entries(ops: Ops, matrix: Array, tolerance: Tolerance) -> Array:
    negative, excess, asymmetric = entry_faults(ops, matrix, tolerance)
    return ~(ops.xp.any(negative, axis=-1) | ops.xp.any(excess | asymmetric, axis=(-2, -1)))


def valid_hidden(ops: Ops, sigma: Array, n: int) -> Array:
    """Return whether the entries of Sigma are valid, at each of n points that may share it."""
    xp = ops.xp
    valid = valid_entries(ops, ops.detach(sigma), hidden_tolerance(xp.finfo(sigma.dtype).bits))
    return valid & xp.ones(n, dtype=xp.bool, device=ops.device(sigma))


def off_unit(diagonal: Array) -> Array:
    """Flag the finite entries on the diagonal of a correlation matrix that are not 1."""
    distance = abs(diagonal - 1.0)
    return (distance > OFF_UNIT) & (distance < float("inf"))


def negative(std: Array) -> Array:
    return (std < 0) & (std > -float("inf"))


class Correlations(NamedTuple):
    std: Array
    corr: Array  # with a row and a column of zeros for each std of 0


def correlations(ops: Ops, matrix: Array) -> Correlations:
    """Split covariances into standard deviations and correlations."""
    sd = ops.sqrt(ops.at_least(ops.diagonal(matrix), 0.0))
    divisor = ops.xp.where(sd > 0, sd, 1.0)
    return Correlations(sd, symmetrised(matrix) / divisor[:, :, None] / divisor[:, None, :])


def valid_input(ops: Ops, matrix: Array) -> Array:
    """Return whether each matrix of a block is symmetric and positive semidefinite."""
    xp = ops.xp
    size = matrix.shape[-1]
    valid = valid_entries(ops, matrix, INPUT)
    if size <= 2:
        return valid
    corr = correlations(ops, matrix).corr
    corr = xp.where(xp.all(xp.isfinite(corr), axis=(-2, -1), keepdims=True), corr, 0.0)
    return valid & ops.definite(corr + eigenvalue_slack(size) * ops.eye(size, corr)[None, ...])
