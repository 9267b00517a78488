"""Any function of rows as an integrand, with a quadratic as its control.

All of this runs on the host in float64, whatever arrays the function itself is given.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..exact.validity import EPSILON, correlations
from ..ops import Array, Arrays, Ops
from ..trees import mapped
from . import quadratic_control
from .flatten import norm
from .integrand import Integrand, Known, in_tiles
from .noise import Noise

_MOST_ROWS = 2**15  # in one call of the function
_MOST_ENTRIES = 2**21  # in its argument, or in any other array of those rows
_NUDGE = 2.0**-18  # of z: float64 sees it, and float32 does not where its rounding matters
_DOUBLE = 2.0**-52


class Rows(Protocol):
    """The user's function, from (N, m) to (N, q). `numbers` says whose draw each row is."""

    inputs: int
    outputs: int
    epsilon: float  # of the narrowest dtype that it is known to use
    whole: bool  # whether it gives integers or truth values, which are never rounded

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


def _roots(ops: Ops, corr: Array, live: Array) -> Arrays:
    """The rank among the live inputs, and rows (n, m, m) of which that many make a root."""
    xp, live = ops.xp, live[:1] if ops.xp.all(live == live[:1]) else live
    live = live[:, :, None] & live[:, None, :] & xp.isfinite(corr)
    values, vectors = xp.linalg.eigh(-xp.where(live, corr, 0.0))
    values = xp.where(values < corr.shape[-1] * _DOUBLE * values[:, :1], -values, 0.0)
    return xp.count_nonzero(values, axis=-1), xp.sqrt(values)[..., None] * vectors.mT


def by_dimension(
    ops: Ops, mean: Array, std: Array | None, matrix: Array | None, numbers: Array | None
) -> Iterator[tuple[Array, int, Points]]:
    """For each dimension k of the uncertainty: which points have it, k, and those points."""
    xp, scale, finite = ops.xp, std, ops.xp.all(ops.xp.isfinite(mean), axis=-1)
    if matrix is None:
        assert scale is not None
        counts, roots = xp.count_nonzero(scale > 0, axis=-1), None
    else:
        sd, corr = correlations(ops, matrix)
        scale, finite = (
            sd if std is None else sd * std,
            finite & xp.all(xp.isfinite(matrix), axis=(1, 2)),
        )
        counts, roots = _roots(ops, corr, scale > 0)
    finite = finite & xp.all(xp.isfinite(scale), axis=-1)
    whole = Points(
        xp.where(finite[:, None], mean, math.nan)[:, None], scale[:, None], None, None, numbers
    )
    counts = xp.broadcast_to(counts, (max(len(x) for x in whole if x is not None),))
    for count in xp.unique_values(counts):
        k, index = max(1, int(count)), xp.nonzero(counts == count)[0]
        points = whole if roots is None else whole._replace(root=roots[:, :k])
        points = mapped(lambda x, index=index: xp.take(x, index % len(x), axis=0), points)
        if roots is None:
            live = points.scale > 0
            places = xp.where(live, xp.cumulative_sum(live, axis=-1) - 1, 0)
            if k <= quadratic_control.MOST_PAIRED:
                points = points._replace(root=1.0 * (places == xp.arange(k)[:, None]))
            elif k < mean.shape[-1]:
                points = points._replace(places=places)
        yield index, k, points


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

    entries = 2**20
    partial = True

    def prepare(self, ops: Ops, points: Points, k: int) -> tuple[State, Known]:
        xp, state = ops.xp, _state(ops, points)
        y = xp.concat([self.outputs(ops, state, z)[0] for z in _probes(ops, k)], axis=-1)
        changes = y[..., 1:] - y[..., :1]
        weights = quadratic_control.fitted(ops, changes[..., 2:], k)
        u, v = quadratic_control.turn(ops, weights, k)
        jacobian = weights[..., :k] - weights[..., :k] @ u @ v.mT
        if k <= quadratic_control.MOST_PAIRED:
            axes = xp.eye(k) - u @ v.mT
            state = _state(ops, points._replace(root=axes.mT @ points.root))
            state = state._replace(weights=quadratic_control.rotated(ops, weights, axes))
        else:
            state = state._replace(weights=weights, turn=(u, v))
        size = xp.min(xp.where(xp.isfinite(y), xp.abs(y), math.inf), axis=-1)
        size, certain = xp.where(size < math.inf, size, 0.0), xp.all(points.scale == 0, axis=-1)
        return state, Known(
            finite=xp.isfinite(points.mean[:, 0, 0]),
            forward=xp.zeros_like(size),
            linear=jacobian / ops.nonzero(norm(ops, jacobian)),
            control_variance=xp.vecdot(weights, weights),
            rounding=4 * _DOUBLE * size,
            constant=xp.broadcast_to(certain, size.shape),
            varied=xp.zeros(size.shape, dtype=xp.bool),
            flips=xp.zeros(len(size), dtype=xp.bool),
            noise=self._noise(ops, points, size, xp.abs(changes)),
        )

    def _noise(self, ops: Ops, points: Points, size: Array, changes: Array) -> Noise:
        """A function that gives float64 may round inside. It then ignores both nudges."""
        xp, live = ops.xp, points.scale > 0
        ratio = xp.max(xp.where(live, xp.abs(points.mean) / points.scale, 0.0), axis=-1)
        reach = xp.max(changes, axis=-1)
        visible = (_NUDGE * reach > 16 * _DOUBLE * size) & (16 * _DOUBLE * ratio < _NUDGE)
        hidden = xp.all(changes[..., :2] == 0, axis=-1) & (visible | (reach == 0))
        epsilon = xp.where(
            hidden & (not self.f.whole), max(EPSILON, self.f.epsilon), self.f.epsilon
        )
        epsilon = 0.25 * epsilon * xp.any(live, axis=-1)
        return Noise(epsilon, epsilon * ratio)

    def outputs(self, ops: Ops, state: State, z: Array) -> Arrays:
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
        n, count, m = rows.shape
        numbers = None if points.numbers is None else xp.repeat(points.numbers, count)
        y = xp.reshape(self.f(xp.reshape(rows, (-1, m)), numbers), (n, count, -1))
        y = xp.ascontiguousarray(y.mT)
        if state.weights is None:
            return (y,)
        return y, quadratic_control.at(ops, state.weights, own)

    def control_cov(self, ops: Ops, state: State) -> Array:
        assert state.weights is not None
        return state.weights @ state.weights.mT


def _probes(ops: Ops, k: int) -> Iterator[Array]:
    """z and its row of ones, in pieces: at 0, a nudge to either side, and then the stencil."""
    xp, size = ops.xp, max(2, _MOST_ENTRIES // k)
    nudges = (xp.arange(k)[:, None] + 2.0) ** -0.5 * xp.asarray([0.0, _NUDGE, -_NUDGE])
    for start in range(0, quadratic_control.stencil_size(k), size):
        z = quadratic_control.stencil(ops, k, start, start + size)
        z = z if start else xp.concat([nudges, z], axis=1)
        yield xp.concat([z, xp.ones_like(z[:1])])[None]
