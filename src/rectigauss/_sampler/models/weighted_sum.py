"""Weighted sums of a function over a group of points, as one model with r q outputs, in NumPy.

Each point is a `FunctionModel` with its own quadratic control. The terms that hold only shared
components are common to the points, and all other terms are uncorrelated. The time is therefore
linear in the number of points.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.exact.validity import DOUBLE_EPSILON
from ..._core.ops import Array, Ops
from ..controls.quadratic import MAX_PAIRED
from ..draws import LEADING, Widths, even_widths
from ..inputs import GroupInputs
from ..probes import probes_along
from .base import HostFunction, Model, Outputs, PointSetup
from .function import FunctionModel
from .rounding import Rounding

_MAX_SOBOL_AXES = 1024  # If the points' own errors need more axes, they are pseudo-random.
_KEPT_SECTIONS = 4  # With more sections, the controls are fitted anew for each piece of draws.
_PAIRED_ANEW = 6  # They then have pairs only up to so many components.


class _Section(NamedTuple):
    """Some of the `points`, the `sums` that they enter, and their `weights` in those or None."""

    points: slice
    sums: slice
    weights: Array | None
    setup: PointSetup

    def combined(self, x: Array, scaled: Callable[[Array], Array] = np.positive) -> Array:
        """Sum x over its points, by the `scaled` weights. NaN spoils only sums that weight it."""
        if self.weights is None:
            return x
        sums = np.tensordot(scaled(self.weights), x, 1)
        if np.isfinite(sums.sum()):
            return sums
        spoiled = np.tensordot(self.weights != 0, ~np.isfinite(x), 1)
        sums = np.tensordot(scaled(self.weights), np.nan_to_num(x, posinf=0, neginf=0), 1)
        return np.where(spoiled, np.nan, sums)


class WeightedSum(Model):
    """z holds the shared components, and then the own ones of each point in turn.

    `weights` is (r, n), or None for the n points themselves. `advance` is told of all draws made.
    """

    max_entries = 2**20
    may_be_nonfinite = True

    def __init__(
        self,
        f: HostFunction,
        inputs: GroupInputs,
        weights: Array | None,
        seed: int,
        advance: Callable[[float], None],
    ) -> None:
        k = inputs.marginals.k
        self._inputs = inputs
        self._weights = weights
        self._advance = advance
        self._shape = inputs.n if weights is None else len(weights), f.outputs
        self._random = np.random.default_rng((seed, 2))
        self._own_in_z = inputs.own_count * (inputs.n * inputs.own_count <= _MAX_SOBOL_AXES)
        self._length = max(1, self.max_entries // ((k + f.outputs) * max(256, inputs.m, 2 * k)))
        kept = inputs.n <= _KEPT_SECTIONS * self._length
        self._function = FunctionModel(
            f, inputs.marginals, False, MAX_PAIRED if kept else _PAIRED_ANEW, with_ridge=False
        )
        self._section = functools.lru_cache(_KEPT_SECTIONS * kept)(self._prepared)

    @functools.cached_property
    def widths(self) -> Widths:
        shared = self._inputs.shared_count
        own = self._inputs.marginals.unbounded[shared : shared + self._own_in_z]
        return even_widths([True] * shared) + even_widths(own * self._inputs.n)

    def _prepared(self, ops: Ops, start: int) -> _Section:
        points = slice(start, min(start + self._length, self._inputs.n))
        setup = self._function.prepare(ops, self._inputs.section(ops, start, points.stop))
        if self._weights is None:
            return _Section(points, points, None, setup)
        return _Section(points, slice(None), self._weights[:, points], setup)

    def _sections(self, ops: Ops) -> Iterator[_Section]:
        return (self._section(ops, start) for start in range(0, self._inputs.n, self._length))

    def _own_axes(self, points: slice) -> slice:
        """Return the axes of z that hold the own components of these points."""
        first = self._inputs.shared_count
        return slice(first + points.start * self._own_in_z, first + points.stop * self._own_in_z)

    def prepare(self, ops: Ops) -> PointSetup:
        """Return the setup of the group as one point. Its state is the control's covariance."""
        shared = self._inputs.shared_count
        is_common = self._function.control.terms[1] < shared
        common = np.zeros((*self._shape, is_common.sum()))
        slopes = np.zeros((*self._shape, len(self.widths)))
        cov = np.zeros(2 * self._shape)
        at_probes = Outputs(*np.zeros((2, *self._shape, 2 * shared + 1)))
        size, rounding_variance, of_inputs, moving = np.zeros((4, *self._shape))
        for section in self._sections(ops):
            sums = section.sums
            coefficients = section.setup.state.coefficients
            rounding = section.setup.rounding
            assert rounding
            w = np.eye(len(coefficients)) if section.weights is None else section.weights
            common[sums] += section.combined(coefficients[..., is_common])
            own = coefficients[..., ~is_common]
            own_cov = (own @ own.mT).transpose(1, 2, 0)
            cov[sums, :, sums] += ((w[:, None, None] * own_cov) @ w.T).swapaxes(2, 3)
            own_slopes = w[:, None, :, None] * own[..., : self._own_in_z].swapaxes(0, 1)
            slopes[sums, :, self._own_axes(section.points)] = own_slopes.reshape(
                len(w), own.shape[1], -1
            )
            size[sums] += section.combined(rounding.size + ops.norm(coefficients)[..., 0], np.abs)
            rounding_variance[sums] += section.combined(
                (rounding.relative * rounding.size) ** 2, np.square
            )
            worst = np.max((w != 0)[..., None] * rounding.of_inputs, axis=1)
            of_inputs[sums] = np.maximum(of_inputs[sums], worst)
            moving[sums] += section.combined(~section.setup.provably_constant, np.abs)
            probes = section.setup.probes
            at_probes.y[sums, :, :-1] += section.combined(probes.y[..., : 2 * shared])
            at_probes.g[sums, :, :-1] += section.combined(probes.g[..., : 2 * shared])
            missed = ops.norm(
                np.dstack([0 * rounding.size, (probes.y - probes.g)[..., 2 * shared :]])
            )
            at_probes.y[sums, :, -1:] += section.combined(missed**2, np.square)
        # One last probe stands for those along all the points' own axes, added in quadrature.
        at_probes.y[..., -1] **= 0.5
        y, g = (x.reshape(1, size.size, -1) for x in at_probes)
        leading = np.eye(min(len(self.widths), LEADING), shared + 1) * (
            np.arange(shared + 1) < shared
        )
        leading = (leading.repeat(2, axis=-1) * np.resize([1, -1], 2 * shared + 2))[None, :, :-1]
        others = np.r_[np.repeat(self.widths[:shared], 2), min(self.widths[shared:], default=1)]
        slopes[..., :shared] = common[..., :shared]
        slopes = slopes.reshape(1, size.size, -1)
        common = common.reshape(size.size, -1)
        cov = cov.reshape(1, size.size, -1)
        cov += common @ common.T
        zeros = np.zeros((1, size.size))
        return PointSetup(
            state=cov,
            finite=np.ones(1, bool),
            centre=zeros,
            slope_direction=slopes / ops.nonzero(ops.norm(slopes)),
            control_variance=np.linalg.diagonal(cov),
            equal_within=4 * DOUBLE_EPSILON * size.reshape(1, -1),
            provably_constant=moving.reshape(1, -1) == 0,
            has_step=np.zeros(1, bool),
            probes=probes_along(ops, y, g, leading, self.widths, others),
            rounding=Rounding(
                zeros, np.sqrt(rounding_variance).reshape(1, -1), of_inputs.reshape(1, -1), zeros
            ),
        )

    def outputs(self, ops: Ops, state: Array, z: Array) -> Outputs:
        shared = self._inputs.shared_count
        k = self._inputs.marginals.k
        totals = np.zeros((2, *self._shape, z.shape[-1]))
        step = max(16, self.max_entries // (self._length * (k + self._shape[1])))
        for section in self._sections(ops):
            count = len(section.setup.finite)
            for draws in (slice(first, first + step) for first in range(0, z.shape[-1], step)):
                own = np.ones((count if k > shared else 1, k + 1, z[..., draws].shape[-1]))
                own[:, :shared] = z[:, :shared, draws]
                shape = own[:, shared:-1].shape
                if self._own_in_z:
                    own[:, shared:-1] = z[0, self._own_axes(section.points), draws].reshape(shape)
                else:
                    own[:, shared:-1] = self._random.standard_normal(shape)
                found = self._function.outputs(ops, section.setup.state, own)
                for total, x in zip(totals, found, strict=True):
                    total[section.sums, :, draws] += section.combined(x)
            self._advance(z.shape[-1] * count / self._inputs.n)
        return Outputs(*totals.reshape(2, 1, -1, z.shape[-1]))

    def control_cov(self, ops: Ops, state: Array) -> Array:
        return state
