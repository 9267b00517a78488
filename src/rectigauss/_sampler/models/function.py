"""Any function of rows as an integrand, with a quadratic as its control.

All of this runs on the host in float64, whatever arrays the function itself is given.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..._core import roots
from ..._core.exact.validity import EPSILON, correlations
from ..._core.ops import Array, Arrays, Ops
from ..._core.trees import mapped
from ..controls import quadratic as quadratic_control
from ..controls.flatten import norm
from ..controls.quadratic import MOST_PAIRED, Quadratic
from ..marginals import Axes
from . import resolution
from .base import Integrand, Known, in_tiles
from .rounding import Noise

_MOST_ROWS = 2**15  # in one call of the function
_MOST_ENTRIES = 2**21  # in its argument, or in any other array of those rows
_NUDGE = 2.0**-18  # of z: float64 sees it, and float32 does not where its rounding matters
DOUBLE = 2.0**-52  # the epsilon of float64


class Rows(Protocol):
    """The user's function, from (N, m) to (N, q). `numbers` says whose draw each row is."""

    inputs: int
    outputs: int
    epsilon: float  # of the narrowest dtype that it is known to use
    trusted: bool  # whether it cannot round more than that: it gives integers, or is a network

    def __call__(self, rows: Array, numbers: Array | None) -> Array: ...


