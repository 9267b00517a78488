"""Any function of rows as a model, with a quadratic as its control variate.

All of this runs in NumPy and in float64, whatever arrays the function itself is given.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.exact.validity import DOUBLE_EPSILON
from ..._core.ops import Array, Ops
from ..controls.quadratic import MAX_PAIRED, Quadratic, Rotation, ridge, rotation_towards
from ..draws import LEADING, Widths, even_widths, falling_widths, reaching_widths
from ..inputs import ReducedInputs
from ..marginals import Marginals
from ..probes import DISTANCE, both_ends, probes_along
from .base import HostFunction, Model, Outputs, PointSetup, in_tiles, rows_at_once, with_ones
from .resolution import NUDGES, along_diagonal, measured_rounding


class FunctionState(NamedTuple):
    """Each point's inputs, and the `coefficients` of its control variate.

    A `rotation` takes z to the components u. If there is a `ridge_direction`, the last coefficient
    is that of the feature `ridge` in controls/quadratic.py.
    """

    inputs: ReducedInputs
    coefficients: Array
    rotation: Rotation | None = None
    ridge_direction: Array | None = None


class _Surroundings(NamedTuple):
    """The outputs around each point. `nudged` is at the `NUDGES`, of which the first is 0."""

    nudged: Array
    on_stencil: Array
    at_probes: Array


def values_at(ops: Ops, f: HostFunction, inputs: ReducedInputs, u: Array) -> Array:
    """Return the function's outputs, (n, q, draws), for u with its row of ones."""

    def of_tile(inputs: ReducedInputs, u: Array) -> Array:
        rows = inputs.rows(ops, u)
        row_index = None if inputs.row_index is None else inputs.row_index.repeat(u.shape[-1])
        y = f(rows.reshape(-1, f.inputs), row_index)
        return np.ascontiguousarray(y.reshape(*rows.shape[:2], -1).mT)

    size = rows_at_once(max(f.inputs, f.outputs))
    return in_tiles(ops, of_tile, inputs, u, len(inputs.mean), size)


