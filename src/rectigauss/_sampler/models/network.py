"""A network with normal inputs as a model, with the one-layer network as its control variate.

It runs on the caller's device. The draws travel through every layer as deviations from the
network's values at the point, so a large mean costs no digits.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._core.activations.base import Function
from ..._core.exact.layer import Gaussian, widths
from ..._core.exact.offsets import in_float64
from ..._core.ops import Affine, Array, Arrays, Ops
from ..._core.trees import mapped
from ..._core.uncertainty import Uncertainty
from ..controls import flatten, one_layer
from ..controls.far_kinks import confirmed
from ..draws import Widths, falling_widths
from .base import Model, Outputs, PointSetup, in_tiles
from .bounds import output_bounds

_MAX_ROTATED = 256  # With more components, the eigenvectors cost more than they save.


class Centred(NamedTuple):
    """A network at some points, with zeros for any point that is not `finite`.

    Attributes:
        loading: (n, p, k). It takes z to the deviations of the first layer.
        centres: What enters each activation at z = 0, and then the outputs. Each is (n, width, 1).
    """

    loading: Array
    centres: Arrays
    finite: Array


def centred(
    ops: Ops,
    functions: Sequence[Function],
    layers: Sequence[Affine],
    low_parts: Arrays,
    given: Gaussian,
) -> Centred:
    """Run the forward pass and factorise the uncertainty in float64, whatever the dtype given.

    In float32 either could be far beyond the sampling error. The std is often a small part of a
    value, and the difference of two inputs that share an error is a small part of their std.
    """
    xp = ops.xp
    dtype = given.mean.dtype
    given = mapped(lambda x: xp.astype(x, xp.float64, copy=False), given)
    error = Uncertainty(given.scale, given.matrix).loading(ops, float(xp.finfo(dtype).eps))
    pairs = itertools.zip_longest(layers, low_parts)
    layers = [in_float64(ops, a, c, low_part) for (a, c), low_part in pairs]
    values = [ops.matmul(given.mean, layers[0][0]) + layers[0][1][None, :]]
    for f, (weights, bias) in zip(functions, layers[1:], strict=True):
        values.append(ops.matmul(f.value(ops, values[-1]), weights) + bias[None, :])
    values = [xp.astype(x, dtype) for x in values]
    flags = (xp.all(xp.isfinite(x), axis=1) for x in (error.scale, *values))
    finite = functools.reduce(xp.logical_and, flags)
    std = xp.where(xp.isfinite(error.scale), error.scale, 0.0)
    loading = error._replace(scale=std).through(ops, layers[0][0][None, ...])
    if loading.shape[1] > loading.shape[2]:  # A first layer of p units needs only p components.
        size = xp.max(xp.abs(loading), axis=1, keepdims=True)
        _, singular, vectors = ops.svd(loading / ops.nonzero(size))
        loading = ops.matmul(vectors.mT * singular[:, None, :], vectors) * size
    loading = xp.broadcast_to(xp.astype(loading, dtype), (finite.shape[0], *loading.shape[1:]))
    centres = tuple(xp.where(finite[:, None], x, 0.0)[..., None] for x in values)
    return Centred(loading.mT, centres, finite)


class NetworkState(NamedTuple):
    """A network at some points, with its control variate.

    `loading` and `centres` are as in `Centred`, but z is rotated, and the centres lack the outputs.
    """

    loading: Array
    centres: Arrays
    control: one_layer.ControlFactors
    control_cov: Array


def _deviations(
    ops: Ops, functions: Sequence[Function], layers: Sequence[Affine], centres: Arrays, y: Array
) -> Array:
    """Return the deviations of the outputs, from those of the first layer."""
    for f, centre, (weights, _) in zip(functions, centres, layers[1:], strict=True):
        y = ops.matmul(weights.mT, f.change(ops, centre, y))
    return y


def _outputs(
    ops: Ops, functions: Sequence[Function], layers: Sequence[Affine], state: NetworkState, z: Array
) -> Outputs:
    y = _deviations(ops, functions, layers, state.centres, ops.matmul(state.loading, z[:, :-1, :]))
    return Outputs(y, state.control.at(ops, z))


@dataclass(frozen=True)
class NetworkModel(Model):
    """A network as a model: affine `layers`, with one of the `functions` between each two."""

    functions: tuple[Function, ...]
    layers: Sequence[Affine]

    @property
    def widths(self) -> Widths:
        return falling_widths(min(self.layers[0][0].shape))

    def prepare(
        self, ops: Ops, network: Centred, relu_moments: one_layer.ReluMoments
    ) -> PointSetup:
        """Build the control, and rotate the axes of z to where it bends most."""
        loading = network.loading
        centres = network.centres[:-1]
        control, absolute_spread = flatten.flatten(
            ops, self.functions, self.layers, centres, loading
        )
        if 1 < loading.shape[-1] <= _MAX_ROTATED:
            axes = flatten.principal_axes(ops, control, absolute_spread)
        else:
            axes = ops.eye(loading.shape[-1], loading)[None, ...]
        control = control.rotated(ops, axes)
        loading = ops.matmul(loading, axes)

        def network_at(z: Array) -> Array:
            return _deviations(ops, self.functions, self.layers, centres, ops.matmul(loading, z))

        control, probes = confirmed(ops, control, network_at, axes.mT, self.widths)
        mean, cov = control.moments(ops, relu_moments)
        equal_within = 4 * float(ops.xp.finfo(loading.dtype).eps) * absolute_spread[..., 0]
        bounds = output_bounds(ops, self.functions, self.layers, centres, ops.norm(loading))
        return PointSetup(
            state=NetworkState(loading, centres, control.factors(ops, mean), cov),
            finite=network.finite,
            centre=network.centres[-1][..., 0],
            slope_direction=control.jacobian / ops.nonzero(ops.norm(control.jacobian)),
            control_variance=ops.diagonal(cov),
            equal_within=equal_within,
            provably_constant=bounds.radius <= equal_within,
            has_step=bounds.has_step,
            probes=probes,
        )

    def outputs(self, ops: Ops, state: NetworkState, z: Array) -> Outputs:
        control = state.control
        width = max(*widths(self.layers)[1:], control.kinks.shape[1], control.curves.shape[1] // 2)
        size = max(256, max(ops.cached, ops.max_entries(z)) // width)
        of_tile = functools.partial(ops.compiled(_outputs, ops, self.functions), self.layers)
        return in_tiles(ops, of_tile, state, z, state.loading.shape[0], size)

    def control_cov(self, ops: Ops, state: NetworkState) -> Array:
        return state.control_cov
