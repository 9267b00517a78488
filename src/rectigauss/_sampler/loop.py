"""The one loop. It doubles the draws, and retires each point when its statistics are satisfied."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.ops import Array, Ops, Results
from .._core.trees import Tree, mapped
from .._engines.tasks import Shapes
from .draws import Draws, WeightedDraws
from .models.base import Model, PointSetup, Sample
from .sobol import REPLICATES
from .statistics.base import Statistic
from .status import Status
from .stopping import Progress, Stopping
from .sums import ReplicateSums, added, without_nonfinite

Statistics = tuple[Statistic, ...]
_EARLY = 256  # On a device, a round of up to this many draws a replicate costs only its launches.


@dataclass(frozen=True)
class Plan:
    """What to estimate, when to stop, and which draws to take."""

    statistics: Statistics
    stopping: Stopping
    seed: int

    @property
    def draws_output_errors(self) -> bool:
        return any(x.draws_output_errors for x in self.statistics)

    def shapes(self, m: int, q: int) -> Shapes:
        """Return the shapes of the statistics' results, and of the three that the loop adds."""
        shapes: Shapes = {}
        for statistic in self.statistics:
            shapes |= statistic.shapes(m, q)
        return shapes | {"draws": (), "status": (), "nonfinite": ()}

    def entries(self, m: int, q: int) -> int:
        """Return about how many numbers the loop holds for one point."""
        own = sum(x.entries(m, q, self.stopping.max_draws) for x in self.statistics)
        return own + 4 * REPLICATES * q


class _PointArrays(NamedTuple):
    """The loop's arrays for some points, with a row for each and any padding that a compiler wants.

    Attributes:
        varied: As in `Progress`.
        own_sums: Those of each statistic.
    """

    setup: PointSetup
    varied: Array
    own_sums: tuple[Any, ...]
    sums: ReplicateSums | None = None


class _Cohort(NamedTuple):
    """Points that have had the same draws.

    Attributes:
        places: Where each point stands in the block, in NumPy.
        drawn: The draws of each replicate that are in the sums.
        discarded: Those that were made before the points started again, for each time they did.
    """

    places: Array
    arrays: _PointArrays
    drawn: int = 0
    discarded: tuple[int, ...] = ()


