"""One hidden layer on a block of points, tile by tile over the upper triangle of its pairs.

The symbols are the paper's: V ~ N(lambda, Lambda), W = V A + c ~ N(mu, Sigma), X = f(W) with
moments gamma and Gamma, and Y = X B + d. The first axis of a block runs over the points, and has
length 1 where they share a value.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..activations.base import Activation, LayerMoments
from ..ops import Affine, Array, Arrays, Ops, Results
from . import rounding
from .offsets import entering

# Up to this many units a list of the pairs is faster than a tile, half of which is wasted.
_LISTED_UNITS = 32


class Gaussian(NamedTuple):
    """The input V, with Lambda = diag(scale) matrix diag(scale). None stands for the identity.

    Lambda is never formed, because the square of a scale may underflow.
    """

    mean: Array  # (n, m)
    scale: Array | None  # (n, m)
    matrix: Array | None  # (n, m, m)
    # The digits that rounding to float32 took from the first layer's weights: see offsets.py.
    low_part: Array | None = None
    # Those of the last layer's weights. They serve a point that is computed again in float64.
    last_low_part: Array | None = None

    @property
    def per_point(self) -> Arrays:
        """The three arrays whose first axis runs over the points."""
        return self.mean, self.scale, self.matrix


class HiddenLayer(NamedTuple):
    activation: Activation
    first: Affine  # A and c
    last: Affine  # B and d


class Wanted(enum.Enum):
    """Which results to give of a network. A program saved by torch.export holds these values."""

    MOMENTS = "propagate"  # E Y and Cov Y
    CROSS = "cross"  # those two, and Cov(V, Y)
    BUDGET = "budget"  # the sensitivity J, the contribution and the nonlinear part


def result_shapes(wanted: Wanted, m: int, q: int) -> dict[str, tuple[int, ...]]:
    """Return the shapes of a network's results at one point, for m inputs and q outputs.

    This is no method of `Wanted`, because PyTorch 2.11 cannot compile the method of an enum.
    """
    if wanted is Wanted.BUDGET:
        return {"sensitivity": (m, q), "contribution": (m, q), "nonlinear": (q,)}
    if wanted is Wanted.CROSS:
        return {"mean": (q,), "cov": (q, q), "cross_cov": (m, q)}
    return {"mean": (q,), "cov": (q, q)}


def widths(layers: Sequence[Affine]) -> tuple[int, ...]:
    """Return the number of inputs, and then that of each layer's outputs.

    A vector has one output.
    """
    sizes = [layers[0][0].shape[0]]
    for weights, _ in layers:
        sizes.append(weights.shape[1] if weights.ndim == 2 else 1)
    return tuple(sizes)


class Tiling(NamedTuple):
    tiles: int  # the number of tiles along one side of the matrix
    side: int  # the number of units along one side of a tile


def tiling(ops: Ops, p: int) -> Tiling:
    """Cover p units by tiles, with as little padding as possible."""
    count = max(1, -(-p // ops.tile))
    return Tiling(count, -(-p // count))


def _upper_tiles(count: int) -> list[tuple[int, int]]:
    return [(row, column) for column in range(count) for row in range(column + 1)]


def part(x: Array, axis: int, start: int, stop: int) -> Array:
    """Return a range of entries along a leading axis. An axis of length 1 is shared, and stays."""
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
    """Clip cov to plus or minus sd_i sd_j.

    A value within the relative distance `snap` of that bound is moved as far beyond it.
    """
    xp = ops.xp
    bound = sd_i * sd_j
    value = ops.detach(cov)
    return ops.repair(
        cov,
        xp.where(
            xp.abs(value) > (1 - snap) * bound, ops.direction(value) * (1 + snap) * bound, value
        ),
    )


class DescribedUnits(NamedTuple):
    units: LayerMoments
    variance: Array  # the variance of W, with 0 in place of a value that is negative or not finite


def units_of(ops: Ops, activation: Activation, mu: Array, variance: Array) -> DescribedUnits:
    """Return the moments of single units. A unit whose input is not finite gets NaN in all."""
    xp = ops.xp
    mu, variance = xp.broadcast_arrays(mu, variance)
    finite = xp.isfinite(mu) & xp.isfinite(variance)
    variance = xp.where(finite, variance, 0.0)
    variance = ops.repair(variance, ops.at_least(variance, 0.0))
    *results, parts = activation.units(ops, xp.where(finite, mu, 0.0), variance)
    factor = xp.where(finite, xp.ones_like(mu), xp.nan)
    mean, slope, residual = (factor * result for result in results)
    return DescribedUnits(LayerMoments(mean, slope, residual, parts), variance)


def _triangle(ops: Ops, activation: Activation, parts: Arrays, cov: Array) -> Array:
    """Compute a tile on the diagonal from a list of its pairs, so that none is computed twice.

    The list pairs each unit with the next one, then with the one after that, and so on, cyclically.
    """
    xp = ops.xp
    side = cov.shape[-1]
    number = ops.arange(side * (side - 1) // 2, cov)
    index = ops.arange(side, cov)
    ends = number % side, (number + number // side + 1) % side
    i = xp.minimum(*ends)
    j = xp.maximum(*ends)
    # We put the axis of points last. A `take` then copies whole rows, and neighbouring entries tend
    # to need the same method.
    cov = xp.take(xp.reshape(cov, (cov.shape[0], side * side)).mT, i * side + j, axis=-2)
    left, right = (tuple(xp.take(part.mT, at, axis=-2) for part in parts) for at in (i, j))
    values = activation.pairs(ops, left, right, xp.where(xp.isfinite(cov), cov, 0.0))
    i = index[:, None]
    j = index[None, :]
    places = xp.where(2 * (j - i) <= side, (j - i - 1) * side + i, (side + i - j - 1) * side + j)
    values = xp.concat([values, xp.zeros_like(values[:1, :])], axis=0)
    places = xp.reshape(xp.where(i < j, places, number.shape[0]), (-1,))
    return xp.reshape(xp.take(values, places, axis=0).mT, (values.shape[1], side, side))


def _tile(
    ops: Ops, activation: Activation, units: LayerMoments, cov: Array, row: Any, column: Any
) -> Array:
    """Return the residual covariance on one tile, with 0 on and below the matrix's diagonal."""
    xp = ops.xp
    side = cov.shape[-1]
    if activation.has_cheap_pairs and 1 < side == units.mean.shape[-1] <= _LISTED_UNITS:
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
    """Return exactly symmetric matrices with these entries above and on the diagonal."""
    index = ops.arange(upper.shape[-1], upper)
    i = index[None, :, None]
    j = index[None, None, :]
    return ops.xp.where(i == j, diagonal[:, None, :], ops.mirrored(upper))