def rows_at_once(width: int) -> int:
    return max(1, min(_MOST_ROWS, _MOST_ENTRIES // width))


class Points(NamedTuple):
    """The inputs are mean + scale * (z @ root), or with no root, z in the order of `places`."""

    mean: Array  # (n, 1, m)
    scale: Array  # (n, 1, m): their standard deviations
    root: Array | None  # (n, k, m)
    places: Array | None  # (n, 1, m)
    numbers: Array | None  # (n,)


def _principal_roots(ops: Ops, corr: Array) -> Arrays:
    """The rank, and rows (n, m, m) of which that many make a root."""
    xp, (values, vectors) = ops.xp, ops.eigh(-corr)
    values = xp.where(values < corr.shape[-1] * DOUBLE * values[:, :1], -values, 0.0)
    return xp.count_nonzero(values, axis=-1), xp.sqrt(values)[..., None] * vectors.mT


def by_axes(
    ops: Ops,
    mean: Array,
    std: Array | None,
    matrix: Array | None,
    numbers: Array | None,
    names: Sequence[str] | None,
) -> Iterator[tuple[Array, Points, Axes]]:
    """For each set of axes that any points have: which points, those points, and the axes.

    With the `names` of the inputs' distributions, each uncertain input keeps an axis of its own.
    Without them all are normal, and only the rank of the uncertainty counts.
    """
    xp, scale, corr, finite = ops.xp, std, None, ops.xp.all(ops.xp.isfinite(mean), axis=-1)
    if matrix is not None:
        sd, corr = correlations(ops, matrix)
        scale = sd if std is None else sd * std
        finite = finite & xp.all(xp.isfinite(matrix), axis=(1, 2))
    assert scale is not None
    finite, live, root = finite & xp.all(xp.isfinite(scale), axis=-1), scale > 0, None
    counts = xp.count_nonzero(live, axis=-1)
    if corr is not None:
        among = live[:1] if xp.all(live == live[:1]) else live
        corr = xp.where(among[:, :, None] & among[:, None, :] & xp.isfinite(corr), corr, 0.0)
        counts, root = (counts, roots.root(ops, corr)) if names else _principal_roots(ops, corr)
    mean = xp.where(finite[:, None], mean, math.nan)[:, None]
    whole = Points(mean, scale[:, None], None, None, numbers)
    keys = xp.unique(live, axis=0, return_inverse=True)[1].ravel() if names else counts
    keys = xp.broadcast_to(keys, (max(len(x) for x in whole if x is not None),))
    for key in xp.unique_values(keys):
        index = xp.nonzero(keys == key)[0]
        if names:
            chosen = xp.flatnonzero(live[index[0] % len(live)]).tolist() or [0]
            axes = Axes.of(names, chosen)
        else:
            chosen = list(range(max(1, int(key))))
            axes = Axes(("normal",) * len(chosen), turned=True)
        points = whole if root is None else whole._replace(root=root[:, chosen])
        points = mapped(lambda x, index=index: xp.take(x, index % len(x), axis=0), points)
        if root is None:
            moves = points.scale > 0
            places = xp.where(moves, xp.cumulative_sum(moves, axis=-1) - 1, 0)
            if axes.k <= MOST_PAIRED:
                points = points._replace(root=1.0 * (places == xp.arange(axes.k)[:, None]))
            elif axes.k < mean.shape[-1]:
                points = points._replace(places=places)
        yield index, points, axes


class State(NamedTuple):
    points: Points
    affine: Array | None  # (n, k + 1, m): with a root, it takes z and its ones to the inputs
    weights: Array | None = None  # of the control
    turn: Arrays | None = None  # with few dimensions it is in those two already


def _state(ops: Ops, points: Points) -> State:
    if points.root is None:
        return State(points, None)
    affine = ops.xp.concat([points.root * points.scale, points.mean], axis=1)
    return State(points._replace(root=None), affine)


@dataclass(frozen=True)
class Function(Integrand):
    f: Rows
    axes: Axes
    most_paired: int = MOST_PAIRED

    entries = 2**20
    partial = True

    @functools.cached_property
    def control(self) -> Quadratic:
        return Quadratic(self.axes.kurtoses, self.axes.k <= self.most_paired)

    def prepare(self, ops: Ops, points: Points) -> tuple[State, Known]:
        xp, state, k = ops.xp, _state(ops, points), self.axes.k
        y = xp.concat([self.at_values(ops, state, z)[0] for z in self._probes(ops)], axis=-1)
        changes = y[..., 1:] - y[..., :1]
        weights = self.control.fitted(ops, changes[..., 2:])
        size = xp.min(xp.where(xp.isfinite(y), xp.abs(y), math.inf), axis=-1)
        size = xp.where(size < math.inf, size, 0.0)
        noise = self._noise(ops, state, size, xp.abs(changes))
        state, jacobian = state._replace(weights=weights), weights[..., :k]
        if self.axes.turned:
            u, v = quadratic_control.turn(ops, weights, k)
            state, jacobian = state._replace(turn=(u, v)), jacobian - jacobian @ u @ v.mT
            if self.control.paired:
                axes = xp.eye(k) - u @ v.mT
                state = _state(ops, points._replace(root=axes.mT @ points.root))
                state = state._replace(weights=quadratic_control.rotated(ops, weights, axes))
        certain = xp.all(points.scale == 0, axis=-1)
        return state, Known(
            finite=xp.isfinite(points.mean[:, 0, 0]),
            forward=xp.zeros_like(size),
            linear=jacobian / ops.nonzero(norm(ops, jacobian)),
            control_variance=xp.vecdot(weights, weights),
            rounding=4 * DOUBLE * size,
            constant=xp.broadcast_to(certain, size.shape),
            varied=xp.zeros(size.shape, dtype=xp.bool),
            flips=xp.zeros(len(size), dtype=xp.bool),
            noise=noise,
        )

    def _noise(self, ops: Ops, state: State, size: Array, changes: Array) -> Noise:
        """Size the function's rounding. `changes` are those at the nudges and on the stencil."""
        xp, points = ops.xp, state.points
        live = points.scale[:, 0] > 0
        ratios = xp.where(live, xp.abs(points.mean[:, 0]) / points.scale[:, 0], 0.0)
        ratio = xp.max(ratios, axis=-1, keepdims=True)
        grain = xp.full(size.shape, self.f.epsilon)
        blur = grain * ratio
        if not self.f.trusted and self.f.epsilon < EPSILON:
            step = self._least_step(ops, state, size, changes)
            fine = resolution.is_fine(step, size)
            # An output that never changes may be a constant, or may have lost all to rounding.
            grain = xp.where(fine | (step == math.inf), EPSILON, grain)

            def at(rows: Array, owners: Array) -> Array:
                return self.f(rows, None if points.numbers is None else points.numbers[owners])

            rounded = resolution.rounded_inputs(ops, at, points.mean[:, 0], ratios, size.shape)
            blur = xp.maximum(blur, EPSILON * xp.where(fine, ratio, rounded))
        # The std of a rounding error is about a quarter of the spacing.
        quarter = 0.25 * xp.any(live, axis=-1, keepdims=True)
        return Noise(quarter * grain, quarter * blur, size, xp.zeros_like(size))

    def _least_step(self, ops: Ops, state: State, size: Array, changes: Array) -> Array:
        """Return the least change of each output that ignores both nudges, and else NaN."""
        xp = ops.xp
        reach = xp.max(changes, axis=-1)
        visible = _NUDGE * reach > 16 * DOUBLE * size  # or else float64 would ignore them too
        stepped = xp.all(changes[..., :2] == 0, axis=-1) & (visible | (reach == 0))
        if not xp.any(stepped):
            return xp.full(size.shape, math.nan)
        (y,) = self.outputs(ops, state, self._along_nudge(ops, (0.0, *resolution.LADDER)))
        changes = xp.concat([changes, xp.abs(y[..., 1:] - y[..., :1])], axis=-1)
        return xp.where(stepped, resolution.least_change(ops, changes), math.nan)

    def _along_nudge(self, ops: Ops, moves: Sequence[float]) -> Array:
        """Return z and its row of ones, for these moves along a direction that has every axis."""
        xp = ops.xp
        z = (xp.arange(self.axes.k)[:, None] + 2.0) ** -0.5 * xp.asarray(moves)
        return xp.concat([z, xp.ones_like(z[:1])])[None]

    def outputs(self, ops: Ops, state: State, z: Array) -> Arrays:
        return self.at_values(ops, state, self.axes.standardised(ops, z))

    def at_values(self, ops: Ops, state: State, z: Array) -> Arrays:
        """`outputs`, from the standardised values of the axes."""
        room = rows_at_once(max(self.f.inputs, self.f.outputs))
        return in_tiles(
            ops, functools.partial(self._at, ops), state, z, len(state.points.mean), room
        )

    def _at(self, ops: Ops, state: State, z: Array) -> Arrays:
        """y, and also g once there is a control."""
        xp, points, own = ops.xp, state.points, z[:, :-1]
        if state.turn:
            own = own - state.turn[0] @ (state.turn[1].mT @ own)
        if state.affine is None:
            whole = xp.broadcast_to(own, (len(points.mean), *own.shape[1:])).mT
            rows = whole if points.places is None else ops.pick(whole, points.places, -1)
            rows = points.mean + points.scale * rows
        elif state.turn:
            rows = own.mT @ state.affine[:, :-1] + points.mean
        else:
            rows = z.mT @ state.affine
        self.axes.write_lognormal(ops, rows, points.mean, points.scale, own)
        n, count, m = rows.shape
        numbers = None if points.numbers is None else xp.repeat(points.numbers, count)
        y = xp.reshape(self.f(xp.reshape(rows, (-1, m)), numbers), (n, count, -1))
        y = xp.ascontiguousarray(y.mT)
        if state.weights is None:
            return (y,)
        return y, self.control.at(ops, state.weights, own)

    def control_cov(self, ops: Ops, state: State) -> Array:
        assert state.weights is not None
        return state.weights @ state.weights.mT

    def _probes(self, ops: Ops) -> Iterator[Array]:
        """z and its row of ones, in pieces: at 0, a nudge to either side, and then the stencil."""
        xp, size = ops.xp, max(2, _MOST_ENTRIES // self.axes.k)
        nudges = self._along_nudge(ops, (0.0, _NUDGE, -_NUDGE))[0, :-1]
        for start in range(0, self.control.stencil_size, size):
            z = self.control.stencil(ops, start, start + size)
            z = z if start else xp.concat([nudges, z], axis=1)
            yield xp.concat([z, xp.ones_like(z[:1])])[None]