class Loop:
    """Samples a model by a plan, for one block of points, on the arrays that `ops` works on."""

    def __init__(self, ops: Ops, model: Model, plan: Plan, setup: PointSetup) -> None:
        prototype = setup.centre
        self.ops = ops
        self.model = model
        self.plan = plan
        self._setup = setup
        self._no_sums = (None,) * len(plan.statistics)
        self._device_entries = ops.max_entries(prototype)
        self._upload = functools.partial(
            ops.from_numpy, dtype=prototype.dtype, device=ops.device(prototype)
        )
        self._widths = np.reshape(model.widths, (1, -1, 1))
        self._retired: list[tuple[Array, Results]] = []

    def run(self) -> Results:
        """Return the results. There are none if no point is finite."""
        finite = self.ops.to_numpy(self._setup.finite)
        varied = self.ops.xp.zeros_like(self._setup.provably_constant)
        everyone = _Cohort(np.arange(len(finite)), _PointArrays(self._setup, varied, self._no_sums))
        cohorts = self._selected(everyone, finite)
        if not cohorts:
            return {}
        while cohorts:
            cohorts += self._round(cohorts.pop())
        results = self._in_order(finite)
        for statistic in self.plan.statistics:
            results = statistic.finished(self.ops, results)
        return results

    def _round(self, cohort: _Cohort) -> list[_Cohort]:
        """Add draws, retire the points that stop, and return those that go on."""
        statistics = self.plan.statistics
        available = self.plan.stopping.max_draws // REPLICATES - sum(cohort.discarded)
        growth = 4 if cohort.drawn < _EARLY and self._device_entries else 2
        # A point that starts again draws at least as much as before, so it is likely to meet the
        # same rare events.
        least = *cohort.discarded[-1:], *(x.first_round for x in statistics)
        stop = min(max(growth * cohort.drawn, *least), available)
        # The size of a sample depends on the size of one point alone. So a point's result does not
        # depend on the others in its batch.
        outputs = cohort.arrays.varied.shape[1] * self.model.evaluations
        entries = max(self._widths.size + 1, outputs)
        fitting = max(
            1, max(self.model.max_entries, self._device_entries) // (REPLICATES * entries)
        )
        size = min(stop - cohort.drawn, 1 << fitting.bit_length() - 1)
        count = len(cohort.places)
        if count > fitting // size:
            first_half = np.arange(count) < count // 2
            return self._selected(cohort, ~first_half) + self._selected(cohort, first_half)
        cohort, sample = self._with_draws(cohort, stop, size)
        assess = self.ops.compiled(_assessed, self.ops, statistics, self.plan.stopping)
        progress, status = assess(
            cohort.arrays, sample, float(REPLICATES * stop), stop == available
        )
        cohort = cohort._replace(arrays=cohort.arrays._replace(varied=progress.varied))
        on_host = self.ops.to_numpy(status)[:count]
        going = (on_host >= Status.SEARCHING) & (stop < available)
        if (spent := progress.setup.spent) is not None:
            going &= REPLICATES * (available - 2 * stop) >= spent
        if not going.all():
            stopped = self._rows((cohort.arrays.own_sums, progress, status), ~going)
            self._retired.append((cohort.places[~going], self._results(cohort, *stopped)))
        slow = going & (on_host == Status.SLOW) & (stop <= available // 4)
        return self._continued(cohort, sample, progress, going, slow)

    def _with_draws(self, cohort: _Cohort, stop: int, size: int) -> tuple[_Cohort, Sample]:
        """Draw up to `stop` in each replicate, `size` at a time. Return the last sample too."""
        ops = self.ops
        statistics = self.plan.statistics
        arrays = cohort.arrays
        for start in range(cohort.drawn, stop, size):
            end = min(stop, start + size)
            sample = self._sample(arrays, start, end, len(cohort.discarded))
            arrays = ops.compiled(_added, ops, statistics)(arrays, sample)
            pairs = zip(statistics, arrays.own_sums, strict=True)
            own_sums = tuple(x.compacted(ops, own, REPLICATES * end) for x, own in pairs)
            arrays = arrays._replace(own_sums=own_sums)
        return cohort._replace(arrays=arrays, drawn=stop), sample

    def _continued(
        self, cohort: _Cohort, sample: Sample, progress: Progress, going: Array, slow: Array
    ) -> list[_Cohort]:
        """Return the points that are `going` on. Those that are `slow` may start again."""
        first, *_ = statistics = self.plan.statistics
        restart = None
        allowed = cohort.drawn >= first.before_proposal and all(
            x.allows_proposal for x in statistics
        )
        if allowed and slow.any():
            own = cohort.arrays.own_sums[0]
            restart = first.restart(self.ops, own, sample, progress, self.model, slow)
        if restart is None:
            return self._selected(cohort, going)
        fresh = _PointArrays(restart.setup, progress.varied, self._no_sums)
        restarted = _Cohort(cohort.places, fresh, discarded=(*cohort.discarded, cohort.drawn))
        return self._selected(restarted, restart.flags) + self._selected(
            cohort, going & ~restart.flags
        )

    def _sample(self, arrays: _PointArrays, start: int, stop: int, restarts: int) -> Sample:
        """Evaluate the model at draws `start` to `stop` of each replicate."""
        source = Draws(self.model.widths, (self.plan.seed,), self.model.tail_widths)
        z, weights, order = source.restarted(restarts).between(self.ops, start, stop)
        order = self.ops.indices(order, arrays.varied)
        draws = WeightedDraws(self._upload(z), self._upload(weights), order)
        if arrays.setup.proposal:
            draws = arrays.setup.proposal.applied(self.ops, draws, self._upload(self._widths))
        sample = self.model.sample(self.ops, arrays.setup.state, draws)
        if self.model.may_be_nonfinite:
            return without_nonfinite(self.ops, sample, arrays.sums)
        return sample

    def _results(
        self, cohort: _Cohort, own_sums: Any, progress: Progress, status: Array
    ) -> Results:
        """Return the results of points that stop. An output that is often not finite gets NaN."""
        results: Results = {}
        for statistic, own in zip(self.plan.statistics, own_sums, strict=True):
            results |= statistic.results(self.ops, own, progress, self.model)
        for x in results.values() if self.model.may_be_nonfinite else ():
            np.moveaxis(x, -1, 1)[progress.often_nonfinite] = math.nan
        results["draws"] = progress.draws[:, 0] + float(REPLICATES * sum(cohort.discarded))
        if progress.setup.spent is not None:
            results["draws"] += progress.setup.spent
        results["nonfinite"] = self.ops.xp.max(progress.nonfinite, axis=-1)
        return results | {"status": status}

    def _rows(self, tree: Tree, keep: Array) -> Tree:
        """Keep the rows that are flagged in `keep`, and pad them as a compiler wants."""
        if keep.all():
            return tree
        index = np.flatnonzero(keep)
        return self._take(tree, np.resize(index, self.ops.padded_size(len(index))))

    def _take(self, tree: Tree, index: Array) -> Tree:
        index = self.ops.indices(index, self._setup.centre)
        return self.ops.compiled(_at_rows, self.ops)(tree, index)

    def _selected(self, cohort: _Cohort, keep: Array) -> list[_Cohort]:
        """Return the cohort of the points that are flagged in `keep`, if there are any."""
        if not keep.any():
            return []
        return [cohort._replace(places=cohort.places[keep], arrays=self._rows(cohort.arrays, keep))]

    def _in_order(self, finite: Array) -> Results:
        """Join the results in the order of the block. A point that is not finite gets NaN."""
        xp = self.ops.xp
        parts = [results for _, results in self._retired]
        if len(parts) == 1 and finite.all():
            return parts[0]
        nothing = mapped(
            lambda x: xp.full_like(x[:1, ...], math.nan if x.ndim > 1 else 0), parts[0]
        )
        order = np.zeros(len(finite), int)
        start = 1
        for places, results in self._retired:
            order[places] = start + np.arange(len(places))
            start += results["status"].shape[0]
        return self._take(mapped(lambda *x: xp.concat(x), nothing, *parts), order)


def _at_rows(ops: Ops, tree: Tree, index: Array) -> Tree:
    return mapped(lambda x: ops.rows(x, index), tree)


def _added(ops: Ops, statistics: Statistics, arrays: _PointArrays, sample: Sample) -> _PointArrays:
    sums = added(ops, arrays.sums, sample)
    pairs = zip(statistics, arrays.own_sums, strict=True)
    own_sums = tuple(x.update(ops, own, sample, arrays.setup, sums) for x, own in pairs)
    return arrays._replace(sums=sums, own_sums=own_sums)


def _assessed(
    ops: Ops, statistics: Statistics, stopping: Stopping, arrays: _PointArrays, *latest: Any
) -> tuple[Progress, Array]:
    """Return the progress and each point's `Status`. `latest` is for `Stopping.progress`."""
    assert arrays.sums
    progress = stopping.progress(ops, arrays.setup, arrays.sums, arrays.varied, *latest)
    pairs = zip(statistics, arrays.own_sums, strict=True)
    wanted = functools.reduce(ops.xp.maximum, (x.status(ops, own, progress) for x, own in pairs))
    return progress, stopping.status(ops, progress, wanted)
