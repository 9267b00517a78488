"""The one loop. It doubles the draws, and retires each point when its statistics are satisfied."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.ops import Array, Ops
from .._core.trees import Tree, leaves, mapped
from . import importance
from .draws import Draws
from .models.base import Model, PointSetup, Sample
from .sobol import REPLICATES
from .statistics.base import Results, Shapes, Statistic
from .status import Status
from .stopping import Progress, Stopping
from .sums import Jumps, MomentFit, ReplicateSums, added, with_jumps, without_nonfinite

_BEFORE_PROPOSAL = 256  # A slow point starts again after so many draws of each replicate.


@dataclass(frozen=True)
class Plan:
    """What to estimate, when to stop, and which draws to take."""

    statistics: tuple[Statistic, ...]
    stopping: Stopping
    seed: int

    def shapes(self, m: int, q: int) -> Shapes:
        """Return the shapes of the statistics' results, and of the three that the loop adds."""
        shapes = {name: x for each in self.statistics for name, x in each.shapes(m, q).items()}
        return shapes | {"draws": (), "status": (), "nonfinite": ()}

    def entries(self, m: int, q: int) -> int:
        """Return about how many numbers the loop holds for one point."""
        own = sum(x.entries(m, q, self.stopping.max_draws) for x in self.statistics)
        return own + 4 * REPLICATES * q


class _PointArrays(NamedTuple):
    """All that is held for some points, with a row for each and any padding that a compiler wants.

    Attributes:
        varied: As in `Progress`.
        own_sums: Those of each statistic.
        fit: That of the last round.
        jumps: Those of this round.
        error_moments: Those of this round, if a proposal may be fitted at its end.
    """

    setup: PointSetup
    varied: Array
    own_sums: tuple[Any, ...]
    proposal: importance.Proposal | None = None
    sums: ReplicateSums | None = None
    fit: MomentFit | None = None
    jumps: Jumps | None = None
    error_moments: Array | None = None


class _Cohort(NamedTuple):
    """Points that have had the same draws.

    Attributes:
        index: Where each point stands in the block, in NumPy.
        drawn: The draws of each replicate that are in the sums.
        discarded: Those that were made before the points started again.
    """

    index: Array
    arrays: _PointArrays
    drawn: int = 0
    discarded: int = 0


class _Retired(NamedTuple):
    index: Array
    results: Results


