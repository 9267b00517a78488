"""Any function of rows as a model, with a quadratic as its control variate.

All of this runs in NumPy and in float64, whatever arrays the function itself is given.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.exact.validity import DOUBLE_EPSILON
from ..._core.ops import Array, Ops
from ..controls.quadratic import MAX_PAIRED, Quadratic, Rotation, rotation_towards
from ..draws import Widths, even_widths, falling_widths
from ..inputs import Inputs
from ..marginals import Marginals
from .base import HostFunction, Model, Outputs, PointSetup, in_tiles, rows_at_once
from .resolution import NUDGES, along_diagonal, measured_rounding


class FunctionState(NamedTuple):
    """The control has these `coefficients`. A `rotation` takes z to the components u."""

    inputs: Inputs
    coefficients: Array
    rotation: Rotation | None = None


def _with_ones(u: Array) -> Array:
    return np.hstack([u, np.ones_like(u[:, :1])])


@dataclass(frozen=True)
class FunctionModel(Model):
    """If `rotate` is set, all components are normal, and the axes of z follow the outputs."""

    f: HostFunction
    marginals: Marginals
    rotate: bool = False
    max_paired: int = MAX_PAIRED

    max_entries = 2**20
    may_be_nonfinite = True

    @functools.cached_property
    def widths(self) -> Widths:
        return (
            falling_widths(self.marginals.k)
            if self.rotate
            else even_widths(self.marginals.unbounded)
        )

    @functools.cached_property
    def control(self) -> Quadratic:
        return Quadratic(self.marginals.kurtoses, self.marginals.k <= self.max_paired)

    def prepare(self, ops: Ops, inputs: Inputs) -> PointSetup:
        """Evaluate the function around each point, to fit its control and to size its rounding."""
        k = self.marginals.k
        columns = np.arange(self.control.stencil_size)
        parts = []
        for some in np.array_split(columns, -(-len(columns) // rows_at_once(k))):
            u = self.control.stencil(some)
            u = u if parts else np.hstack([along_diagonal(k, NUDGES), u])
            parts.append(self._values(ops, inputs, _with_ones(u[None])))
        y = np.dstack(parts)
        coefficients = self.control.fitted(y[..., len(NUDGES) :] - y[..., :1])

        def along(moves: tuple[float, ...]) -> Array:
            return self._values(
                ops, inputs, _with_ones(self.marginals.values(ops, along_diagonal(k, moves)[None]))
            )

        rounding = measured_rounding(self.f, inputs, y, along)
        state = FunctionState(inputs, coefficients)
        slopes = coefficients[..., :k]
        if self.rotate:
            rotation = rotation_towards(ops, slopes / ops.nonzero(ops.norm(coefficients)))
            slopes = rotation.inverse().of(slopes.mT).mT
            state = self._rotated(state, rotation)
        return PointSetup(
            state,
            finite=np.isfinite(inputs.mean[:, 0]),
            centre=np.zeros(y.shape[:2]),
            slope_direction=slopes / ops.nonzero(ops.norm(slopes)),
            control_variance=np.vecdot(coefficients, coefficients),
            equal_within=4 * DOUBLE_EPSILON * rounding.size,
            provably_constant=np.broadcast_to(~inputs.std.any(axis=1, keepdims=True), y.shape[:2]),
            has_step=np.zeros(len(y), bool),
            rounding=rounding,
        )

    def _rotated(self, state: FunctionState, rotation: Rotation) -> FunctionState:
        """With few components the rotation goes into the loading, and all points share their u."""
        if not self.control.paired:
            return state._replace(rotation=rotation)
        axes = rotation.of(np.eye(self.marginals.k))
        inputs = state.inputs._replace(root=axes.mT @ state.inputs.root)
        return FunctionState(inputs, self.control.rotated(state.coefficients, axes))

    def _values(self, ops: Ops, inputs: Inputs, u: Array) -> Array:
        """Return the function's outputs, (n, q, draws), for u with its row of ones."""

        def of_tile(inputs: Inputs, u: Array) -> Array:
            rows = inputs.rows(ops, u)
            row_index = None if inputs.row_index is None else inputs.row_index.repeat(u.shape[-1])
            y = self.f(rows.reshape(-1, self.f.inputs), row_index)
            return np.ascontiguousarray(y.reshape(*rows.shape[:2], -1).mT)

        size = rows_at_once(max(self.f.inputs, self.f.outputs))
        return in_tiles(ops, of_tile, inputs, u, len(inputs.mean), size)

    def outputs(self, ops: Ops, state: FunctionState, z: Array) -> Outputs:
        return self.at_components(ops, state, self.marginals.values(ops, z))

    def at_components(self, ops: Ops, state: FunctionState, u: Array) -> Outputs:
        """Return the outputs and the control for u with its row of ones, before any rotation."""

        def of_tile(state: FunctionState, u: Array) -> Outputs:
            u = _with_ones(state.rotation.of(u[:, :-1])) if state.rotation else u
            g = self.control.at(ops, state.coefficients, u[:, :-1])
            return Outputs(self._values(ops, state.inputs, u), g)

        size = rows_at_once(max(self.f.inputs, self.f.outputs))
        return in_tiles(ops, of_tile, state, u, len(state.coefficients), size)

    def control_cov(self, ops: Ops, state: FunctionState) -> Array:
        return state.coefficients @ state.coefficients.mT
