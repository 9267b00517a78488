"""A deep network flattened at a point, to the one hidden layer of flat_control.py.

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
from ..._core.exact.layer import Affine
from ..._core.ops import Array, Arrays, Ops
from ..._core.roots import ordered_eigenvectors
from .one_layer import Control, Terms

_FAR = 6.0  # |h| beyond which a kink is left out
_MOST_KINKS, MOST_CURVES = 128, 512
# The Gauss-Hermite rule, and the rows that take its four values to c_0, ..., c_3.
_NODES = [sign * math.sqrt(3 + side * math.sqrt(6)) for side in (-1, 1) for sign in (-1, 1)]
_HERMITE = [
    [1.5 / (z**3 - 3 * z) ** 2 * x for x in (1, z, (z * z - 1) / 2, z * (z * z - 3) / 6)]
    for z in _NODES
]


class _Layer(NamedTuple):
    """Values of single units, each (n, p, 1). `beta` of a term still lacks the pass back."""

    sd: Array
    slope: Array
    shift: Array  # of the result's mean, by the curvature of this unit and of those before it
    kinks: list[Terms]
    curves: list[Terms]


def norm(ops: Ops, x: Array) -> Array:
    """Along the last axis, which stays. No square leaves the range of the dtype."""
    size = ops.nonzero(ops.xp.max(ops.xp.abs(x), axis=-1, keepdims=True))
    return size * ops.xp.sqrt(ops.xp.sum((x / size) ** 2, axis=-1, keepdims=True))


def _kinked(ops: Ops, f: PiecewiseLinear, centre: Array, shift: Array, a: Array) -> _Layer:
    xp, u, sd = ops.xp, centre + shift, norm(ops, a)
    slope, kinks = xp.full_like(u, f.slopes[0]), []
    for hinge in f.hinges:
        above, distance = u > hinge.knot, xp.abs(u - hinge.knot)
        slope, near = xp.where(above, hinge.right, slope), distance < _FAR * sd
        h = xp.where(near, -distance / ops.nonzero(sd), 0.0)
        jump = xp.where(near, (hinge.right - hinge.left) * sd, 0.0)
        direction = ops.sign(above, u) * a / ops.nonzero(sd)
        kinks.append(Terms(direction, jump.mT, h, xp.exp(-0.25 * h * h)))
    return _Layer(sd, slope, slope * shift, kinks, [])


def _curved(ops: Ops, f: Function, centre: Array, shift: Array, a: Array) -> _Layer:
    xp, sd = ops.xp, norm(ops, a)
    nodes, rule = (
        xp.asarray(x, dtype=a.dtype, device=ops.device(a)) for x in ([[_NODES]], _HERMITE)
    )
    width = xp.where(sd > 0, sd, ops.tables(a).tiny)
    c = ops.matmul(f.change(ops, centre + shift, width * nodes), rule)
    # On its jump, a step that receives nothing would have no finite slope.
    slope = xp.where(sd > 0, c[..., 1:2], ops.clip(c[..., 1:2], -2.0 * width, 2.0 * width)) / width
    c = xp.where(sd > 0, c, 0.0)
    size = xp.abs(c[..., 2:3]) + 2.0 * xp.abs(c[..., 3:])
    curves = Terms(a / width, xp.ones_like(sd).mT, c[..., 2:], size)
    return _Layer(sd, slope, f.change(ops, centre, shift) + c[..., :1], [], [curves])


def _importance(ops: Ops, terms: Terms, gross: Array) -> Array:
    """(n, terms, 1): the largest share that each term has in any output."""
    return terms.size * ops.xp.max(ops.xp.abs(terms.beta) / ops.nonzero(gross), axis=1)[..., None]


def _leading(ops: Ops, parts: Sequence[Terms], gross: Array, most: int) -> Terms:
    """The most important terms of each point."""
    xp, axes = ops.xp, Terms(1, 2, 1, 1)
    terms = Terms(*(xp.concat(x, axis=axis) for *x, axis in zip(*parts, axes, strict=True)))
    importance = _importance(ops, terms, gross)[..., 0]
    count = most if ops.traced(gross) else int(xp.max(xp.count_nonzero(importance > 0, axis=1)))
    if min(count, most) >= importance.shape[1]:
        return terms
    order = xp.argsort(-importance, axis=1, stable=True)[:, : min(count, most), None]
    return Terms(
        *(ops.pick(x, order if n == 1 else order.mT, n) for x, n in zip(terms, axes, strict=True))
    )


def flatten(
    ops: Ops, functions: Sequence[Function], layers: Sequence[Affine], centres: Arrays, a: Array
) -> tuple[Control, Array]:
    """The control, and (n, q, 1): all that the units add to each output before any of it cancels.

    `centres` holds what enters each activation at z = 0. `a` takes z to the first layer.
    """
    xp, passed, shift = ops.xp, [], ops.xp.zeros_like(a[..., :1])
    for f, centre, (weights, _) in zip(functions, centres, layers[1:], strict=True):
        if isinstance(f, PiecewiseLinear):
            layer = _kinked(ops, f, centre, shift, a)
        else:
            layer = _curved(ops, f, centre, shift, a)
        a, shift = (ops.matmul(weights.mT, x) for x in (layer.slope * a, layer.shift))
        passed.append((layer, weights))

    none = Terms(a[:, :0, :], a[:, :, :0], shift[:, :0, :], shift[:, :0, :])
    kinks, curves = [none], [none._replace(shape=xp.concat([none.shape] * 2, axis=-1))]
    beta, gross = ops.eye(a.shape[1], a)[None, ...], norm(ops, a)
    for layer, weights in reversed(passed):
        beta, own = ops.matmul(beta, weights.mT), xp.abs(layer.slope) * layer.sd
        for found, parts in ((kinks, layer.kinks), (curves, layer.curves)):
            for terms in parts:
                found.append(terms._replace(beta=beta * terms.beta))
                own = own + xp.abs(terms.beta.mT) * terms.size
        beta, gross = beta * layer.slope.mT, gross + ops.matmul(xp.abs(beta), own)
    leading = _leading(ops, kinks, gross, _MOST_KINKS), _leading(ops, curves, gross, MOST_CURVES)
    return Control(a, *leading), gross


def principal_axes(ops: Ops, g: Control, gross: Array) -> Array:
    """A rotation of z that puts first the directions along which g bends most."""
    xp, q = ops.xp, g.jacobian.shape[1]
    bends = sum(
        ops.matmul(x.directions.mT, _importance(ops, x, gross) * x.directions) for x in g[1:]
    )
    line = g.jacobian / ops.nonzero(norm(ops, g.jacobian))
    matrix = bends / ops.nonzero(xp.sum(ops.diagonal(bends), axis=-1))[:, None, None]
    return ordered_eigenvectors(ops, matrix + 0.1 / q * ops.matmul(line.mT, line))[1]