@dataclass(frozen=True)
class Loop:
    """Samples a model for some statistics, on the arrays that `ops` works on."""

    ops: Ops
    model: Model
    plan: Plan

    def run(self, setup: PointSetup) -> Results:
        """Return the results for a block of points. It is empty if none of them is finite."""
        ops = self.ops
        finite = ops.to_numpy(setup.finite)
        arrays = _PointArrays(setup, ops.xp.zeros_like(setup.provably_constant), self._no_sums())
        cohorts = self._selected(_Cohort(np.arange(len(finite)), arrays), finite)
        retired: list[_Retired] = []
        while cohorts:
            cohorts += self._round(cohorts.pop(), retired)
        results = self._in_order(retired, finite) if retired else {}
        for statistic in self.plan.statistics if retired else ():
            results = statistic.finished(ops, results)
        return results

    def _no_sums(self) -> tuple[None, ...]:
        return (None,) * len(self.plan.statistics)

    def _round(self, cohort: _Cohort, retired: list[_Retired]) -> list[_Cohort]:
        """Add draws. Append the points that stop to `retired`, and return those that go on."""
        ops = self.ops
        statistics = self.plan.statistics
        arrays = cohort.arrays
        available = self.plan.stopping.max_draws // REPLICATES - cohort.discarded
        # On a device an early round costs its launches, however few its draws.
        growth = 4 if cohort.drawn < _BEFORE_PROPOSAL and ops.room(arrays.setup.centre) else 2
        # A point that starts again must draw enough to meet again whatever it had met.
        least = max(cohort.discarded, *(x.first_round for x in statistics))
        stop = min(max(growth * cohort.drawn, least), available)
        may_restart = all(x.allows_proposal for x in statistics) and not arrays.proposal
        may_restart = may_restart and _BEFORE_PROPOSAL <= stop <= available // 4
        add = ops.compiled(_added, ops, statistics, may_restart)
        for start, end in self._pieces(arrays, cohort.drawn, stop):
            arrays = add(arrays, self._sample(arrays, start, end))
            pairs = zip(statistics, arrays.own_sums, strict=True)
            arrays = arrays._replace(
                own_sums=tuple(x.compacted(ops, own, REPLICATES * end) for x, own in pairs)
            )
        judge = ops.compiled(_judged, ops, statistics, self.plan.stopping)
        progress, status = judge(arrays, float(REPLICATES * stop), stop == available)
        arrays = arrays._replace(varied=progress.varied, fit=progress.fit, jumps=None)
        cohort = cohort._replace(arrays=arrays, drawn=stop)
        on_host = ops.to_numpy(status)[: len(cohort.index)]
        going = (on_host >= Status.SEARCHING) & (stop < available)
        if not going.all():
            chosen = self._rows((arrays.own_sums, progress, status), ~going)
            retired.append(_Retired(cohort.index[~going], self._results(cohort, *chosen)))
        slow = going & (on_host == Status.SLOW) & may_restart
        return [
            *map(self._restarted, self._selected(cohort, slow)),
            *self._selected(cohort, going & ~slow),
        ]

    def _pieces(self, arrays: _PointArrays, start: int, stop: int) -> list[tuple[int, int]]:
        """Divide draws `start` to `stop` of each replicate into ranges that fit the memory."""
        n, q = arrays.varied.shape
        z_entries = (len(self.model.widths) + 1) * (n if arrays.proposal else 1)
        entries = REPLICATES * max(z_entries, n * q * self.model.evaluations)
        fitting = max(self.model.max_entries, self.ops.room(arrays.setup.centre)) // entries
        size = 1 << max(0, fitting.bit_length() - 1)
        return [(first, min(stop, first + size)) for first in range(start, stop, size)]

    def _uploaded(self, arrays: _PointArrays, x: Array) -> Array:
        like = arrays.setup.centre
        return self.ops.from_numpy(x, like.dtype, self.ops.device(like))

    def _widths(self, arrays: _PointArrays) -> Array:
        return self._uploaded(arrays, np.reshape(self.model.widths, (1, -1, 1)))

    def _sample(self, arrays: _PointArrays, start: int, stop: int) -> Sample:
        source = Draws(self.model.widths, (self.plan.seed,))
        source = source.restarted() if arrays.proposal else source
        draws = mapped(functools.partial(self._uploaded, arrays), source.between(start, stop))
        if arrays.proposal:
            draws = arrays.proposal.applied(self.ops, draws, self._widths(arrays))
        sample = self.model.sample(self.ops, arrays.setup.state, draws)
        return (
            without_nonfinite(self.ops, sample, arrays.sums)
            if self.model.may_be_nonfinite
            else sample
        )

    def _restarted(self, cohort: _Cohort) -> _Cohort:
        """Return the cohort with no draws, and with a proposal that is fitted to those it had."""
        old = cohort.arrays
        proposal = importance.fitted(self.ops, old.error_moments)
        setup = old.setup._replace(
            probes=proposal.reaching(self.ops, old.setup.probes, self._widths(old))
        )
        arrays = _PointArrays(setup, old.varied, self._no_sums(), proposal)
        return _Cohort(cohort.index, arrays, discarded=cohort.drawn)

    def _results(
        self, cohort: _Cohort, own_sums: Any, progress: Progress, status: Array
    ) -> Results:
        """Return the results of points that stop. An output that is often not finite gets NaN."""
        xp = self.ops.xp
        results: Results = {}
        for statistic, own in zip(self.plan.statistics, own_sums, strict=True):
            results |= statistic.results(self.ops, own, progress, self.model)
        for x in results.values() if self.model.may_be_nonfinite else ():
            np.moveaxis(x, -1, 1)[progress.often_nonfinite] = math.nan
        results["draws"] = progress.draws[:, 0] + float(REPLICATES * cohort.discarded)
        return results | {"status": status, "nonfinite": xp.max(progress.nonfinite, axis=-1)}

    def _rows(self, tree: Tree, keep: Array) -> Tree:
        """Keep the rows that are flagged in `keep`, and pad them as a compiler wants."""
        if keep.all():
            return tree
        index = np.flatnonzero(keep)
        return self._take(tree, np.resize(index, self.ops.padded_size(len(index))))

    def _take(self, tree: Tree, index: Array) -> Tree:
        return self.ops.compiled(_taken, self.ops)(tree, self.ops.indices(index, leaves(tree)[0]))

    def _selected(self, cohort: _Cohort, keep: Array) -> list[_Cohort]:
        """Return the cohort of the points that are flagged in `keep`, if there are any."""
        if not keep.any():
            return []
        return [cohort._replace(index=cohort.index[keep], arrays=self._rows(cohort.arrays, keep))]

    def _in_order(self, retired: list[_Retired], finite: Array) -> Results:
        """Join the results in the order of the block. A point that is not finite gets NaN."""
        xp = self.ops.xp
        parts = [x.results for x in retired]
        if len(parts) == 1 and finite.all():
            return parts[0]
        parts.append(
            mapped(lambda x: xp.full_like(x[:1, ...], math.nan if x.ndim > 1 else 0.0), parts[0])
        )
        starts = np.cumsum([0, *(x["status"].shape[0] for x in parts[:-1])])
        order = np.full(len(finite), starts[-1])
        for start, (index, _) in zip(starts, retired, strict=False):
            order[index] = start + np.arange(len(index))
        return self._take(mapped(lambda *x: xp.concat(x), *parts), order)


def _taken(ops: Ops, tree: Tree, index: Array) -> Tree:
    return mapped(lambda x: ops.rows(x, index), tree)


def _added(
    ops: Ops,
    statistics: tuple[Statistic, ...],
    may_restart: bool,
    arrays: _PointArrays,
    sample: Sample,
) -> _PointArrays:
    sums = added(ops, arrays.sums, sample)
    if may_restart and arrays.fit:
        moments = importance.error_moments(ops, sample, arrays.setup, sums, arrays.fit)
        arrays = arrays._replace(
            error_moments=moments + arrays.error_moments if arrays.jumps else moments
        )
    pairs = zip(statistics, arrays.own_sums, strict=True)
    own_sums = tuple(x.update(ops, own, sample, arrays.setup, sums) for x, own in pairs)
    jumps = with_jumps(ops, arrays.jumps, sample, sums.shift, arrays.fit)
    return arrays._replace(sums=sums, own_sums=own_sums, jumps=jumps)


def _judged(
    ops: Ops,
    statistics: tuple[Statistic, ...],
    stopping: Stopping,
    arrays: _PointArrays,
    draws: float,
    last: bool,
) -> tuple[Progress, Array]:
    """Return what the draws show, and the `Status` of each point."""
    assert arrays.sums
    assert arrays.jumps
    progress = stopping.progress(
        ops, arrays.setup, arrays.sums, arrays.jumps, arrays.varied, draws, last
    )
    pairs = zip(statistics, arrays.own_sums, strict=True)
    wanted = functools.reduce(
        ops.xp.maximum,
        (x.status(ops, own, progress) for x, own in pairs),
    )
    return progress, stopping.status(ops, progress, wanted, last)
