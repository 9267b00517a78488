"""A deep network flattened at a point, to the one hidden layer of one_layer.py.

One pass forward finds what each unit of each layer receives, to first order in z. One pass back
finds beta, the slope of the outputs by that unit's result. The flat network equals the deep one
wherever the kinks that are crossed lie in one layer, and to second order where there are none.

It is only ever a control variate, so it need not be close: terms may be left out, and the Hermite
coefficients of a smooth unit come from four values. Only its own moments must be exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._core.activations.base import Function
from ..._core.activations.piecewise import PiecewiseLinear
from ..._core.ops import Affine, Array, Arrays, Ops
from ..._core.roots import ordered_eigenvectors
from ..models.bounds import REACH
from .one_layer import OneLayer, RidgeTerms

_MAX_KINKS = 128
MAX_CURVES = 512
# These are the Gauss-Hermite nodes, and the rows that take a unit's values there to c_0, ..., c_3.
_NODES = [sign * math.sqrt(3 + side * math.sqrt(6)) for side in (-1, 1) for sign in (-1, 1)]
_HERMITE = [
    [1.5 / (z**3 - 3 * z) ** 2 * x for x in (1, z, (z * z - 1) / 2, z * (z * z - 3) / 6)]
    for z in _NODES
]


class _LinearisedLayer(NamedTuple):
    """One layer's units, with arrays (n, p, 1). The `beta` of a term still lacks the pass back.

    `shift` is how far the curvature of a unit, and of those before it, moves its result's mean.
    """

    std: Array
    slope: Array
    shift: Array
    kinks: list[RidgeTerms]
    curves: list[RidgeTerms]


def _kinked(
    ops: Ops, f: PiecewiseLinear, centre: Array, shift: Array, loading: Array
) -> _LinearisedLayer:
    """Linearise a layer of piecewise linear units, and keep each kink within reach as a term."""
    xp = ops.xp
    mean = centre + shift
    std = ops.norm(loading)
    slope = xp.full_like(mean, f.slopes[0])
    kinks = []
    for hinge in f.hinges:
        above = mean > hinge.knot
        slope = xp.where(above, hinge.right, slope)
        near = xp.abs(mean - hinge.knot) < REACH * std
        h = xp.where(near, -xp.abs(mean - hinge.knot) / ops.nonzero(std), 0.0)
        jump = xp.where(near, (hinge.right - hinge.left) * std, 0.0)
        direction = ops.sign(above, mean) * loading / ops.nonzero(std)
        kinks.append(RidgeTerms(direction, jump.mT, h, xp.exp(-0.25 * h * h)))
    return _LinearisedLayer(std, slope, slope * shift, kinks, [])


def _curved(ops: Ops, f: Function, centre: Array, shift: Array, loading: Array) -> _LinearisedLayer:
    """Linearise a layer of smooth units, and keep each unit's next two Hermite terms."""
    xp = ops.xp
    std = ops.norm(loading)
    nodes, rule = (
        xp.asarray(x, dtype=std.dtype, device=ops.device(std)) for x in ([[_NODES]], _HERMITE)
    )
    width = xp.where(std > 0, std, ops.tables(std).tiny)
    c = ops.matmul(f.change(ops, centre + shift, width * nodes), rule)
    # A step whose input is certain and lies on its jump would have no finite slope, so we bound
    # that.
    slope = xp.where(std > 0, c[..., 1:2], ops.clip(c[..., 1:2], -2.0 * width, 2.0 * width)) / width
    c = xp.where(std > 0, c, 0.0)
    size = xp.abs(c[..., 2:3]) + 2.0 * xp.abs(c[..., 3:])
    curves = RidgeTerms(loading / width, xp.ones_like(std).mT, c[..., 2:], size)
    return _LinearisedLayer(std, slope, f.change(ops, centre, shift) + c[..., :1], [], [curves])


