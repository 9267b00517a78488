"""Weighted sums of a function over a group of points, as one model with r q outputs, in NumPy.

Each point is a `FunctionModel` with its own quadratic control. A term of that control is common to
the points, or each point's own, or partly shared between them, as its components are. The time is
linear in the number of points, unless a matrix gives the correlation between them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.exact.validity import DOUBLE_EPSILON
from ..._core.ops import Array, Ops
from ..._core.trees import mapped
from ..._engines.sharing import Sharing
from ..controls.quadratic import MAX_PAIRED, Quadratic
from ..draws import LEADING, Widths, even_widths, reaching_widths
from ..inputs import GroupInputs
from ..marginals import Marginal, Marginals
from ..probes import both_ends, probes_along
from .base import HostFunction, Model, Outputs, PointSetup, in_tiles
from .function import FunctionModel
from .rounding import Rounding

# If the points' own errors need more axes than this, we draw them pseudo-randomly and not as Sobol
# points. The same holds for the partly shared errors.
_MAX_SOBOL_AXES = 1024
_KEPT_SECTIONS = 4  # With more sections, the controls are fitted anew for each tile of draws.
# A control that is fitted anew has terms for pairs only up to this many components.
_PAIRED_ANEW = 6


class _PointSection(NamedTuple):
    """A section of the group's `points`, and the `sums` that they enter.

    `weights` are those of these points in the sums, or None if each point is its own result.
    """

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


class _PartlyShared(NamedTuple):
    """For each point and output, the partly shared terms and what their probes have missed."""

    coefficients: Array
    missed: Array


class GroupControl(NamedTuple):
    """The control variates of the r q sums.

    Attributes:
        quadratic: The one in the common components alone.
        shared: (r q, features). The sums' coefficients in that quadratic.
        own_cov: The covariance of the own terms, (r, q, r, q). Without weights it is (n, q, q).
        partial_cov: That of the partly shared terms, (r q, r q), or None if there are none.
    """

    quadratic: Quadratic
    shared: Array
    own_cov: Array
    partial_cov: Array | None

    def shared_features(self, ops: Ops, z: Array) -> Array:
        """Return the features of `quadratic` at z, (features, draws)."""
        u = self.quadratic.marginals.values(ops, z[:, [*range(self.quadratic.k), -1]])
        return self.quadratic.at(ops, np.eye(self.shared.shape[1])[None], u)[0]


class WeightedSum(Model):
    """The weighted sums of a function over a group of points, as one model.

    z holds the common components, then each point's own, and then the partly shared ones. `advance`
    is told how many more draws have been made, which may be a fraction.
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
        # The components run from the most shared to the least. So a term's last component says how
        # it is shared.
        last = self._function.control.terms[1]
        self._is_shared = last < inputs.common_count
        self._is_own = last >= k - inputs.own_count
        self._is_partial = ~self._is_shared & ~self._is_own
        self._partial = range(inputs.common_count, k - inputs.own_count)
        ranks = [inputs.sharings[component].rank for component in self._partial]
        self._partial_axes = np.cumsum([0, *ranks])
        self._partial_in_z = self._partial_axes[-1] <= _MAX_SOBOL_AXES
        self._section = functools.lru_cache(_KEPT_SECTIONS * kept)(self._prepared)

    @functools.cached_property
    def _axes(self) -> list[tuple[Marginal, ...]]:
        """List the distributions along the axes of z, in its three parts."""
        inputs = self._inputs
        each = inputs.marginals.each
        own = each[self._partial.stop :][: self._own_in_z] * inputs.n
        partial = (each[n] for n in self._partial for _ in range(inputs.sharings[n].rank))
        return [each[: inputs.common_count], own, tuple(partial) if self._partial_in_z else ()]

    @functools.cached_property
    def widths(self) -> Widths:
        return sum(map(even_widths, self._axes), ())

    @functools.cached_property
    def tail_widths(self) -> Widths:
        return tuple(x.tail_width for part in self._axes for x in part)

    def _prepared(self, ops: Ops, start: int) -> _PointSection:
        points = slice(start, min(start + self._length, self._inputs.n))
        setup = self._function.prepare(ops, self._inputs.section(ops, start, points.stop))
        if self._inputs.weights is None:
            return _PointSection(points, points, None, setup)
        return _PointSection(points, slice(None), self._inputs.weights[:, points], setup)

    def _sections(self, ops: Ops) -> Iterator[_PointSection]:
        return (self._section(ops, start) for start in range(0, self._inputs.n, self._length))

    def _own_axes(self, points: slice) -> slice:
        """Return the axes of z that hold the own components of these points."""
        first = self._inputs.common_count
        return slice(first + points.start * self._own_in_z, first + points.stop * self._own_in_z)

    def _summed(self, ops: Ops, section: _PointSection) -> dict[str, Array]:
        """Return what a section of points adds to its sums. Each array begins with (sums, q)."""
        setup = section.setup
        rounding = setup.rounding
        assert rounding
        assert setup.probes
        coefficients = setup.state.coefficients
        own = coefficients[..., self._is_own]
        ends = 2 * self._inputs.common_count
        missed = np.sum((setup.probes.y - setup.probes.g)[..., 2 * self._partial.stop :] ** 2, -1)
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
        k = self._inputs.common_count
        partial = []
        totals: dict[str, Array] = {}
        slopes = np.zeros((r, q, len(self.widths)))
        own_cov = np.zeros((r, q, q) if self._inputs.weights is None else (r, q, r, q))
        of_inputs = np.zeros((r, q))
        for section in self._sections(ops):
            sums = section.sums
            for name, x in self._summed(ops, section).items():
                totals.setdefault(name, np.zeros((r, *x.shape[1:])))[sums] += x
            own = section.setup.state.coefficients[..., self._is_own]
            assert section.setup.probes
            probes = section.setup.probes
            missed = (probes.y - probes.g)[..., : 2 * self._partial.stop]
            terms = section.setup.state.coefficients[..., self._is_partial]
            partial.append(_PartlyShared(terms, missed[..., 2 * k :].copy()))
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
        partial_cov = None
        if self._partial:
            whole = mapped(lambda *x: np.concatenate(x), *partial)
            partial_cov = self._partial_cov(whole.coefficients)
            totals["own_variance"] += np.diagonal(partial_cov).reshape(r, q)
            totals["own_missed"] += self._partial_missed(whole.missed)
            if self._partial_in_z:
                slopes[..., -self._partial_axes[-1] :] = self._partial_slopes(whole.coefficients)
        totals |= {"slopes": slopes, "of_inputs": of_inputs}
        flat = {name: x.reshape(1, r * q, *x.shape[2:]) for name, x in totals.items()}
        zeros = np.zeros((1, r * q))
        # One last probe stands for those along all the other axes, added in quadrature.
        y = np.dstack([flat["probe_y"], np.sqrt(flat["own_missed"])])
        g = np.dstack([flat["probe_g"], zeros])
        leading = both_ends(np.eye(min(len(self.widths), LEADING), k)[None])
        leading = np.dstack([leading, 0 * leading[..., 0]])
        widths = reaching_widths(self.widths, self.tail_widths)
        others = np.r_[np.repeat(widths[:k], 2), min(widths[k:], default=1)]
        quadratic = Quadratic(Marginals(self._axes[0]), self._function.control.paired)
        return PointSetup(
            state=GroupControl(quadratic, flat["shared"][0], own_cov, partial_cov),
            finite=np.ones(1, bool),
            centre=zeros,
            slope_direction=flat["slopes"] / ops.nonzero(ops.norm(flat["slopes"])),
            control_variance=np.vecdot(flat["shared"], flat["shared"]) + flat["own_variance"],
            equal_within=4 * DOUBLE_EPSILON * flat["size"],
            provably_constant=flat["moving"] == 0,
            has_step=np.zeros(1, bool),
            probes=probes_along(ops, y, g, leading, widths, others),
            rounding=Rounding(zeros, np.sqrt(flat["rounding"]), flat["of_inputs"], zeros),
        )

    def _partial_cov(self, coefficients: Array) -> Array:
        """Return the covariance of the partly shared terms, from those of all points.

        The product of two components is correlated between points as the product of their two
        correlations. That holds for the square of a normal component too.
        """
        control = self._function.control
        sharings = self._inputs.sharings
        kinds: dict[tuple[Sharing, ...], list[int]] = {}
        for place, feature in enumerate(np.flatnonzero(self._is_partial)):
            components = control.terms[: 1 if feature < control.k else 2, feature]
            kinds.setdefault(tuple(sharings[n] for n in components), []).append(place)
        total: Array = 0.0
        for factors, places in kinds.items():
            sharing = functools.reduce(Sharing.times, factors)
            total += sharing.covariance(coefficients[None, :, :, places], self._inputs.weights)[0]
        return total

    def _partial_missed(self, missed: Array) -> Array:
        """Return the squares of what the probes along the partly shared axes find, (r, q)."""
        if self._inputs.weights is None:
            return np.sum(missed**2, axis=-1)
        total: Array = 0.0
        for component, ends in zip(
            self._partial, np.dsplit(missed, len(self._partial)), strict=True
        ):
            cov = self._inputs.sharings[component].covariance(ends[None], self._inputs.weights)
            total += np.maximum(np.diagonal(cov[0]), 0).reshape(self._shape)
        return total

    def _partial_slopes(self, coefficients: Array) -> Array:
        """Return the slopes of the sums along the partly shared axes of z, (r, q, axes)."""
        weights = self._inputs.weights
        parts = []
        for place, component in enumerate(self._partial):  # The linear terms come first.
            root = self._inputs.sharings[component].root(slice(None))
            slopes = coefficients[..., place].T
            if weights is None:
                parts.append(slopes.T[..., None] * (root @ np.eye(root.shape[1]))[:, None])
            else:
                parts.append(np.stack([(row * slopes) @ root for row in weights]))
        return np.dstack(parts)

    def outputs(self, ops: Ops, state: GroupControl, z: Array) -> Outputs:
        size = max(16, 4 * self.max_entries // max(1, int(self._partial_axes[-1])))
        return in_tiles(ops, lambda _, tile: self._of_tile(ops, tile), None, z, 1, size)

    def _of_tile(self, ops: Ops, z: Array) -> Outputs:
        count = self._partial_axes[-1]
        if self._partial_in_z:
            partial = z[0, z.shape[1] - 1 - count : -1]
        else:
            partial = self._random.standard_normal((count, z.shape[-1]))
        totals = np.zeros((2, *self._shape, z.shape[-1]))
        k = self._inputs.marginals.k
        step = max(16, self.max_entries // (self._length * (k + self._shape[1])))
        for section in self._sections(ops):
            for draws in (slice(first, first + step) for first in range(0, z.shape[-1], step)):
                scores = self._scores(section.points, z[0, :, draws], partial[:, draws])
                found = self._function.outputs(ops, section.setup.state, scores)
                for total, x in zip(totals, found, strict=True):
                    total[section.sums, :, draws] += section.combined(x)
            self._advance(z.shape[-1] * len(section.setup.finite) / self._inputs.n)
        return Outputs(*totals.reshape(2, 1, -1, z.shape[-1]))

    def _scores(self, points: slice, z: Array, partial: Array) -> Array:
        """Return the normal scores of these points' components, with the row of ones."""
        common = self._inputs.common_count
        k = self._inputs.marginals.k
        scores = np.ones((points.stop - points.start if k > common else 1, k + 1, z.shape[-1]))
        scores[:, :common] = z[:common]
        blocks = np.split(partial, self._partial_axes[1:-1])
        for component, block in zip(self._partial, blocks, strict=False):
            scores[:, component] = self._inputs.sharings[component].root(points) @ block
        own = scores[:, self._partial.stop : -1]
        if self._own_in_z:
            own[:] = z[self._own_axes(points)].reshape(own.shape)
        else:
            own[:] = self._random.standard_normal(own.shape)
        return scores

    def control_cov(self, ops: Ops, state: GroupControl) -> Array:
        cov = state.shared @ state.shared.T
        if self._inputs.weights is None:
            blocks = np.arange(len(cov)).reshape(self._shape)
            cov[blocks[:, :, None], blocks[:, None, :]] += state.own_cov
        else:
            cov += state.own_cov.reshape(cov.shape)
        return (cov if state.partial_cov is None else cov + state.partial_cov)[None]
