"""The covariance between outputs, from the sums of their draws."""

from ..._core.ops import Array, Arrays, Ops
from ..sums import Moments, Sums

_LOOK = 8  # steps between two looks at whether any point needs more


def controlled(ops: Ops, sums: Sums, g_cov: Array, found: Moments) -> Array:
    """Each entry with its control, which may leave the matrix a little indefinite."""
    xp, total = ops.xp, ops.xp.sum(sums.mass, axis=-1, keepdims=True)
    mean, gain = found.mean.value[..., None], xp.sqrt(found.variance.coefficient)[..., None]
    cov = g_cov * total  # and then in place, since a matrix of many outputs is large
    cov -= sums.g_products
    cov *= gain
    cov *= gain.mT
    cov += sums.y_products
    half = xp.sum(sums.y, axis=-1, keepdims=True) - 0.5 * total * mean
    cov -= ops.matmul(xp.concat([mean, half], axis=-1), xp.concat([half, mean], axis=-1).mT)
    cov /= total
    return cov


def _next_column(ops: Ops, cov: Array, inverse: Array, factor: Array, left: Array) -> Arrays:
    """One step of Cholesky's method on the correlations, at the largest variance that is left."""
    xp, pivot = ops.xp, ops.xp.argmax(left, axis=1, keepdims=True)
    largest, noise = ops.pick(left, pivot, 1), -xp.min(left, axis=1, keepdims=True)
    needed = largest > ops.at_least(noise, 8 * float(xp.finfo(cov.dtype).eps))
    column = ops.pick(cov, pivot, 1).mT * inverse * ops.pick(inverse, pivot, 1)
    column = column - ops.matmul(factor, ops.pick(factor, pivot, 1).mT)
    column = xp.where(ops.arange(cov.shape[1], cov)[None, :, None] == pivot, largest, column)
    column = ops.clip(column, -largest, largest) / xp.sqrt(largest)
    column = xp.where(needed & xp.isfinite(column), column, 0.0)
    return xp.concat([factor, column], axis=-1), left - column * column, xp.any(needed)


def semidefinite(ops: Ops, cov: Array, variance: Array) -> Array:
    """The symmetric matrix near `cov` that has these variances and no eigenvalue under 0.

    The factor ends where what is left is noise, so its cost grows with the rank and not with q.
    """
    xp, q, sd = ops.xp, cov.shape[-1], ops.xp.sqrt(variance)[..., None]
    if q == 1:
        return variance[..., None]
    factor, left = sd[..., :0], xp.astype(sd > 0, sd.dtype)
    inverse = left / ops.nonzero(sd)
    for step in range(1, q + 1):
        factor, left, needed = ops.compiled(_next_column, ops)(cov, inverse, factor, left)
        if step % _LOOK == 0 and not needed:
            break
    factor = factor * (sd / ops.nonzero(xp.sqrt(xp.vecdot(factor, factor)))[..., None])
    return ops.mirrored(ops.matmul(factor, factor.mT))
