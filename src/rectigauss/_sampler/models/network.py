"""A network as an integrand, with the flat network of flatten.py as its control.

The draws travel through every layer as deviations, so a large mean costs no digits.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._core import roots
from ..._core.activations.base import Function
from ..._core.exact.layer import Affine, Gaussian, widths
from ..._core.ops import Array, Arrays, Ops
from ..._core.trees import mapped
from ..controls import flatten
from ..controls import one_layer as flat_control
from . import bounds
from .base import Integrand, Known, in_tiles

_MOST_ROTATED = 256  # dimensions; beyond that the eigenvectors cost more than they save


class State(NamedTuple):
    spread: Array  # (n, p, k), which takes z to the first layer
    centres: Arrays  # (n, p, 1): what enters each activation at z = 0
    control: flat_control.Products
    control_cov: Array


def _finite(ops: Ops, arrays: Arrays) -> tuple[Arrays, Array]:
    """The arrays with 0 for all that is not finite, and which points had no such entry."""
    xp = ops.xp
    flags = [xp.all(xp.isfinite(x), axis=tuple(range(1, x.ndim))) for x in arrays if x is not None]
    cleaned = mapped(lambda x: xp.where(xp.isfinite(x), x, 0.0), arrays)
    return cleaned, xp.all(xp.stack(xp.broadcast_arrays(*flags)), axis=0)


def _at(
    ops: Ops, functions: Sequence[Function], layers: Sequence[Affine], state: State, z: Array
) -> Arrays:
    y = ops.matmul(state.spread, z[:, :-1, :])
    for f, centre, (weights, _) in zip(functions, state.centres, layers[1:], strict=True):
        y = ops.matmul(weights.mT, f.change(ops, centre, y))
    return y, state.control.at(ops, z)


@dataclass(frozen=True)
class Network(Integrand):
    functions: tuple[Function, ...]
    layers: Sequence[Affine]

    def prepare(
        self,
        ops: Ops,
        inputs: Gaussian,
        values: Arrays,
        relu_moments: Callable[[Array, Array], Arrays],
    ) -> tuple[State, Known]:
        """Set up a block of points. `values` are those that centres.py gives for them."""
        xp, functions, layers = ops.xp, self.functions, self.layers
        arrays, finite = _finite(ops, inputs)
        inputs, n = Gaussian(*arrays), finite.shape[0]
        values = tuple(xp.broadcast_to(x, (n, *x.shape[1:])) for x in values)
        (*centres, forward), reached = _finite(ops, values)
        spread = roots.first_spread(ops, layers[0][0], inputs)
        spread = xp.broadcast_to(spread, (n, *spread.shape[1:]))
        g, gross = flatten.flatten(ops, functions, layers, tuple(centres), spread)
        if 1 < spread.shape[-1] <= _MOST_ROTATED:
            axes = flatten.principal_axes(ops, g, gross)
            g, spread = flat_control.rotated(ops, g, axes), ops.matmul(spread, axes)
        mean, cov = flat_control.moments(ops, g, relu_moments)
        linear = g.jacobian / ops.nonzero(flatten.norm(ops, g.jacobian))
        rounding = 4 * float(xp.finfo(gross.dtype).eps) * gross[..., 0]
        sd = flatten.norm(ops, spread)
        radius, flips = bounds.output_bounds(ops, functions, layers, tuple(centres), sd)
        return State(spread, tuple(centres), flat_control.as_products(ops, g, mean), cov), Known(
            finite=finite & reached,
            forward=forward[..., 0],
            linear=linear,
            control_variance=ops.diagonal(cov),
            rounding=rounding,
            constant=radius <= rounding,
            varied=xp.zeros_like(rounding, dtype=xp.bool),
            flips=flips,
        )

    def outputs(self, ops: Ops, state: State, z: Array) -> Arrays:
        n, g = state.spread.shape[0], state.control
        width = max(*widths(self.layers)[1:], g.kinks.shape[1], g.curves.shape[1] // 2)
        at = functools.partial(ops.compiled(_at, ops, self.functions), self.layers)
        return in_tiles(ops, at, state, z, n, max(256, max(ops.cached, ops.room(z)) // width))

    def control_cov(self, ops: Ops, state: State) -> Array:
        return state.control_cov
