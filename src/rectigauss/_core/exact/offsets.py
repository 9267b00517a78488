"""The first layer in float32, summed so that a scaler's large offset costs no digits.

In (x - 1550) / 0.01, folded to x a + c, the terms are 1e5 times their sum. So the sum is formed in
float64, from the weights and their low part, which rounding to float32 has dropped. That is
(1, m + 1, p), and its last row belongs to the bias.
"""

import math
from typing import NamedTuple

from ..ops import Affine, Array, Ops


def _spacing(ops: Ops, x: Array, axis: int) -> Array:
    """Return the spacing of float32 at the largest |x| along an axis. It is a power of 2."""
    xp = ops.xp
    size = ops.at_least(xp.max(xp.abs(x), axis=axis, keepdims=True), 1e-20)
    return xp.nextafter(size, 2.0 * size) - size


class _Slices(NamedTuple):
    parts: list[Array]  # These add up to nearly x.
    rests: list[Array]  # what is left of x before each part, and after the last


def _slices(ops: Ops, x: Array, axis: int, bits: int) -> _Slices:
    """Split x into parts of `bits` bits each, on grids that are common along the axis."""
    grid = _spacing(ops, x, axis) * 2.0**24
    parts = []
    rests = [x]
    for _ in range(math.ceil(20 / bits)):
        grid = grid * 2.0**-bits
        parts.append(ops.xp.round(rests[-1] / grid) * grid)
        rests.append(rests[-1] - parts[-1])
    return _Slices(parts, rests)


def _in_slices(ops: Ops, x: Array, a: Array, c: Array, low_part: Array | None) -> Array:
    """Return x a + c without float64. The products of the leading slices are exact.

    This is the splitting of Ozaki, Ogita, Oishi and Rump (2012) for matrix products.
    """
    small = 0.0 if low_part is None else ops.matmul(x, low_part[0, :-1, :]) + low_part[:, -1, :]
    unit = _spacing(ops, a, 1) * 2.0**24
    bits = max(1, (23 - math.ceil(math.log2(a.shape[0]))) // 2)
    # Scale each input by the size of its weights, so that all inputs count alike on the common
    # grid.
    x = x * unit.mT
    a = a / unit
    xs, x_rests = _slices(ops, x, 1, bits)
    parts, rests = _slices(ops, a, 0, bits)
    total = c[None, :]
    small = small + ops.matmul(x_rests[-1], a)
    for level, own in enumerate(xs):
        total = total + sum(ops.matmul(xs[n], parts[level - n]) for n in range(level + 1))
        small = small + ops.matmul(own, rests[-1 - level])
    return total + small


def in_float64(ops: Ops, a: Array, c: Array, low_part: Array | None) -> Affine:
    """Return the weights and the bias with the digits that their rounding to float32 dropped."""
    xp = ops.xp
    a, c = (xp.astype(y, xp.float64, copy=False) for y in (a, c))
    if low_part is None:
        return a, c
    low_part = xp.astype(low_part, xp.float64)
    return a + low_part[0, :-1, :], c + low_part[0, -1, :]


def entering(ops: Ops, x: Array, a: Array, c: Array, low_part: Array | None) -> Array:
    """Return x a + c for points (n, m). In float32 it has the accuracy of the rounded result."""
    xp = ops.xp
    if x.dtype == xp.float32 and ops.has_float64(ops.device(x)):
        x = xp.astype(x, xp.float64)
        a, c = in_float64(ops, a, c, low_part)
        return xp.astype(ops.matmul(x, a) + c[None, :], xp.float32)
    plain = ops.matmul(x, a) + c[None, :]
    if x.dtype != xp.float32:
        return plain
    precise = _in_slices(ops, ops.detach(x), ops.detach(a), ops.detach(c), low_part)
    return xp.where(xp.isfinite(precise), ops.repair(plain, precise), plain)
