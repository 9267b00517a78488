"""Importance sampling for a point that is slow to converge.

Its error then comes mostly from a rare event. A Gaussian, the focus, is fitted to where the error
of its draws arose, in the leading coordinates of z. Later draws are moved there and weighted.
"""

from typing import NamedTuple

from .._core.ops import Array, Arrays, Ops
from .._core.roots import ordered_eigenvectors

_LEADING = 4  # more would fit noise
_STRETCH = 1.2  # of every variance


class Focus(NamedTuple):
    """The leading coordinates become shift + axes (widths * x), for standard normal x."""

    shift: Array  # (n, r, 1)
    axes: Array  # (n, r, r)
    widths: Array  # (n, r, 1)

    def applied(self, ops: Ops, z: Array, weights: Array, widths: Array) -> Arrays:
        """Each point's draws and weights, from shared ones that have these widths, (1, k, 1)."""
        xp, (n, r, _) = ops.xp, self.shift.shape
        before, rest, widths = z[:, :r, :], z[:, r:, :], widths[:, :r, :]
        moved = self.shift + ops.matmul(self.axes, (self.widths / widths) * before)
        ratio = xp.exp(0.5 * xp.sum(before * before - moved * moved, axis=1, keepdims=True))
        ratio = ratio * xp.prod(self.widths / widths, axis=1, keepdims=True)
        z = xp.concat([moved, xp.broadcast_to(rest, (n, *rest.shape[1:]))], axis=1)
        return z, weights * xp.reshape(ratio, (n, *weights.shape[1:]))


def moments(ops: Ops, z: Array, shares: Array) -> Array:
    """The sums of products of the leading coordinates and the row of ones, (n, r + 1, r + 1).

    Each draw counts by its share in the error, (n, draws).
    """
    z = ops.xp.concat([z[:, : min(_LEADING, z.shape[1] - 1), :], z[:, -1:, :]], axis=1)
    return ops.matmul(shares[:, None, :] * z, z.mT)


def fitted(ops: Ops, moments: Array) -> Focus:
    xp, moments = ops.xp, moments[:, :-1, :] / moments[:, -1:, -1:]
    moments = xp.where(xp.isfinite(moments), moments, 0.0)
    # Second moments about 0 make it wider where it has moved, and it is nowhere narrower than the
    # input. So no weight is large, and no other event is lost from view.
    values, axes = ordered_eigenvectors(ops, moments[..., :-1])
    return Focus(moments[..., -1:], axes, xp.sqrt(_STRETCH * ops.at_least(values, 1.0))[..., None])