def symmetric_with_variance(ops: Ops, cov: Array, variance: Array) -> Array:
    """Make cov exactly symmetric, with these variances and with no correlation beyond 1."""
    sd = _root(ops, variance)
    return _mirrored(ops, limited(ops, cov, sd[:, :, None], sd[:, None, :]), variance)


def symmetrised(matrix: Array) -> Array:
    return 0.5 * matrix + 0.5 * matrix.mT


def moments(ops: Ops, activation: Activation, mu: Array, sigma: Array) -> Results:
    """Return the "mean" gamma, (n, p), and the "cov" Gamma, (n, p, p).

    These are Theorems 1 to 3 of Thompson and McCrory (2026), for any activation.
    """
    xp = ops.xp
    p = mu.shape[-1]
    count, side = tiling(ops, p)
    size = count * side
    sigma = padded(ops, padded(ops, sigma, size), size, -2)
    units, variance = units_of(ops, activation, padded(ops, mu, size), ops.diagonal(sigma))
    sd = _root(ops, variance)

    def of_sigma(row: Any, column: Any) -> Array:
        return ops.span(ops.span(sigma, row, side, -2), column, side, -1)

    def tile(row: Any, column: Any) -> Array:
        sd_i, slope_i = (ops.span(x, row, side, -1)[:, :, None] for x in (sd, units.slope))
        sd_j, slope_j = (ops.span(x, column, side, -1)[:, None, :] for x in (sd, units.slope))
        cov = 0.5 * of_sigma(row, column) + 0.5 * of_sigma(column, row).mT
        return slope_i * limited(ops, cov, sd_i, sd_j) * slope_j + _tile(
            ops, activation, units, cov, row, column
        )

    tiles = ops.sweep(tile, _upper_tiles(count), total=False)
    index = ops.arange(count, sd)
    low = xp.minimum(index[:, None], index[None, :])
    high = xp.maximum(index[:, None], index[None, :])
    tiles = xp.take(tiles, xp.reshape(high * (high + 1) // 2 + low, (-1,)), axis=0)
    tiles = xp.permute_dims(xp.reshape(tiles, (count, count, *tiles.shape[1:])), (2, 0, 3, 1, 4))
    upper = xp.reshape(tiles, (sd.shape[0], size, size))[:, :p, :p]
    diagonal = units.slope * variance * units.slope + units.residual
    return {"mean": units.mean[:, :p], "cov": _mirrored(ops, upper, diagonal[:, :p])}


class _Contracted(NamedTuple):
    units: LayerMoments
    sd: Array  # the standard deviation of each unit's input
    residual: Array  # B^T (Gamma - D Sigma D) B


def _contraction(
    ops: Ops, activation: Activation, mu: Array, left: Array, right: Array, b: Array
) -> _Contracted:
    """Sum the residual covariance of the outputs, for Sigma = left^T right.

    Gamma is never formed.
    """
    xp = ops.xp
    p = mu.shape[-1]
    count, side = tiling(ops, p)
    mu, left, right, bt = (padded(ops, x, count * side) for x in (mu, left, right, b.mT[None, ...]))
    units, variance = units_of(ops, activation, mu, xp.sum(left * right, axis=-2))
    sd = _root(ops, variance)
    snap = 4 * float(xp.finfo(mu.dtype).eps)

    def tile(row: Any, column: Any) -> Array:
        sd_i, left_i, b_i = (ops.span(x, row, side, -1) for x in (sd, left, bt))
        sd_j, right_j, b_j = (ops.span(x, column, side, -1) for x in (sd, right, bt))
        cov = ops.matmul(left_i.mT, right_j)
        # For a step, rounding in the product above would matter where |rho| is nearly 1.
        if activation.steep:
            cov = limited(ops, cov, sd_i[:, :, None], sd_j[:, None, :], snap)
        return ops.matmul(ops.matmul(b_i, _tile(ops, activation, units, cov, row, column)), b_j.mT)

    upper = ops.sweep(tile, _upper_tiles(count), total=True)
    diagonal = ops.matmul(bt * units.residual[:, None, :], bt.mT)
    units = LayerMoments(units.mean[:, :p], units.slope[:, :p], units.residual[:, :p], ())
    return _Contracted(units, sd[:, :p], diagonal + (upper + upper.mT))


def unit_moments(ops: Ops, activation: Activation, mu: Array, variance: Array) -> Results:
    """Return the means and the variances of n independent units. A negative variance gives NaN."""
    variance = variance * ops.xp.where(variance < 0, ops.xp.nan, ops.xp.ones_like(variance))
    units, variance = units_of(ops, activation, mu[None, :], variance[None, :])
    var = units.slope * variance * units.slope + units.residual
    return {"mean": units.mean[0, :], "var": var[0, :]}


class _Factors(NamedTuple):
    left: Array
    right: Array


def _factors(ops: Ops, inputs: Gaussian, x: Array) -> _Factors:
    """Return the two matrices for which left^T right is x^T Lambda x."""
    x = x if inputs.scale is None else inputs.scale[:, :, None] * x
    return _Factors(x, x if inputs.matrix is None else ops.matmul(symmetrised(inputs.matrix), x))


def _covariance_with_inputs(ops: Ops, inputs: Gaussian, jacobian: Array) -> Array:
    """Return Cov(V, Y), which is Lambda J by the lemma of Stein (1981)."""
    right = _factors(ops, inputs, jacobian).right
    return right if inputs.scale is None else inputs.scale[:, :, None] * right


def cross_covariance(ops: Ops, layer: HiddenLayer, inputs: Gaussian) -> Array:
    """Return Cov(V, Y) alone, (n, m, q). It needs no pairs of units."""
    xp = ops.xp
    activation, (a, c), (b, _) = layer
    left, right = _factors(ops, inputs, a[None, ...])
    mu = entering(ops, inputs.mean, a, c, inputs.low_part)
    mu, variance = xp.broadcast_arrays(mu, xp.sum(left * right, axis=-2))
    slope = activation.slope(ops, mu, ops.repair(variance, ops.at_least(variance, 0.0)))
    # The added term makes the slope NaN where mu or the variance is not finite.
    slope = slope + 0.0 * ops.detach(mu + variance)
    jacobian = ops.matmul(a[None, ...], slope[:, :, None] * b[None, ...])
    return _covariance_with_inputs(ops, inputs, jacobian)


def network(
    ops: Ops, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, flags_precision: bool
) -> Results:
    """Return the moments of the output, or their budget, as `wanted` says.

    With `flags_precision`, "is_precise" is one more of the results.
    """
    xp = ops.xp
    activation, (a, c), (b, d) = layer
    matrix = inputs.matrix

    def nonnegative(x: Array) -> Array:
        return ops.repair(x, ops.at_least(x, 0.0))

    mu = entering(ops, inputs.mean, a, c, inputs.low_part)
    units, sd, rest = _contraction(ops, activation, mu, *_factors(ops, inputs, a[None, ...]), b)
    jacobian = ops.matmul(a[None, ...], units.slope[:, :, None] * b[None, ...])
    left, right = _factors(ops, inputs, jacobian)
    nonlinear = nonnegative(ops.diagonal(rest))
    variance = nonnegative(xp.sum(left * right, axis=-2)) + nonlinear
    if wanted is Wanted.BUDGET:
        results = {"sensitivity": jacobian, "contribution": left * right, "nonlinear": nonlinear}
    else:
        cov = symmetric_with_variance(ops, ops.matmul(left.mT, right) + rest, variance)
        results = {"mean": ops.matmul(units.mean, b) + d[None, :], "cov": cov}
    if wanted is Wanted.CROSS:
        results["cross_cov"] = _covariance_with_inputs(ops, inputs, jacobian)
    if not flags_precision:
        return results
    uncorrelated = (
        0.0 if matrix is None else xp.sum(left * ops.diagonal(matrix)[..., None] * left, axis=1)
    )
    error_scales = rounding.error_scales(ops, activation, mu, sd, units)
    return results | {
        "is_precise": rounding.is_precise(ops, error_scales, b, uncorrelated, variance)
    }
