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
from ..controls.quadratic import MAX_PAIRED, Quadratic
from ..draws import LEADING, Widths, even_widths
from ..inputs import GroupInputs
from ..probes import both_ends, probes_along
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


class GroupControl(NamedTuple):
    """The control variates of the r q sums.

    Attributes:
        quadratic: The one in the shared components alone.
        shared: (r q, features). The sums' coefficients in that quadratic.
        own_cov: The covariance of the other terms, (r, q, r, q). Without weights it is (n, q, q).
    """

    quadratic: Quadratic
    shared: Array
    own_cov: Array

    def shared_features(self, ops: Ops, z: Array) -> Array:
        """Return the features of `quadratic` at z, (features, draws)."""
        u = z[:, [*range(self.quadratic.k), -1]]
        return self.quadratic.at(ops, np.eye(self.shared.shape[1])[None], u)[0]


class WeightedSum(Model):
    """z holds the shared components, and then the own ones of each point in turn.

    `advance` is told how many more draws have been made, whole or not.
    """

    max_entries = 2**20
    may_be_nonfinite = True

    def __init__(
        self, f: HostFunction, inputs: GroupInputs, seed: int, advance: Callable[[float], None]
    ) -> None:
        k = inputs.marginals.k
        self._inputs = inputs
        self._advance = advance
        self._shape = inputs.n if inputs.weights is None else len(inputs.weights), f.outputs
        self._random = np.random.default_rng((seed, 2))
        self._own_in_z = inputs.own_count * (inputs.n * inputs.own_count <= _MAX_SOBOL_AXES)
        self._length = max(1, self.max_entries // ((k + f.outputs) * max(256, inputs.m, 2 * k)))
        kept = inputs.n <= _KEPT_SECTIONS * self._length
        max_paired = MAX_PAIRED if kept else _PAIRED_ANEW
        self._function = FunctionModel(f, inputs.marginals, max_paired=max_paired, with_ridge=False)
        self._is_shared = self._function.control.terms[1] < inputs.shared_count
        self._section = functools.lru_cache(_KEPT_SECTIONS * kept)(self._prepared)

    @functools.cached_property
    def widths(self) -> Widths:
        shared = self._inputs.shared_count
        own = self._inputs.marginals.unbounded[shared : shared + self._own_in_z]
        return even_widths([True] * shared) + even_widths(own * self._inputs.n)

    def _prepared(self, ops: Ops, start: int) -> _Section:
        points = slice(start, min(start + self._length, self._inputs.n))
        setup = self._function.prepare(ops, self._inputs.section(ops, start, points.stop))
        if self._inputs.weights is None:
            return _Section(points, points, None, setup)
        return _Section(points, slice(None), self._inputs.weights[:, points], setup)

    def _sections(self, ops: Ops) -> Iterator[_Section]:
        return (self._section(ops, start) for start in range(0, self._inputs.n, self._length))

    def _own_axes(self, points: slice) -> slice:
        """Return the axes of z that hold the own components of these points."""
        first = self._inputs.shared_count
        return slice(first + points.start * self._own_in_z, first + points.stop * self._own_in_z)

    def _summed(self, ops: Ops, section: _Section) -> dict[str, Array]:
        """Return what a section of points adds to its sums. Each array begins with (sums, q)."""
        setup = section.setup
        rounding = setup.rounding
        assert rounding
        coefficients = setup.state.coefficients
        own = coefficients[..., ~self._is_shared]
        ends = 2 * self._inputs.shared_count
        missed = np.sum((setup.probes.y - setup.probes.g)[..., ends:] ** 2, axis=-1)
        return {
            "shared": section.combined(coefficients[..., self._is_shared]),
            "own_variance": section.combined(np.vecdot(own, own), np.square),
            "probe_y": section.combined(setup.probes.y[..., :ends]),
            "probe_g": section.combined(setup.probes.g[..., :ends]),
            "own_missed": section.combined(missed, np.square),
            "size": section.combined(rounding.size + ops.norm(coefficients)[..., 0], np.abs),
            "rounding": section.combined((rounding.relative * rounding.size) ** 2, np.square),
            "moving": section.combined(1.0 * ~setup.provably_constant, np.abs),
        }

    def prepare(self, ops: Ops) -> PointSetup:
        """Return the setup of the group as one point."""
        r, q = self._shape
        k = self._inputs.shared_count
        totals: dict[str, Array] = {}
        slopes = np.zeros((r, q, len(self.widths)))
        own_cov = np.zeros((r, q, q) if self._inputs.weights is None else (r, q, r, q))
        of_inputs = np.zeros((r, q))
        for section in self._sections(ops):
            sums = section.sums
            for name, x in self._summed(ops, section).items():
                totals.setdefault(name, np.zeros((r, *x.shape[1:])))[sums] += x
            own = section.setup.state.coefficients[..., ~self._is_shared]
            w = np.eye(len(own)) if section.weights is None else section.weights
            if section.weights is None:
                own_cov[sums] = own @ own.mT
            else:
                weighted = w[:, None, None] * (own @ own.mT).transpose(1, 2, 0)
                own_cov += (weighted @ w.T).swapaxes(2, 3)
            own_slopes = w[:, None, :, None] * own[..., : self._own_in_z].swapaxes(0, 1)
            slopes[sums, :, self._own_axes(section.points)] = own_slopes.reshape(len(w), q, -1)
            assert section.setup.rounding
            worst = np.max((w != 0)[..., None] * section.setup.rounding.of_inputs, axis=1)
            of_inputs[sums] = np.maximum(of_inputs[sums], worst)
        slopes[..., :k] = totals["shared"][..., :k]
        totals |= {"slopes": slopes, "of_inputs": of_inputs}
        flat = {name: x.reshape(1, r * q, *x.shape[2:]) for name, x in totals.items()}
        zeros = np.zeros((1, r * q))
        # One last probe stands for those along all the points' own axes, added in quadrature.
        y = np.dstack([flat["probe_y"], np.sqrt(flat["own_missed"])])
        g = np.dstack([flat["probe_g"], zeros])
        leading = both_ends(np.eye(min(len(self.widths), LEADING), k)[None])
        leading = np.dstack([leading, 0 * leading[..., 0]])
        others = np.r_[np.repeat(self.widths[:k], 2), min(self.widths[k:], default=1)]
        quadratic = Quadratic((3.0,) * k, self._function.control.paired)
        return PointSetup(
            state=GroupControl(quadratic, flat["shared"][0], own_cov),
            finite=np.ones(1, bool),
            centre=zeros,
            slope_direction=flat["slopes"] / ops.nonzero(ops.norm(flat["slopes"])),
            control_variance=np.vecdot(flat["shared"], flat["shared"]) + flat["own_variance"],
            equal_within=4 * DOUBLE_EPSILON * flat["size"],
            provably_constant=flat["moving"] == 0,
            has_step=np.zeros(1, bool),
            probes=probes_along(ops, y, g, leading, self.widths, others),
            rounding=Rounding(zeros, np.sqrt(flat["rounding"]), flat["of_inputs"], zeros),
        )

    def outputs(self, ops: Ops, state: GroupControl, z: Array) -> Outputs:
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

    def control_cov(self, ops: Ops, state: GroupControl) -> Array:
        return state.shared @ state.shared.T + state.own_cov.reshape(1, len(state.shared), -1)