def _importance(ops: Ops, terms: RidgeTerms, output_scale: Array) -> Array:
    """Return the largest share that each term has in the scale of any output, (n, terms, 1)."""
    return (
        terms.size
        * ops.xp.max(ops.xp.abs(terms.beta) / ops.nonzero(output_scale), axis=1)[..., None]
    )


def _most_important(
    ops: Ops, parts: Sequence[RidgeTerms], output_scale: Array, limit: int
) -> RidgeTerms:
    """Join the terms, and keep up to `limit` of them for each point."""
    xp = ops.xp
    axes = RidgeTerms(directions=1, beta=2, shape=1, size=1)
    terms = RidgeTerms(*(xp.concat(x, axis=axis) for *x, axis in zip(*parts, axes, strict=True)))
    importance = _importance(ops, terms, output_scale)[..., 0]
    if not ops.traced(output_scale):
        limit = min(limit, int(xp.max(xp.count_nonzero(importance > 0, axis=1))))
    if limit >= importance.shape[1]:
        return terms
    order = xp.argsort(-importance, axis=1, stable=True)[:, :limit, None]
    picked = (
        ops.pick(x, order if n == 1 else order.mT, n) for x, n in zip(terms, axes, strict=True)
    )
    return RidgeTerms(*picked)


class Flattened(NamedTuple):
    """The control variate of a network.

    `absolute_spread`, (n, q, 1), is the sum of the sizes of what the units add to an output, before
    any of it cancels. It sets the scale of the rounding errors.
    """

    control: OneLayer
    absolute_spread: Array


def flatten(
    ops: Ops,
    functions: Sequence[Function],
    layers: Sequence[Affine],
    centres: Arrays,
    loading: Array,
) -> Flattened:
    """Flatten a network. `centres` and `loading` are as in models/network.py."""
    xp = ops.xp
    shift = xp.zeros_like(loading[..., :1])
    passed = []
    for f, centre, (weights, _) in zip(functions, centres, layers[1:], strict=True):
        if isinstance(f, PiecewiseLinear):
            units = _kinked(ops, f, centre, shift, loading)
        else:
            units = _curved(ops, f, centre, shift, loading)
        loading = ops.matmul(weights.mT, units.slope * loading)
        shift = ops.matmul(weights.mT, units.shift)
        passed.append((units, weights))

    kinks = [RidgeTerms(loading[:, :0, :], loading[:, :, :0], shift[:, :0, :], shift[:, :0, :])]
    curves = [kinks[0]._replace(shape=xp.concat([kinks[0].shape] * 2, axis=-1))]
    beta = ops.eye(loading.shape[1], loading)[None, ...]
    output_scale = ops.norm(loading)
    for units, weights in reversed(passed):
        beta = ops.matmul(beta, weights.mT)
        added = xp.abs(units.slope) * units.std
        for terms in units.kinks + units.curves:
            (kinks if units.kinks else curves).append(terms._replace(beta=beta * terms.beta))
            added = added + xp.abs(terms.beta.mT) * terms.size
        output_scale = output_scale + ops.matmul(xp.abs(beta), added)
        beta = beta * units.slope.mT
    kept = (
        _most_important(ops, kinks, output_scale, _MAX_KINKS),
        _most_important(ops, curves, output_scale, MAX_CURVES),
    )
    return Flattened(OneLayer(loading, *kept), output_scale)


def principal_axes(ops: Ops, g: OneLayer, output_scale: Array) -> Array:
    """Return a rotation of z that puts first the directions along which g bends most."""
    terms = g.kinks, g.curves
    bends = sum(
        ops.matmul(x.directions.mT, _importance(ops, x, output_scale) * x.directions) for x in terms
    )
    bends = bends / ops.nonzero(ops.xp.sum(ops.diagonal(bends), axis=-1))[:, None, None]
    line = g.jacobian / ops.nonzero(ops.norm(g.jacobian))
    return ordered_eigenvectors(ops, bends + 0.1 / line.shape[1] * ops.matmul(line.mT, line))[1]
