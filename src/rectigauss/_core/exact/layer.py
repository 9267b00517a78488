"""One hidden layer on a block of points, tile by tile over the upper triangle of its pairs.

The symbols are the paper's: V ~ N(lambda, Lambda), W = V A + c ~ N(mu, Sigma), X = f(W) with
moments gamma and Gamma, and Y = X B + d. The first axis of a block runs over the points, and has
length 1 where they share a value.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from ..activations.base import Activation, Units
from ..ops import Array, Arrays, Ops
from . import rounding
from .offsets import entering

Affine: TypeAlias = tuple[Array, Array]
_LISTED_UNITS = 32  # up to which the rows of a tile are too short to be worth its wasted half


class Gaussian(NamedTuple):
    """The input V, with Lambda = diag(scale) matrix diag(scale). None stands for the identity.

    Lambda is never formed, because the square of a scale may underflow.
    """

    mean: Array  # (n, m)
    scale: Array | None  # (n, m)
    matrix: Array | None  # (n, m, m)
    remainder: Array | None = None  # of the weights that V meets first: see offsets.py
    last_remainder: Array | None = None  # and of the next, for a point that is not sound


class HiddenLayer(NamedTuple):
    activation: Activation
    first: Affine  # A and c
    last: Affine  # B and d


class Wanted(enum.Enum):
    """Which results to give of a network. A program saved by torch.export holds these values."""

    MOMENTS = "propagate"  # E Y and Cov Y
    CROSS = "cross"  # those two, and Cov(V, Y)
    BUDGET = "budget"  # the sensitivity J, the contribution and the nonlinear part


def result_shapes(wanted: Wanted, m: int, q: int) -> list[tuple[int, ...]]:
    """Return the shapes of a network's results at one point, for m inputs and q outputs.

    This is no method of `Wanted`, because PyTorch 2.11 cannot compile the method of an enum.
    """
    if wanted is Wanted.BUDGET:
        return [(m, q), (m, q), (q,)]
    return [(q,), (q, q), (m, q)] if wanted is Wanted.CROSS else [(q,), (q, q)]


def widths(layers: Sequence[Affine]) -> tuple[int, ...]:
    """The number of inputs, then that of each layer's outputs. A vector of weights gives one."""
    return layers[0][0].shape[0], *[a.shape[1] if a.ndim == 2 else 1 for a, _ in layers]


