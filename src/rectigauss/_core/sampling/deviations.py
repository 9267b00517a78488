"""A network's outputs at draws of z, as deviations from its forward pass, beside their control.

The draws travel through every layer as deviations, so a large mean costs no digits.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..activations.base import Function
from ..exact import offsets
from ..exact.layer import Affine, Gaussian, widths
from ..ops import Array, Arrays, Ops
from ..trees import mapped
from . import control, flatten, roots

_MOST_ROTATED = 256  # dimensions; beyond that the eigenvectors cost more than they save


class Network(NamedTuple):
    functions: tuple[Function, ...]
    layers: Sequence[Affine]


class Sampler(NamedTuple):
    """What a draw needs at each of n points."""

    spread: Array  # (n, p, k), which takes z to the first layer
    centres: Arrays  # (n, p, 1): what enters each activation at z = 0
    control: control.Products


class Known(NamedTuple):
    """What is known of each point before any draw."""

    finite: Array  # (n,). Any other point has been given harmless values
    forward: Array  # (n, q)
    linear: Array  # (n, q, k): the control's Jacobian, with rows of length 1
    control_cov: Array  # (n, q, q)
    rounding: Array  # (n, q): an output that varies by less is constant


def _finite(ops: Ops, arrays: Arrays) -> tuple[Arrays, Array]:
    """The arrays with 0 for all that is not finite, and which points had no such entry."""
    xp = ops.xp
    flags = [xp.all(xp.isfinite(x), axis=tuple(range(1, x.ndim))) for x in arrays if x is not None]
    cleaned = mapped(lambda x: xp.where(xp.isfinite(x), x, 0.0), arrays)
    return cleaned, xp.all(xp.stack(xp.broadcast_arrays(*flags)), axis=0)


def prepare(
    ops: Ops, network: Network, inputs: Gaussian, relu_moments: Callable[[Array, Array], Arrays]
) -> tuple[Sampler, Known]:
    xp, (functions, layers), (arrays, finite) = ops.xp, network, _finite(ops, inputs)
    inputs, n = Gaussian(*arrays), finite.shape[0]
    x = offsets.entering(ops, inputs.mean, *layers[0], inputs.remainder)
    entering = [xp.broadcast_to(x[..., None], (n, x.shape[1], 1))]
    for f, (weights, bias) in zip(functions, layers[1:], strict=True):
        entering.append(ops.matmul(weights.mT, f.value(ops, entering[-1])) + bias[None, :, None])
    (*centres, forward), reached = _finite(ops, tuple(entering))
    spread = roots.first_spread(ops, layers[0][0], inputs)
    spread = xp.broadcast_to(spread, (n, *spread.shape[1:]))
    g, gross = flatten.flatten(ops, functions, layers, tuple(centres), spread)
    if 1 < spread.shape[-1] <= _MOST_ROTATED:
        axes = flatten.principal_axes(ops, g, gross)
        g, spread = control.rotated(ops, g, axes), ops.matmul(spread, axes)
    mean, cov = control.moments(ops, g, relu_moments)
    linear = g.jacobian / ops.nonzero(flatten.norm(ops, g.jacobian))
    rounding = 4 * float(xp.finfo(gross.dtype).eps) * gross[..., 0]
    return (
        Sampler(spread, tuple(centres), control.as_products(ops, g, mean)),
        Known(finite & reached, forward[..., 0], linear, cov, rounding),
    )


def _at(
    ops: Ops, functions: Sequence[Function], layers: Sequence[Affine], sampler: Sampler, z: Array
) -> Arrays:
    y = ops.matmul(sampler.spread, z[:, :-1, :])
    for f, centre, (weights, _) in zip(functions, sampler.centres, layers[1:], strict=True):
        y = ops.matmul(weights.mT, f.change(ops, centre, y))
    return y, sampler.control.at(ops, z)


def outputs(ops: Ops, network: Network, sampler: Sampler, z: Array) -> Arrays:
    """The deviations and the control, each (n, q, draws).

    z is (n or 1, k + 1, draws), and its last row holds ones.
    """
    n, count, g = sampler.spread.shape[0], z.shape[-1], sampler.control
    width = max(*widths(network.layers)[1:], g.kinks.shape[1], g.curves.shape[1] // 2)
    room = ops.cached // width  # draws whose layers stay in the cache
    draws = min(count, 1 << max(8, room.bit_length() - 1))
    points, at = max(1, room // draws), ops.compiled(_at, ops, network.functions)

    def joined(parts: list[Arrays], axis: int) -> Arrays:
        return mapped(lambda *x: ops.xp.concat(x, axis=axis), *parts) if parts[1:] else parts[0]

    def row(first: int) -> Arrays:
        part = operator.itemgetter((slice(first, min(n, first + points)), ...))
        few, own = mapped(part, sampler), z if z.shape[0] == 1 else part(z)
        pieces = (own[..., start : min(count, start + draws)] for start in range(0, count, draws))
        return joined([at(network.layers, few, piece) for piece in pieces], -1)

    return joined([row(first) for first in range(0, n, points)], 0)
