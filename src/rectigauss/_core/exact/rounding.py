"""Whether float32 can give an output's standard deviation to 1e-3. Such a point is *sound*.

A variance is a sum over pairs of units. Where the terms are far larger than their sum, as with
large weights that cancel, their errors decide it. Each unit has a *doubt* e, such that the error of
a pair is about e_i e_j:

- Near a kink, that of the contract, and that of rounding a mean beside a knot that is not 0.
- Far from every kink, or for a smooth unit, no more than the residual that the pair may have lost.
- A little more for the linear part, which cancels before it is squared.

With t = |beta| e, the error is (sum t)^2 if all have one sign, and sum t^2 if they are independent.
The test takes the geometric mean of the two. kernels/rounding.h has the same formulas.
"""

from ..activations.base import Activation, Units
from ..activations.piecewise import PiecewiseLinear
from ..activations.smooth import Smooth
from ..ops import Array, Ops

_PAIR_ERROR, _KNOT_ERROR, _LINE_ERROR, _NOTHING = 2e-7, 6e-8, 3e-5, 1e-12
_LOST = 1e-6  # the most that the series of a narrow unit leaves out of its own residual's root
_ALLOWED_ERROR = 2e-3  # of a variance


def doubts(ops: Ops, activation: Activation, mu: Array, sd: Array, units: Units) -> Array:
    """That of each unit, with no derivative."""
    xp, (mu, square, slope) = ops.xp, map(ops.detach, (mu, units.residual, units.slope))
    if isinstance(activation, Smooth):
        scale = ops.at_most(sd, 1.0) if activation.steep else sd
        square = square + ops.at_most(0.5 * sd * sd, _LOST) ** 2
        return xp.sqrt(ops.at_most(square, _PAIR_ERROR * sd * scale)) + _LINE_ERROR * scale
    if not isinstance(activation, PiecewiseLinear):
        square = ops.at_most(square, _PAIR_ERROR)  # of a step, whose scale is 1
    elif not activation.linear:
        for knot in activation.knots:
            near = xp.abs(mu - knot) <= ops.tables(mu).far * sd
            square = xp.where(near, sd * (_PAIR_ERROR * sd + _KNOT_ERROR * abs(knot)), square)
    doubt = xp.sqrt(square) + _LINE_ERROR * xp.abs(slope) * sd
    return xp.where(doubt > _NOTHING * sd, doubt, 0.0)


def sound(ops: Ops, doubt: Array, b: Array, inputs: Array | float, variance: Array) -> Array:
    """Of each point. `inputs` is the linear part of each variance, were they not correlated."""
    xp = ops.xp
    weighted = doubt[:, :, None] * xp.abs(ops.detach(b))[None, ...]
    error = xp.sum(weighted, axis=1) * xp.sqrt(xp.sum(weighted * weighted, axis=1))
    return ~xp.any(error + _PAIR_ERROR * inputs > _ALLOWED_ERROR * variance, axis=-1)