@dataclass(frozen=True)
class FunctionModel(Model):
    """A function as a model.

    If `rotate` is set, all components are normal, and we turn the axes of z so that the first ones
    matter most to the outputs.
    """

    f: HostFunction
    marginals: Marginals
    rotate: bool = False
    max_paired: int = MAX_PAIRED
    with_ridge: bool = True

    max_entries = 2**20
    may_be_nonfinite = True

    @functools.cached_property
    def widths(self) -> Widths:
        marginals = self.marginals
        return falling_widths(marginals.k) if self.rotate else even_widths(marginals.each)

    @functools.cached_property
    def tail_widths(self) -> Widths:
        return tuple(x.tail_width for x in self.marginals.each)

    @functools.cached_property
    def control(self) -> Quadratic:
        return Quadratic(self.marginals, self.marginals.k <= self.max_paired)

    def prepare(self, ops: Ops, inputs: ReducedInputs) -> PointSetup:
        """Evaluate the function around each point, for its control, its probes and its rounding."""
        k = self.marginals.k

        def along(moves: tuple[float, ...]) -> Array:
            u = self.marginals.values(ops, along_diagonal(k, moves)[None])
            return values_at(ops, self.f, inputs, with_ones(u))

        far = self.marginals.values(ops, np.tile([DISTANCE, -DISTANCE], (1, k, 1)))[0]
        nudged, on_stencil, at_probes = self._surroundings(ops, inputs, far)
        coefficients = self.control.fitted(on_stencil - nudged[..., :1])
        rounding = measured_rounding(self.f, inputs, np.dstack([nudged, on_stencil]), along)
        g = self.control.along_axes(coefficients, far)
        y = at_probes - nudged[..., :1]
        y = np.where(np.isfinite(y), y, g)
        state = FunctionState(inputs, coefficients)
        if self.with_ridge and not self.control.paired:
            state = self._with_ridge(ops, state)
        slopes = coefficients[..., :k]
        leading: Array = np.eye(k, min(len(self.widths), LEADING))[None]
        if self.rotate:
            # The first axes follow the slopes, and the far events that the control has missed.
            missed = (y - g)[..., ::2] - (y - g)[..., 1::2]
            scale = ops.nonzero(np.hypot(ops.norm(coefficients), ops.norm(missed)))
            rotation = rotation_towards(np.hstack([slopes / scale, missed / scale]))
            slopes = rotation.inverse().of(slopes.mT).mT
            leading = rotation.of(leading)
            state = self._rotated(state, rotation)
        widths = reaching_widths(self.widths, self.tail_widths)
        others = widths[-1] if self.rotate else np.repeat(widths[:k], 2)
        return PointSetup(
            state,
            finite=np.isfinite(inputs.mean[:, 0]),
            centre=np.zeros(y.shape[:2]),
            slope_direction=slopes / ops.nonzero(ops.norm(slopes)),
            control_variance=np.vecdot(state.coefficients, state.coefficients),
            equal_within=4 * DOUBLE_EPSILON * rounding.size,
            provably_constant=np.broadcast_to(~inputs.std.any(axis=1, keepdims=True), y.shape[:2]),
            has_step=np.zeros(len(y), bool),
            probes=probes_along(ops, y, g, both_ends(leading.mT), widths, others),
            rounding=rounding,
        )

    def _surroundings(self, ops: Ops, inputs: ReducedInputs, far: Array) -> _Surroundings:
        """Evaluate the function around each point, in as few calls as fit into memory.

        The probes take the steps `far`, (k, 2).
        """
        control = self.control
        size = rows_at_once(control.k)
        parts = []
        for start in range(0, control.stencil_size, size):
            columns = np.arange(start, min(control.stencil_size, start + size))
            stencil = control.stencil(columns, control.nodes)
            probes = control.stencil(columns[columns < 2 * control.k], far)
            u = np.hstack([along_diagonal(control.k, NUDGES), stencil, probes])
            y = values_at(ops, self.f, inputs, with_ones(u[None]))
            parts.append(np.split(y, np.cumsum([len(NUDGES), len(columns)]), axis=-1))
        nudged, on_stencil, at_probes = map(np.dstack, zip(*parts, strict=True))
        return _Surroundings(nudged[..., : len(NUDGES)], on_stencil, at_probes)

    def _with_ridge(self, ops: Ops, state: FunctionState) -> FunctionState:
        """Add a ridge along the first output's slope, for the curvature that the squares miss."""
        slopes = state.coefficients[:, :1, : self.marginals.k]
        direction = slopes / ops.nonzero(ops.norm(slopes))
        u = direction.mT * np.abs(self.control.nodes).min(axis=1, keepdims=True) * [0, 1, -1]
        y, g = self.at_components(ops, state, with_ones(u))
        bend = (y - g) @ [-1, 0.5, 0.5] / ridge(direction, u)[..., 1]
        coefficients = np.dstack([state.coefficients, np.where(np.isfinite(bend), bend, 0.0)])
        return state._replace(coefficients=coefficients, ridge_direction=direction)

    def _rotated(self, state: FunctionState, rotation: Rotation) -> FunctionState:
        """Apply a rotation. With few components it goes into the loading, so u stays shared."""
        if not self.control.paired:
            return state._replace(rotation=rotation)
        axes = rotation.of(np.eye(self.marginals.k))
        inputs = state.inputs._replace(loading=axes.mT @ state.inputs.loading, loaded=())
        return FunctionState(inputs, self.control.rotated(state.coefficients, axes))

    def outputs(self, ops: Ops, state: FunctionState, z: Array) -> Outputs:
        return self.at_components(ops, state, self.marginals.values(ops, z))

    def at_components(self, ops: Ops, state: FunctionState, u: Array) -> Outputs:
        """Return the outputs and the control for u with its row of ones, before any rotation."""

        def of_tile(state: FunctionState, u: Array) -> Outputs:
            u = with_ones(state.rotation.of(u[:, :-1])) if state.rotation else u
            return Outputs(values_at(ops, self.f, state.inputs, u), self.control_at(ops, state, u))

        size = rows_at_once(max(self.f.inputs, self.f.outputs))
        return in_tiles(ops, of_tile, state, u, len(state.coefficients), size)

    def control_at(self, ops: Ops, state: FunctionState, u: Array) -> Array:
        """Return the control for u with its row of ones, after any rotation."""
        g = self.control.at(ops, state.coefficients, u)
        if state.ridge_direction is not None:
            g += state.coefficients[..., -1:] * ridge(state.ridge_direction, u[:, :-1])
        return g

    def control_cov(self, ops: Ops, state: FunctionState) -> Array:
        return state.coefficients @ state.coefficients.mT
