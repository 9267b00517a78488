"""Importance sampling for a point that is slow to converge.

Its error then comes mostly from a rare event. A Gaussian is fitted to where the error of its first
draws arose, in the leading coordinates of z, and later draws are moved there and weighted.
"""

from typing import NamedTuple

from ..ops import Array, Arrays, Ops
from .roots import ordered_eigenvectors

_LEADING = 4  # more would fit noise
_STRETCH = 1.2  # of every variance


class Focus(NamedTuple):
    """The leading coordinates become shift + axes (widths * x), for standard normal x."""

    shift: Array  # (n, r, 1)
    axes: Array  # (n, r, r)
    widths: Array  # (n, r, 1)


def leading(z: Array) -> Array:
    """The coordinates of (1, k + 1, draws) that a focus moves."""
    return z[:, : min(_LEADING, z.shape[1] - 1), :]


def fitted(ops: Ops, z: Array, importance: Array) -> Focus:
    """From the leading coordinates of draws, and what each adds to the error, (n, draws)."""
    xp = ops.xp
    share = (importance / ops.nonzero(xp.sum(importance, axis=-1, keepdims=True)))[:, None, :]
    share = xp.where(xp.isfinite(share), share, 0.0)
    shift = xp.sum(share * z, axis=-1, keepdims=True)
    # Second moments about 0 make it wider where it has moved, and it is nowhere narrower than the
    # input. So no weight is large, and no other event is lost from view.
    values, axes = ordered_eigenvectors(ops, ops.matmul(share * z, z.mT))
    return Focus(shift, axes, xp.sqrt(_STRETCH * ops.at_least(values, 1.0))[..., None])


def applied(ops: Ops, focus: Focus, z: Array, weights: Array, widths: Array) -> Arrays:
    """The draws and weights for each point, from shared ones that have these widths, (1, k, 1)."""
    xp, (n, r, _) = ops.xp, focus.shift.shape
    before, rest, widths = z[:, :r, :], z[:, r:, :], widths[:, :r, :]
    moved = focus.shift + ops.matmul(focus.axes, (focus.widths / widths) * before)
    ratio = xp.exp(0.5 * xp.sum(before * before - moved * moved, axis=1, keepdims=True))
    ratio = ratio * xp.prod(focus.widths / widths, axis=1, keepdims=True)
    z = xp.concat([moved, xp.broadcast_to(rest, (n, *rest.shape[1:]))], axis=1)
    return z, weights * xp.reshape(ratio, (n, *weights.shape[1:]))
