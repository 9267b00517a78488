"""Factorises finite matrices, in ways that are stable under rounding even if they are singular.

The draws that pass through them then change only by rounding too.
"""

from typing import NamedTuple

from .exact.validity import correlations
from .ops import Array, Eigensystem, Ops

_LOOK = 8  # After each chunk of this many columns, `semidefinite` checks whether it is done.


def root(ops: Ops, matrix: Array, epsilon: float = 0.0) -> Array:
    """Return F with F^T F = matrix. The correlations are factorised, so small variances survive.

    The entries may once have been rounded with a larger `epsilon` than that of their dtype. At a
    singular matrix, the derivative is right along matrices of the same rank.
    """
    xp = ops.xp
    sd, corr = correlations(ops, matrix)
    values, vectors = ops.eigh(ops.detach(corr))
    # An eigenvalue that is only rounding counts as 0, since its square root would be as large as
    # 1e-8.
    m = matrix.shape[-1]
    rounding = ops.at_least(m * float(xp.finfo(corr.dtype).eps) * values[:, -1:], m**0.5 * epsilon)
    sizes = xp.sqrt(xp.where(values < rounding, 0.0, values))
    found = ops.matmul(vectors * sizes[:, None, :], vectors.mT)
    if ops.may_differentiate(corr):
        found = _with_derivatives(ops, corr, found, sizes, vectors)
    return found * sd[:, None, :]


def _with_derivatives(ops: Ops, corr: Array, known: Array, sizes: Array, vectors: Array) -> Array:
    """Give the `known` root R of corr its first two derivatives.

    Those of eigenvectors are infinite where two eigenvalues are equal, as in the identity. So we
    solve R dR + dR R = d corr instead. That is a step of Newton's method for R R = corr, and each
    further step makes one more derivative right.
    """
    sums = sizes[:, :, None] + sizes[:, None, :]
    inverse = ops.xp.where(sums > 0, 1.0 / ops.nonzero(sums), 0.0)
    found = known
    for _ in range(2):
        miss = ops.matmul(vectors.mT, ops.matmul(corr - ops.matmul(found, found), vectors))
        step = ops.matmul(vectors, ops.matmul(inverse * miss, vectors.mT))
        found = ops.repair(found + step, known)
    return found


def ordered_eigenvectors(ops: Ops, matrix: Array) -> Eigensystem:
    """Return the eigenvectors of matrices of norm about 1, with nearly falling eigenvalues.

    Rounding could change their order and their signs. A small fixed perturbation decides both.
    """
    xp = ops.xp
    k = matrix.shape[-1]
    uneven = (xp.astype(ops.arange(k, matrix), matrix.dtype)[None, None, :] + 2.0) ** -0.5
    values, vectors = ops.eigh(-matrix - 1e-3 / k * uneven * ops.eye(k, matrix)[None, ...])
    return Eigensystem(-values, vectors * ops.sign(ops.matmul(uneven, vectors) < 0, matrix))


class _PivotStep(NamedTuple):
    factor: Array  # the factor, with one more column
    left: Array  # the variances that the factor does not yet explain
    was_needed: Array  # whether any matrix needed that column


def _next_column(ops: Ops, cov: Array, inverse: Array, factor: Array, left: Array) -> _PivotStep:
    """Take one step of Cholesky's method on the correlations, pivoting on the largest variance."""
    xp = ops.xp
    pivot = ops.xp.argmax(left, axis=1, keepdims=True)
    largest = ops.pick(left, pivot, 1)
    noise = -xp.min(left, axis=1, keepdims=True)
    needed = largest > ops.at_least(noise, 8 * float(xp.finfo(cov.dtype).eps))
    column = ops.pick(cov, pivot, 1).mT * inverse * ops.pick(inverse, pivot, 1)
    column = column - ops.matmul(factor, ops.pick(factor, pivot, 1).mT)
    column = xp.where(ops.arange(cov.shape[1], cov)[None, :, None] == pivot, largest, column)
    column = ops.clip(column, -largest, largest) / xp.sqrt(largest)
    column = xp.where(needed & xp.isfinite(column), column, 0.0)
    return _PivotStep(xp.concat([factor, column], axis=-1), left - column * column, xp.any(needed))


def semidefinite(ops: Ops, cov: Array, variance: Array) -> Array:
    """Return a symmetric matrix near `cov` that has these variances and no negative eigenvalue.

    The factor ends where what is left is noise, so its cost grows with the rank and not with q.
    """
    xp = ops.xp
    q = cov.shape[-1]
    sd = ops.xp.sqrt(variance)[..., None]
    if q == 1:
        return variance[..., None]
    factor = sd[..., :0]
    left = xp.astype(sd > 0, sd.dtype)
    inverse = left / ops.nonzero(sd)
    for step in range(1, q + 1):
        factor, left, needed = ops.compiled(_next_column, ops)(cov, inverse, factor, left)
        if step % _LOOK == 0 and not needed:
            break
    factor = factor * (sd / ops.nonzero(xp.sqrt(xp.vecdot(factor, factor)))[..., None])
    return ops.mirrored(ops.matmul(factor, factor.mT))
