"""Sampled Sobol indices of a function, on the host in float64.

A draw is two independent values of z, A and B. C_i is A with axis i taken from B. Then

    E (y(B) - c) (y(C_i) - y(A)) = S_i Var y   (Saltelli),
    E (y(C_i) - y(A))^2 / 2 = T_i Var y        (Jansen).

The same terms of the quadratic control have known means, and take out most of the noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..._core.ops import Array, Arrays, Ops
from ..._core.trees import mapped
from .. import sums
from ..distribution import WideNormal, even_widths
from ..draws import RUNS, Sobol
from ..loop import weighted_draws
from ..models.base import Known
from ..models.function import Function, State
from ..stopping import Findings, Status, Stopping

_FIRST = 64  # draws of each run in the first round. With 16, too many rare kinks were missed


class _Rows(NamedTuple):
    """Of the points that still draw."""

    places: Array
    state: State
    known: Known
    totals: sums.Sums | None = None  # of y(A) and y(B)
    terms: Array | None = None  # (n, y or g, S or T, k, q, runs)


def result_shapes(m: int, q: int) -> list[tuple[int, ...]]:
    """For a point: both kinds of index, their errors, draws, `Status` and lost probability."""
    return [(m, q)] * 4 + [()] * 3


@dataclass(frozen=True)
class IndexSampler:
    ops: Ops
    draws: Sobol  # of twice the axes
    integrand: Function
    stopping: Stopping

    def run(self, state: State, known: Known) -> Arrays:
        """The results of a block of points, in the order of `result_shapes`."""
        xp, (n, q), axes = self.ops.xp, known.forward.shape, self.integrand.axes
        shapes, most = result_shapes(self.integrand.f.inputs, q), self.stopping.max_draws // RUNS
        results = [xp.full((n, *shape), math.nan if shape else 0.0) for shape in shapes]
        rows, drawn = _taken(_Rows(xp.arange(n), state, known), known.finite), 0
        while count := len(rows.places):
            stop = min(max(_FIRST, 2 * drawn), most)
            size = self.integrand.piece_size((axes.k + 2) * max(2, count * q))
            for first in range(drawn, stop, size):
                rows = self._with_draws(rows, first, min(stop, first + size))
            assert rows.totals is not None
            drawn, total = stop, float(RUNS * stop)
            found = self.stopping.findings(
                self.ops, rows.known, rows.totals, None, total, stop == most
            )
            values, errors, status = self._indices(rows, found)
            done = (status < Status.SEARCHING) | (stop == most)
            status[done & found.undefined.any(axis=1)] = Status.UNDEFINED
            void = (found.moments.variance.value == 0) | ~found.varied
            void |= found.undefined | (status == Status.OVERFLOWED)[:, None]
            whole = xp.zeros((count, 4, *shapes[0]))  # an input with no axis has indices of 0
            whole[:, :, axes.inputs] = xp.concat([values, errors], axis=1)
            whole = xp.where(void[:, None, None], math.nan, whole).swapaxes(0, 1)
            now = (*whole, xp.full(count, total), status, found.lost)
            for result, x in zip(results, now, strict=True):
                result[rows.places[done]] = x[done]
            rows = _taken(rows._replace(known=rows.known._replace(varied=found.varied)), ~done)
        return tuple(results)

    def _outputs(self, state: State, z: Array) -> Array:
        """(n, y or g, k + 2, q, draws): at A, at B, and at each C_i."""
        ops, xp, k, draws = self.ops, self.ops.xp, self.integrand.axes.k, z.shape[-1]
        z = self.integrand.axes.standardised(ops, z[0, :-1].reshape(2, k, draws))[:, :, None]
        from_b = xp.concat([xp.zeros((k, 1), bool), xp.ones((k, 1), bool), xp.eye(k) > 0], axis=1)
        size, parts = max(1, self.integrand.entries // (k * draws)), []
        for first in range(0, k + 2, size):
            mixed = xp.where(from_b[:, first : first + size, None], z[1], z[0]).reshape(k, -1)
            mixed = xp.concat([mixed, xp.ones_like(mixed[:1])])[None]
            y = xp.stack(self.integrand.at_values(ops, state, mixed), axis=1)
            parts.append(y.reshape(*y.shape[:3], -1, draws).swapaxes(2, 3))
        return xp.concat(parts, axis=2)

    def _with_draws(self, rows: _Rows, start: int, stop: int) -> _Rows:
        ops, xp = self.ops, self.ops.xp
        distribution = WideNormal(self.draws.host, even_widths(2 * self.integrand.axes.unbounded))
        z, weights = weighted_draws(self.draws, distribution, start, stop)
        x = self._outputs(rows.state, z)
        lost = None
        if not xp.isfinite(xp.sum(x)):
            # An output loses a whole draw if any of the draw's evaluations is not finite.
            finite = xp.isfinite(x[:, 0])
            defined = xp.all(finite, axis=1)
            stand_in = sums.filled(
                ops, rows.totals, xp.where(defined, x[:, 0, 0], math.nan), defined
            )
            x[:, 0] = xp.where(defined[:, None], x[:, 0], stand_in[:, None])
            # `lost` stands for the probability that one evaluation is not finite.
            lost = weights * xp.mean(~finite, axis=1).reshape(
                *defined.shape[:2], *weights.shape[2:]
            )
        x = x.reshape(*x.shape[:-1], *weights.shape[2:])
        y, g = (xp.concat([x[:, n, 0], x[:, n, 1]], axis=-1) for n in range(2))
        halves = mapped(lambda w: 0.5 * xp.concat([w, w], axis=-1), (weights, lost))
        totals = sums.added(ops, rows.totals, y, g, *halves)
        changes, b, weights = x[:, :, 2:] - x[:, :, :1], x[:, :, 1:2], weights[:, None, None]
        # c is near the mean of y, as 0 is that of g, or the two terms would not agree.
        centre = totals.shift + xp.sum(totals.y - totals.g, axis=-1) / xp.sum(totals.mass, axis=-1)
        b[:, 0] -= centre[:, None, :, None, None]
        terms = xp.vecdot(changes, b * weights), 0.5 * xp.vecdot(changes * weights, changes)
        new = xp.stack(terms, axis=2)
        return rows._replace(totals=totals, terms=new if rows.terms is None else rows.terms + new)

    def _indices(self, rows: _Rows, found: Findings) -> Arrays:
        """Both kinds and their errors, each (n, 2, k, q), and the status of each point."""
        ops, xp, totals, terms = self.ops, self.ops.xp, rows.totals, rows.terms
        assert totals is not None
        assert terms is not None
        known = self.integrand.control.variances(ops, rows.state.weights)
        squares, moments = sums.squares(totals, found.moments.mean.value), found.moments
        most = sums.largest_coefficient(ops, sums.equal(ops, totals, rows.known.rounding)[1], known)
        squares, g_squares, g_variance, mass, most, variance, plain, stated = (
            x[:, None, None]
            for x in (
                *(squares, totals.gg, rows.known.control_variance, totals.mass, most),
                *(ops.nonzero(moments.variance.value), moments.std_error(ops), found.errors[1]),
            )
        )
        # An index is a ratio. Its error is that of the numerator less the index times the variance.
        guess = sums.controlled(ops, terms[:, 0], terms[:, 1], known, mass, 1.0, most).value
        guess = ops.clip(guess / variance, 0.0, 1.0)
        y, g = (terms[:, n] - guess[..., None] * x for n, x in enumerate((squares, g_squares)))
        fit = sums.controlled(ops, y, g, known - guess * g_variance, mass, 1.0, most)
        rounding = 2 * xp.sqrt(ops.at_least(stated**2 - plain**2, 0.0) / variance)
        errors = fit.error / variance
        beyond = errors > xp.maximum(rounding, self.stopping.tolerance)
        slow = xp.any(beyond & ~found.undefined[:, None, None], axis=(1, 2, 3))
        slow &= found.status != Status.OVERFLOWED
        return (
            ops.clip(guess + fit.value / variance, 0.0, 1.0),
            xp.hypot(errors, rounding),
            xp.where(slow, float(Status.SLOW), found.status),
        )


def _taken(rows: _Rows, which: Array) -> _Rows:
    """A row that all points share stays."""
    return rows if which.all() else mapped(lambda x: x[which] if len(x) == len(which) else x, rows)
