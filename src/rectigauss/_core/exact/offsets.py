"""The first layer in float32, summed so that a scaler's large offset costs no digits.

In (x - 1550) / 0.01, folded to x a + c, the terms are 1e5 times their sum. So the sum is formed in
float64, from the weights and the `remainder` that their rounding to float32 dropped. That is
(1, m + 1, p), and its last row belongs to the bias.
"""

import math

from ..ops import Array, Ops


def _spacing(ops: Ops, x: Array, axis: int) -> Array:
    """That of float32 at the largest |x| along an axis: a power of 2, so it divides exactly."""
    xp = ops.xp
    size = ops.at_least(xp.max(xp.abs(x), axis=axis, keepdims=True), 1e-20)
    return xp.nextafter(size, 2.0 * size) - size


def _slices(ops: Ops, x: Array, axis: int, bits: int) -> tuple[list[Array], list[Array]]:
    """Leading parts of x, on grids of `bits` bits along the axis, and what is left before each."""
    grid, parts, rests = _spacing(ops, x, axis) * 2.0**24, [], [x]
    for _ in range(math.ceil(20 / bits)):
        grid = grid * 2.0**-bits
        parts.append(ops.xp.round(rests[-1] / grid) * grid)
        rests.append(rests[-1] - parts[-1])
    return parts, rests


def _in_slices(ops: Ops, x: Array, a: Array, c: Array, remainder: Array | None) -> Array:
    """Without float64: the products of the leading slices are exact, and cancel c exactly."""
    small = 0.0 if remainder is None else ops.matmul(x, remainder[0, :-1, :]) + remainder[:, -1, :]
    unit, bits = _spacing(ops, a, 1) * 2.0**24, max(1, (23 - math.ceil(math.log2(a.shape[0]))) // 2)
    x, a = x * unit.mT, a / unit  # so that all inputs count alike
    (xs, x_rests), (parts, rests) = _slices(ops, x, 1, bits), _slices(ops, a, 0, bits)
    total, small = c[None, :], small + ops.matmul(x_rests[-1], a)
    for level, own in enumerate(xs):
        total = total + sum(ops.matmul(xs[n], parts[level - n]) for n in range(level + 1))
        small = small + ops.matmul(own, rests[-1 - level])
    return total + small


def in_float64(ops: Ops, a: Array, c: Array, remainder: Array | None) -> tuple[Array, Array]:
    """Return the weights and the bias with the digits that their rounding to float32 dropped."""
    xp = ops.xp
    a, c = (xp.astype(y, xp.float64, copy=False) for y in (a, c))
    if remainder is None:
        return a, c
    remainder = xp.astype(remainder, xp.float64)
    return a + remainder[0, :-1, :], c + remainder[0, -1, :]


def entering(ops: Ops, x: Array, a: Array, c: Array, remainder: Array | None) -> Array:
    """x a + c, for points (n, m)."""
    xp = ops.xp
    if x.dtype == xp.float32 and ops.has_float64(ops.device(x)):
        x = xp.astype(x, xp.float64)
        a, c = in_float64(ops, a, c, remainder)
        return xp.astype(ops.matmul(x, a) + c[None, :], xp.float32)
    plain = ops.matmul(x, a) + c[None, :]
    if x.dtype != xp.float32:
        return plain
    precise = _in_slices(ops, ops.detach(x), ops.detach(a), ops.detach(c), remainder)
    return xp.where(xp.isfinite(precise), ops.repair(plain, precise), plain)