def tiling(ops: Ops, p: int) -> tuple[int, int]:
    """How many tiles cover p units, and the side that pads them least."""
    count = max(1, -(-p // ops.tile))
    return count, -(-p // count)


def _upper_tiles(count: int) -> list[tuple[int, int]]:
    return [(row, column) for column in range(count) for row in range(column + 1)]


def part(x: Array, axis: int, start: int, stop: int) -> Array:
    """These entries along a leading axis. One entry stands for all, and stays."""
    size = x.shape[axis]
    return x if size == 1 else x[(*[slice(None)] * axis, slice(start, min(stop, size)), ...)]


def padded(ops: Ops, x: Array, size: int, axis: int = -1) -> Array:
    shape = list(x.shape)
    shape[axis] = size - shape[axis]
    if not shape[axis]:
        return x
    filling = ops.xp.zeros(tuple(shape), dtype=x.dtype, device=ops.device(x))
    return ops.xp.concat([x, filling], axis=axis)


def _root(ops: Ops, variance: Array) -> Array:
    return ops.xp.sqrt(ops.detach(variance))


def limited(ops: Ops, cov: Array, sd_i: Array, sd_j: Array, snap: float = 0.0) -> Array:
    """cov within sd_i sd_j. Within the relative distance `snap` of that, it is as far beyond."""
    xp, bound, value = ops.xp, sd_i * sd_j, ops.detach(cov)
    return ops.repair(
        cov,
        xp.where(
            xp.abs(value) > (1 - snap) * bound, ops.direction(value) * (1 + snap) * bound, value
        ),
    )


def units_of(ops: Ops, activation: Activation, mu: Array, variance: Array) -> tuple[Units, Array]:
    """The units and their variances, with NaN in all results of a unit that is not finite."""
    xp = ops.xp
    mu, variance = xp.broadcast_arrays(mu, variance)
    finite = xp.isfinite(mu) & xp.isfinite(variance)
    variance = xp.where(finite, variance, 0.0)
    variance = ops.repair(variance, ops.at_least(variance, 0.0))
    *results, parts = activation.units(ops, xp.where(finite, mu, 0.0), variance)
    factor = xp.where(finite, xp.ones_like(mu), xp.nan)
    mean, slope, residual = (factor * result for result in results)
    return Units(mean, slope, residual, parts), variance


def _triangle(ops: Ops, activation: Activation, parts: Arrays, cov: Array) -> Array:
    """`_tile` on the diagonal, from a list of its pairs: each unit with the next, and so on."""
    xp, side = ops.xp, cov.shape[-1]
    number, index = ops.arange(side * (side - 1) // 2, cov), ops.arange(side, cov)
    ends = number % side, (number + number // side + 1) % side
    i, j = xp.minimum(*ends), xp.maximum(*ends)
    # With the points last, a take copies whole rows, and neighbours tend to need the same method.
    cov = xp.take(xp.reshape(cov, (cov.shape[0], side * side)).mT, i * side + j, axis=-2)
    left, right = (tuple(xp.take(part.mT, at, axis=-2) for part in parts) for at in (i, j))
    values = activation.pairs(ops, left, right, xp.where(xp.isfinite(cov), cov, 0.0))
    i, j = index[:, None], index[None, :]
    places = xp.where(2 * (j - i) <= side, (j - i - 1) * side + i, (side + i - j - 1) * side + j)
    values = xp.concat([values, xp.zeros_like(values[:1, :])], axis=0)
    places = xp.reshape(xp.where(i < j, places, number.shape[0]), (-1,))
    return xp.reshape(xp.take(values, places, axis=0).mT, (values.shape[1], side, side))


def _tile(
    ops: Ops, activation: Activation, units: Units, cov: Array, row: Any, column: Any
) -> Array:
    """The residual covariance on one tile, with 0 on and below the diagonal of the matrix."""
    xp, side = ops.xp, cov.shape[-1]
    if activation.listed and 1 < side == units.mean.shape[-1] <= _LISTED_UNITS:
        return _triangle(ops, activation, units.parts, cov)
    left = tuple(ops.span(part, row, side, -1)[..., :, None] for part in units.parts)
    right = tuple(ops.span(part, column, side, -1)[..., None, :] for part in units.parts)
    if isinstance(row, int) and row < column:
        return activation.pairs(ops, left, right, xp.where(xp.isfinite(cov), cov, 0.0))
    index = ops.arange(side, cov)
    wanted = (index[:, None] + row * side < index[None, :] + column * side)[None, ...]
    cov = xp.where(wanted & xp.isfinite(cov), cov, 0.0)
    return xp.where(wanted, activation.pairs(ops, left, right, cov), 0.0)


def _mirrored(ops: Ops, upper: Array, diagonal: Array) -> Array:
    """The exactly symmetric matrices with these entries above and on the diagonal."""
    index = ops.arange(upper.shape[-1], upper)
    i, j = index[None, :, None], index[None, None, :]
    return ops.xp.where(i == j, diagonal[:, None, :], ops.mirrored(upper))


def tidied(ops: Ops, cov: Array, variance: Array) -> Array:
    """Exactly symmetric, with these variances and no correlation beyond 1."""
    sd = _root(ops, variance)
    return _mirrored(ops, limited(ops, cov, sd[:, :, None], sd[:, None, :]), variance)


def symmetrised(matrix: Array) -> Array:
    return 0.5 * matrix + 0.5 * matrix.mT


def moments(ops: Ops, activation: Activation, mu: Array, sigma: Array) -> Arrays:
    """gamma (n, p) and Gamma (n, p, p)."""
    xp, p = ops.xp, mu.shape[-1]
    count, side = tiling(ops, p)
    size = count * side
    sigma = padded(ops, padded(ops, sigma, size), size, -2)
    units, variance = units_of(ops, activation, padded(ops, mu, size), ops.diagonal(sigma))
    sd = _root(ops, variance)

    def piece(row: Any, column: Any) -> Array:
        return ops.span(ops.span(sigma, row, side, -2), column, side, -1)

    def tile(row: Any, column: Any) -> Array:
        sd_i, slope_i = (ops.span(x, row, side, -1)[:, :, None] for x in (sd, units.slope))
        sd_j, slope_j = (ops.span(x, column, side, -1)[:, None, :] for x in (sd, units.slope))
        cov = 0.5 * piece(row, column) + 0.5 * piece(column, row).mT
        return slope_i * limited(ops, cov, sd_i, sd_j) * slope_j + _tile(
            ops, activation, units, cov, row, column
        )

    tiles = ops.sweep(tile, _upper_tiles(count), total=False)
    index = ops.arange(count, sd)
    low, high = (
        xp.minimum(index[:, None], index[None, :]),
        xp.maximum(index[:, None], index[None, :]),
    )
    tiles = xp.take(tiles, xp.reshape(high * (high + 1) // 2 + low, (-1,)), axis=0)
    tiles = xp.permute_dims(xp.reshape(tiles, (count, count, *tiles.shape[1:])), (2, 0, 3, 1, 4))
    upper = xp.reshape(tiles, (sd.shape[0], size, size))[:, :p, :p]
    diagonal = units.slope * variance * units.slope + units.residual
    return units.mean[:, :p], _mirrored(ops, upper, diagonal[:, :p])


def _contraction(
    ops: Ops, activation: Activation, mu: Array, left: Array, right: Array, b: Array
) -> tuple[Units, Array, Array]:
    """The units, each sigma, and B^T (Gamma - D Sigma D) B, where Sigma = left^T right."""
    xp, p = ops.xp, mu.shape[-1]
    count, side = tiling(ops, p)
    mu, left, right, bt = (padded(ops, x, count * side) for x in (mu, left, right, b.mT[None, ...]))
    units, variance = units_of(ops, activation, mu, xp.sum(left * right, axis=-2))
    sd, snap = _root(ops, variance), 4 * float(xp.finfo(mu.dtype).eps)

    def tile(row: Any, column: Any) -> Array:
        sd_i, left_i, b_i = (ops.span(x, row, side, -1) for x in (sd, left, bt))
        sd_j, right_j, b_j = (ops.span(x, column, side, -1) for x in (sd, right, bt))
        cov = ops.matmul(left_i.mT, right_j)
        if activation.steep:  # the product above cannot tell |rho| this close from 1
            cov = limited(ops, cov, sd_i[:, :, None], sd_j[:, None, :], snap)
        return ops.matmul(ops.matmul(b_i, _tile(ops, activation, units, cov, row, column)), b_j.mT)

    upper = ops.sweep(tile, _upper_tiles(count), total=True)
    diagonal = ops.matmul(bt * units.residual[:, None, :], bt.mT)
    units = Units(units.mean[:, :p], units.slope[:, :p], units.residual[:, :p], ())
    return units, sd[:, :p], diagonal + (upper + upper.mT)


def unit_moments(ops: Ops, activation: Activation, mu: Array, variance: Array) -> Arrays:
    """Return the means and the variances of n independent units. A negative variance gives NaN."""
    variance = variance * ops.xp.where(variance < 0, ops.xp.nan, ops.xp.ones_like(variance))
    units, variance = units_of(ops, activation, mu[None, :], variance[None, :])
    return units.mean[0, :], (units.slope * variance * units.slope + units.residual)[0, :]


def _factors(ops: Ops, inputs: Gaussian, x: Array) -> tuple[Array, Array]:
    """Return the two matrices for which left^T right is x^T Lambda x."""
    x = x if inputs.scale is None else inputs.scale[:, :, None] * x
    return x, x if inputs.matrix is None else ops.matmul(symmetrised(inputs.matrix), x)


def _covariance_with_inputs(ops: Ops, inputs: Gaussian, jacobian: Array) -> Array:
    """Return Cov(V, Y), which is Lambda J by Stein's lemma."""
    _, right = _factors(ops, inputs, jacobian)
    return right if inputs.scale is None else inputs.scale[:, :, None] * right


def cross_covariance(ops: Ops, layer: HiddenLayer, inputs: Gaussian) -> Array:
    """Return Cov(V, Y) alone, (n, m, q). It needs no pairs of units."""
    xp, (activation, (a, c), (b, _)) = ops.xp, layer
    left, right = _factors(ops, inputs, a[None, ...])
    mu = entering(ops, inputs.mean, a, c, inputs.remainder)
    mu, variance = xp.broadcast_arrays(mu, xp.sum(left * right, axis=-2))
    slope = activation.slope(ops, mu, ops.repair(variance, ops.at_least(variance, 0.0)))
    slope = slope + 0.0 * ops.detach(mu + variance)  # so that what is not finite gives NaN
    jacobian = ops.matmul(a[None, ...], slope[:, :, None] * b[None, ...])
    return _covariance_with_inputs(ops, inputs, jacobian)


def network(ops: Ops, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, judged: bool) -> Arrays:
    """Return the results that are wanted. With `judged`, whether each point is sound follows."""
    xp, (activation, (a, c), (b, d)), (mean, _, matrix, remainder, _) = ops.xp, layer, inputs

    def nonnegative(x: Array) -> Array:
        return ops.repair(x, ops.at_least(x, 0.0))

    mu = entering(ops, mean, a, c, remainder)
    units, sd, rest = _contraction(ops, activation, mu, *_factors(ops, inputs, a[None, ...]), b)
    jacobian = ops.matmul(a[None, ...], units.slope[:, :, None] * b[None, ...])
    left, right = _factors(ops, inputs, jacobian)
    nonlinear = nonnegative(ops.diagonal(rest))
    variance = nonnegative(xp.sum(left * right, axis=-2)) + nonlinear
    if wanted is Wanted.BUDGET:
        results: Arrays = jacobian, left * right, nonlinear
    else:
        cov = tidied(ops, ops.matmul(left.mT, right) + rest, variance)
        results = ops.matmul(units.mean, b) + d[None, :], cov
    if wanted is Wanted.CROSS:
        results += (_covariance_with_inputs(ops, inputs, jacobian),)
    if not judged:
        return results
    apart = 0.0 if matrix is None else xp.sum(left * ops.diagonal(matrix)[..., None] * left, axis=1)
    doubts = rounding.doubts(ops, activation, mu, sd, units)
    return *results, rounding.sound(ops, doubts, b, apart, variance)
