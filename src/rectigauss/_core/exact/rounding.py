"""Tests whether float32 gives the std of each output to 1e-3. Such a point is called precise.

A variance is a sum over pairs of units. Where the terms are far larger than their sum, as with
large weights that cancel, their errors decide it. Each unit has an error scale e, such that the
error of a pair is about e_i e_j. It covers:

- Near a kink, the error that the contract allows, and that of rounding a mean beside a knot
  that is not 0.
- Far from every kink, or for a smooth unit, the residual that the pair may have lost.
- A little more for the linear part, which cancels before it is squared.

With t = |beta| e, the error is (sum t)^2 if all have one sign, and sum t^2 if they are independent.
The test takes the geometric mean of the two. kernels/rounding.h has the same formulas.
"""

from ..activations.base import Activation, LayerMoments
from ..activations.piecewise import PiecewiseLinear
from ..activations.smooth import Smooth
from ..ops import Array, Ops

_PAIR_ERROR = 2e-7
_KNOT_ERROR = 6e-8
_LINE_ERROR = 3e-5
_NOTHING = 1e-12
# For a smooth unit with a small sigma, the series omits at most this much of the residual std.
_OMITTED = 1e-6
_ALLOWED_ERROR = 2e-3  # Rounding may change a variance by up to this fraction.


def error_scales(
    ops: Ops, activation: Activation, mu: Array, sd: Array, units: LayerMoments
) -> Array:
    """Return the error scale of each unit. It has no derivative."""
    xp = ops.xp
    mu, square, slope = map(ops.detach, (mu, units.residual, units.slope))
    if isinstance(activation, Smooth):
        scale = ops.at_most(sd, 1.0) if activation.steep else sd
        square = square + ops.at_most(0.5 * sd * sd, _OMITTED) ** 2
        return xp.sqrt(ops.at_most(square, _PAIR_ERROR * sd * scale)) + _LINE_ERROR * scale
    if not isinstance(activation, PiecewiseLinear):
        square = ops.at_most(square, _PAIR_ERROR)  # The scale of a step is 1.
    elif not activation.linear:
        for knot in activation.knots:
            near = xp.abs(mu - knot) <= ops.tables(mu).far * sd
            square = xp.where(near, sd * (_PAIR_ERROR * sd + _KNOT_ERROR * abs(knot)), square)
    error_scale = xp.sqrt(square) + _LINE_ERROR * xp.abs(slope) * sd
    return xp.where(error_scale > _NOTHING * sd, error_scale, 0.0)


def is_precise(
    ops: Ops, error_scale: Array, b: Array, inputs: Array | float, variance: Array
) -> Array:
    """Flag the precise points.

    `inputs` is the linear part that each variance would have if the inputs were not correlated.
    """
    xp = ops.xp
    weighted = error_scale[:, :, None] * xp.abs(ops.detach(b))[None, ...]
    error = xp.sum(weighted, axis=1) * xp.sqrt(xp.sum(weighted * weighted, axis=1))
    return ~xp.any(error + _PAIR_ERROR * inputs > _ALLOWED_ERROR * variance, axis=-1)
