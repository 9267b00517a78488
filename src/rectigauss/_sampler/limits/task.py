"""The task of `probability`, which answers each point by the cheapest step that can."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.ops import Array, Arrays, Ops, Results
from ..._core.trees import Tree, mapped
from ..._core.uncertainty import UncertainPoints
from ..._engines.base import Engine, MemoryNeed
from ..._engines.tasks import Layers, Shapes, Task
from ..effects import EffectSource
from ..inputs import Partition, partitioned
from ..loop import Loop, Plan
from ..models.base import HostFunction, with_ones
from ..sobol import REPLICATES
from ..statistics.exceedance import Exceedance
from ..status import Status
from .margin import LimitModel, Limits, Margin
from .mixture import GaussianMixture
from .proof import Effort, NetworkLayers, Proof, proved
from .search import Regions, scouted

_BLOCK_ENTRIES = 2**21
# The points that are searched together have at most this many entries for each draw.
_SCOUTED_ENTRIES = 2**12


def _rows(tree: Tree, index: Array) -> Tree:
    return mapped(lambda x: x[index], tree)


@dataclass(frozen=True, eq=False)
class LimitSampling(Task):
    """Estimates the probability of crossing a limit.

    The arguments are the NumPy arrays of `UncertainPoints`, and then those of `Limits`. `network`
    is the function as a network, if it is one.
    """

    plan: Plan
    f: HostFunction
    sources: tuple[EffectSource, ...]
    network: NetworkLayers | None

    reads_values = True
    traceable = False
    fewest_points = 128

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return self.plan.shapes(0, 0)

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        components = sum(len(x.touched) for x in self.sources)
        entries = self.f.inputs * (components + 4) + 4 * self.f.outputs
        return MemoryNeed(entries, most_points=max(1, _BLOCK_ENTRIES // entries), whole=False)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        points = UncertainPoints.from_arguments(arguments[:-2])
        n = max(len(x) for x in arguments if x is not None)
        points = points._replace(mean=np.broadcast_to(points.mean, (n, self.f.inputs)))
        limits = Limits(*(np.broadcast_to(x, (n, self.f.outputs)) for x in arguments[-2:]))
        results = {name: np.zeros(n) for name in self.plan.shapes(0, 0)}
        for name in self.plan.statistics[0].shapes(0, 0):
            results[name][:] = np.nan
        rotate = all(x.is_normal for x in self.sources)
        for partition in partitioned(engine.ops, points, self.sources, rotate):
            _PartitionSolver(
                self, engine.ops, partition, _rows(limits, partition.index), results
            ).solve()
        return results


class _PartitionSolver:
    """Fills in the results of one partition. Its methods name points by their index in it."""

    def __init__(
        self, task: LimitSampling, ops: Ops, partition: Partition, limits: Limits, results: Results
    ) -> None:
        (statistic,) = task.plan.statistics
        assert isinstance(statistic, Exceedance)
        self.task = task
        self.ops = ops
        self.partition = partition
        self.limits = limits
        self.results = results
        self.statistic = statistic
        self.model = LimitModel(task.f, partition.marginals, task.plan.stopping.max_draws // 2)

    def solve(self) -> None:
        """Try an exact answer for each point, then a proof, and then sampling."""
        inputs = self.partition.inputs
        known = np.isfinite(inputs.mean[:, 0]) & ~np.isnan(np.hstack(self.limits)).any(axis=1)
        is_certain = ~inputs.std.any(axis=1) | np.isinf(np.hstack(self.limits)).all(axis=1)
        self._evaluate(np.flatnonzero(known & is_certain))
        left = np.flatnonzero(known & ~is_certain)
        level = self.statistic.negligible
        for effort in Effort:
            left = left[~self._prove(left, level, effort, np.zeros(len(left)))]
        widest = max(self.partition.marginals.k, self.task.f.outputs)
        size = max(1, _SCOUTED_ENTRIES // widest // max(1, widest // 512))
        for start in range(0, len(left), size):
            self._sample(left[start : start + size])

    def _store(self, points: Array, found: Results) -> None:
        for name in found.keys() & self.results.keys():
            self.results[name][self.partition.index[points]] = found[name]

    def _evaluate(self, points: Array) -> None:
        """Answer points that have no uncertainty or no limit. Their result is exact."""
        if len(points):
            z = with_ones(np.zeros((1, self.partition.marginals.k, 1)))
            y = self.model.values(self.ops, _rows(self.partition.inputs, points), z)
            margin = _rows(self.limits, points).margin(y, np.ones(y.shape[:2]))
            outside = np.heaviside(margin[:, 0], 0)
            undefined = np.isnan(outside)
            status = np.where(undefined, Status.UNDEFINED, Status.CONVERGED)
            found = {"outside": outside, "inside": 1 - outside, "error": 0 * outside}
            self._store(points, found | {"draws": 1, "status": status, "nonfinite": undefined})

    def _prove(self, points: Array, level: float, effort: Effort, spent: Array) -> Array:
        """Answer and flag the points whose rarer side is proved to hold at most `level`."""
        if not (self.task.network and len(points)):
            return np.zeros(len(points), bool)
        inputs, limits = _rows((self.partition.inputs, self.limits), points)
        marginals = self.partition.marginals
        proof = proved(self.ops, self.task.network, inputs, marginals, limits, level, effort)
        done = proof.bound <= level
        bound, flipped = Proof(*_rows(proof, done))
        found = {"outside": flipped, "inside": ~flipped, "error": bound, "draws": spent[done]}
        self._store(points[done], found | {"status": Status.CONVERGED})
        return done

    def _sample(self, points: Array) -> None:
        """Search for the regions of hits, and then draw from a mixture around them."""
        seed = self.task.plan.seed
        inputs, limits = _rows((self.partition.inputs, self.limits), points)
        margin, scouts = scouted(self.ops, self.model, inputs, limits, seed)
        regions = Regions(margin, scouts)
        going = np.ones(len(points), bool)
        empty = np.flatnonzero(regions.counts == 0)
        level = self.statistic.resolution / 3
        going[empty] = ~self._prove(points[empty], level, Effort.SLICES, margin.spent[empty])
        regions.climb(np.flatnonzero(going & (regions.counts == 0)), scouts, seed)
        regions.look_between(scouts)
        # Points with a similar number of regions draw together, since a batch is padded to its
        # largest mixture.
        sizes = np.frexp(regions.counts)[1]
        for size in np.unique(sizes[going]):
            chosen = np.flatnonzero(going & (sizes == size))
            if size:
                mixture = GaussianMixture.around(
                    regions.centres[chosen, : regions.counts[chosen].max()]
                )
            else:
                mixture = GaussianMixture.plain(len(chosen), self.partition.marginals.k)
            self._store(points[chosen], self._drawn(margin, chosen, mixture))

    def _drawn(self, margin: Margin, chosen: Array, mixture: GaussianMixture) -> Results:
        """Run the sampler's loop on the chosen points, starting from this mixture."""
        plan = self.task.plan
        wanted = self.statistic.first_round
        # Without a region a hit is unlikely, so we skip the small early rounds.
        if mixture.is_plain.all():
            wanted = max(wanted, min(2**11, int(3 / self.statistic.resolution) // REPLICATES + 1))
        allowed = (plan.stopping.max_draws - self.model.search_budget) // REPLICATES
        first_round = min(1 << (wanted - 1).bit_length(), 1 << max(1, allowed).bit_length() - 1)
        plan = replace(plan, statistics=(replace(self.statistic, first_round=first_round),))
        setup = self.model.prepare(_rows(margin.state, chosen), mixture, margin.spent[chosen])
        return Loop(self.ops, self.model, plan, setup).run()
