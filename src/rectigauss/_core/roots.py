"""Factors of finite matrices, in forms that rounding cannot turn, even where they are singular.

The draws that pass through them then change only by rounding too.
"""

from .exact.layer import Gaussian
from .exact.validity import correlations
from .ops import Array, Ops


def root(ops: Ops, matrix: Array) -> Array:
    """F with F^T F = matrix. It factorises the correlations, so that small variances survive."""
    xp, (sd, corr) = ops.xp, correlations(ops, matrix)
    values, vectors = ops.eigh(corr)
    # The square root would make 1e-8 of an eigenvalue that is only rounding.
    rounding = min(matrix.shape[-1] * float(xp.finfo(matrix.dtype).eps), 2.0**-20)
    values = xp.where(values < rounding * values[:, -1:], 0.0, values)
    return ops.matmul(vectors * xp.sqrt(values)[:, None, :], vectors.mT) * sd[:, None, :]


def first_spread(ops: Ops, weights: Array, inputs: Gaussian) -> Array:
    """(n, p, k), which takes k = min(m, p) draws to the deviations of the first layer."""
    xp, spread = ops.xp, weights[None, ...]
    if inputs.scale is not None:
        spread = inputs.scale[:, :, None] * spread
    if inputs.matrix is not None:
        spread = ops.matmul(root(ops, inputs.matrix), spread)
    if weights.shape[0] > weights.shape[1]:
        size = xp.max(xp.abs(spread), axis=1, keepdims=True)
        _, values, vectors = ops.svd(spread / ops.nonzero(size))
        spread = ops.matmul(vectors.mT * values[:, None, :], vectors) * size
    return spread.mT


def ordered_eigenvectors(ops: Ops, matrix: Array) -> tuple[Array, Array]:
    """Falling eigenvalues, nearly, and their vectors in columns, for matrices of size about 1.

    A fixed, uneven vector settles the order and the signs, which rounding might else change.
    """
    xp, k = ops.xp, matrix.shape[-1]
    uneven = (xp.astype(ops.arange(k, matrix), matrix.dtype)[None, None, :] + 2.0) ** -0.5
    values, vectors = ops.eigh(-matrix - 1e-3 / k * uneven * ops.eye(k, matrix)[None, ...])
    return -values, vectors * ops.sign(ops.matmul(uneven, vectors) < 0, matrix)
