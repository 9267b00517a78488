"""The rounds of the sampler: each point doubles its draws until the rule for stopping is met."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._core.ops import Array, Arrays, Ops
from .._core.trees import Tree, leaves, mapped
from . import importance, sums
from .distribution import WideNormal
from .draws import RUNS, Sobol
from .models.base import Integrand, Known
from .statistics import covariance
from .statistics import interval as quantiles
from .stopping import Findings, Status, Stopping

DRAWS, STATUS, LOST = 4, 5, 6  # their places among the results
_FIRST = 16  # draws of each run in the first round
_UNFOCUSED = 256  # and before a slow point starts again, with a focus
_CACHED_ENTRIES = 2**18


class _Rows(NamedTuple):
    """Arrays with a row for each point of a group, and any padding that a compiler wants."""

    state: Any
    known: Known
    focus: importance.Focus | None = None
    totals: sums.Sums | None = None
    sample: quantiles.Sample | None = None


class _Group(NamedTuple):
    """Points that have had the same draws."""

    places: Array  # on the host: where each stands in the block
    rows: _Rows
    drawn: int = 0  # by each run, since the last start
    spent: int = 0  # and before it


def _weighted(draws: Sobol, distribution: WideNormal, start: int, stop: int) -> Arrays:
    return distribution.weighted(draws.uniform(start, stop))


_first_weighted = functools.lru_cache(32)(_weighted)  # they take longer than most points do


def weighted_draws(draws: Sobol, distribution: WideNormal, start: int, stop: int) -> Arrays:
    """z and its weights on the host, for draws `start` to `stop` of each run."""
    early = stop * RUNS * draws.dimension <= _CACHED_ENTRIES
    return (_first_weighted if early else _weighted)(draws, distribution, start, stop)


@dataclass(frozen=True)
class Sampler:
    ops: Ops
    draws: Sobol
    distribution: WideNormal
    integrand: Integrand
    stopping: Stopping

    def run(self, state: Any, known: Known) -> Arrays:
        """The results of a block of points, in the order of `result_shapes`."""
        ops, host, (n, q) = self.ops, self.draws.host.xp, known.forward.shape
        finite, parts = ops.to_numpy(known.finite), list[tuple[Array, Arrays]]()
        groups = self._chosen(_Group(host.arange(n), _Rows(state, known)), finite)
        while groups:
            groups += self._round(groups.pop(), parts)
        if not host.all(finite):
            like, shapes = known.forward, result_shapes(q, self.stopping.coverage)
            full = functools.partial(ops.xp.full, dtype=like.dtype, device=ops.device(like))
            nothing = tuple(
                full((1, *shape), math.nan if shape else 0.0) for shape in [(q,), *shapes]
            )
            parts.append((host.nonzero(~finite)[0], nothing))
        mean, variance, cov, *rest = self._joined(parts, n)
        return mean, covariance.semidefinite(ops, cov, variance), *rest

    def _round(self, group: _Group, parts: list[tuple[Array, Arrays]]) -> list[_Group]:
        """Adds draws. The results of points that stop go to `parts`, and the rest go on."""
        ops, stopping, rows = self.ops, self.stopping, group.rows
        most = stopping.max_draws // RUNS - group.spent
        # On a device an early round costs its launches, however few its draws.
        growth = 4 if group.drawn < _UNFOCUSED and ops.room(rows.known.forward) else 2
        stop, total = min(max(_FIRST, growth * group.drawn), most), RUNS * group.drawn
        for z, weights in self._pieces(rows, group.drawn, stop):
            total += z.shape[-1]
            rows = self._with_draws(rows, z, weights, total)
        judge = ops.compiled(Stopping.findings, stopping, ops)
        found = judge(rows.known, rows.totals, rows.sample, float(total), stop == most)
        rows = rows._replace(known=rows.known._replace(varied=found.varied))
        group, status = group._replace(rows=rows, drawn=stop), ops.to_numpy(found.status)
        status = status[: len(group.places)]
        going = (status >= Status.SEARCHING) & (stop < most)
        if not going.all():
            parts.append((group.places[~going], self._results(group, found, ~going)))
        # An interval needs both tails of every output, so there the draws keep no focus.
        late = not (rows.focus or stopping.coverage) and _UNFOCUSED <= stop <= most // 4
        slow = going & (status == Status.SLOW) & late
        return [*map(self._focused, self._chosen(group, slow)), *self._chosen(group, going & ~slow)]

    def _pieces(self, rows: _Rows, start: int, stop: int) -> Iterator[Arrays]:
        """z and its weights for draws `start` to `stop` of each run, as many at a time as fit."""
        ops, like, (n, q, k) = self.ops, rows.known.forward, rows.known.linear.shape
        size = self.integrand.piece_size(
            max(n * q, (k + 1) * (n if rows.focus else 1)), ops.room(like)
        )
        draws = self.draws.for_a_focus() if rows.focus else self.draws
        for first in range(start, stop, size):
            arrays = weighted_draws(draws, self.distribution, first, min(stop, first + size))
            z, weights, widths = (
                ops.from_numpy(x, like.dtype, ops.device(like))
                for x in (*arrays, self.distribution.widths)
            )
            yield rows.focus.applied(ops, z, weights, widths) if rows.focus else (z, weights)

    def _outputs(self, rows: _Rows, z: Array, weights: Array) -> Arrays:
        """y, g and their weights, and then the weights of any values of y that were not finite."""
        xp, (y, g) = self.ops.xp, self.integrand.outputs(self.ops, rows.state, z)
        if not self.integrand.partial or xp.isfinite(xp.sum(y)):
            return y, g, weights, None
        defined = xp.isfinite(y)
        lost = xp.where(xp.reshape(defined, (*y.shape[:2], *weights.shape[2:])), 0.0, weights)
        return sums.filled(self.ops, rows.totals, y, defined), g, weights, lost

    def _with_draws(self, rows: _Rows, z: Array, weights: Array, total: int) -> _Rows:
        ops, coverage = self.ops, self.stopping.coverage
        add, outputs = ops.compiled(_added, ops, coverage), self._outputs(rows, z, weights)
        totals, sample = add(rows._replace(state=None), z, *outputs)
        if coverage and sample.values.shape[-1] > 2 * total**0.5 + 64:
            sample = quantiles.thinned(ops, sample, coverage, total)
        return rows._replace(totals=totals, sample=sample)

    def _focused(self, group: _Group) -> _Group:
        """The group with no draws, and with a focus that is fitted to those that it had."""
        ops, rows, seen = self.ops, group.rows, 0.0
        assert rows.totals is not None
        variance = rows.known.control_variance
        equal_runs = sums.equal(ops, rows.totals, rows.known.rounding)[1]
        found = sums.moments(ops, rows.totals, variance, equal_runs)
        defined = sums.lost_probability(ops, rows.totals)[0] < self.stopping.tolerance**2
        for z, weights in self._pieces(rows, 0, group.drawn):
            y, g, weights, _ = self._outputs(rows, z, weights)
            y = y - rows.totals.shift[..., None]
            shares = sums.influence(ops, y, g, variance, found, defined)
            shares = shares * ops.xp.reshape(weights, (weights.shape[0], -1))
            seen = seen + importance.moments(ops, z, shares)
        rows = _Rows(rows.state, rows.known, importance.fitted(ops, seen))
        return _Group(group.places, rows, spent=group.drawn)

    def _results(self, group: _Group, found: Findings, which: Array) -> Arrays:
        ops, rows = self.ops, group.rows
        control_cov = self.integrand.control_cov(ops, rows.state)
        chosen = self._taken((rows.known.forward, rows.totals, control_cov, found), which)
        return ops.compiled(_results, ops)(*chosen, float(RUNS * (group.spent + group.drawn)))

    def _taken(self, tree: Tree, which: Array) -> Tree:
        """The rows that these flags pick, and padding. A row that all points share stays."""
        host = self.draws.host.xp
        if host.all(which):
            return tree
        index = host.nonzero(which)[0]
        padding = host.full(self.ops.padded_size(len(index)) - len(index), index[0])
        return self._indexed(tree, host.concat([index, padding]))

    def _indexed(self, tree: Tree, index: Array) -> Tree:
        like = leaves(tree)[0]
        return self.ops.compiled(_indexed, self.ops)(tree, self.ops.indices(index, like))

    def _chosen(self, group: _Group, which: Array) -> list[_Group]:
        """The group of these points, if there are any."""
        if not which.any():
            return []
        return [group._replace(places=group.places[which], rows=self._taken(group.rows, which))]

    def _joined(self, parts: list[tuple[Array, Arrays]], n: int) -> Arrays:
        if len(parts) == 1 and parts[0][1][0].shape[0] == n:
            return parts[0][1]
        xp, host, start = self.ops.xp, self.draws.host.xp, 0
        order = host.zeros(n, dtype=host.int64)
        for places, results in parts:  # the one row of NaN serves all of its places
            order[places] = start + host.arange(len(places)) % results[0].shape[0]
            start += results[0].shape[0]
        return self._indexed(mapped(lambda *x: xp.concat(x), *(x for _, x in parts)), order)


def result_shapes(q: int, coverage: float | None) -> list[tuple[int, ...]]:
    """For a point: mean, cov, two errors, draws, `Status`, lost probability, and any interval."""
    return [(q,), (q, q), (q,), (q,), (), (), ()] + [(q,)] * (3 if coverage else 0)


def _indexed(ops: Ops, tree: Tree, index: Array) -> Tree:
    return mapped(lambda x: ops.rows(x, index), tree)


def _added(
    ops: Ops,
    coverage: float | None,
    rows: _Rows,
    z: Array,
    y: Array,
    g: Array,
    weights: Array,
    lost: Array | None,
) -> tuple[sums.Sums, quantiles.Sample | None]:
    xp, shape = ops.xp, (*rows.known.forward.shape, *weights.shape[2:])
    y, g, sample = xp.reshape(y, shape), xp.reshape(g, shape), None
    if coverage:
        linear = xp.reshape(ops.matmul(rows.known.linear, z[:, :-1, :]), shape)
        sample = quantiles.added(ops, rows.sample, y, linear, weights, coverage)
    return sums.added(ops, rows.totals, y, g, weights, lost), sample


def _results(
    ops: Ops, forward: Array, totals: sums.Sums, control_cov: Array, found: Findings, draws: float
) -> Arrays:
    xp, moments, status = ops.xp, found.moments, found.status
    void = xp.where(found.undefined, math.nan, xp.zeros_like(forward))
    mean, variance, *rest = (
        x + void
        for x in (
            forward + (totals.shift + moments.mean.value),
            moments.variance.value,
            *found.errors,
            *found.interval,
        )
    )
    cov = covariance.controlled(ops, totals, control_cov, moments)
    return (
        mean,
        variance,
        cov,
        *rest[:2],
        xp.full_like(status, draws),
        status,
        found.lost,
        *rest[2:],
    )
