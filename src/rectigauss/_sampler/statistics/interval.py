"""The two ends of a coverage interval, in memory that grows as the root of the draws.

The upper end of y is the lower end of -y, so arrays have an axis of two ends after that of the
outputs. The control variate is the linear part of the output, whose quantiles are known.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from ..._core.ops import Array, Ops, Results
from ..._engines.tasks import Shapes
from ..models.base import Model, PointSetup, Sample
from ..sobol import REPLICATES
from ..stopping import Progress
from ..sums import ReplicateSums, controlled
from .base import Statistic

# We keep the draws that lie within this many standard errors of an end, as plain sampling would
# have them.
_BRACKET = 8.0
_TOLERANCES = 10  # The error of an end may be this many times the tolerance.


class KeptDraws(NamedTuple):
    """The draws between `floor` and `ceiling`. The others, and ties, are merged into four values.

    Attributes:
        values, weights: (n, q, 2, replicates, kept).
        floor, ceiling: (n, q, 2).
        linear_below: (n, q, 2, replicates). The weight of the draws whose linear part is below its
            own end.
    """

    values: Array
    weights: Array
    floor: Array
    ceiling: Array
    linear_below: Array

    def merged(self, ops: Ops) -> "KeptDraws":
        """Merge the draws below the floor, those on it, those on the ceiling, and those above."""
        xp = ops.xp
        values = self.values
        low = self.floor[..., None, None]
        high = self.ceiling[..., None, None]
        inside = (values > low) & (values < high)
        count = ops.padded_size(int(xp.max(xp.count_nonzero(inside, axis=-1))))
        order = xp.argsort(xp.astype(~inside, xp.int8), axis=-1, stable=True)
        order = order[..., : min(count, values.shape[-1])]
        kept = ops.pick(inside, order, -1)
        zeros = xp.zeros_like(self.linear_below[..., None])
        places = [zeros - math.inf, zeros + low, zeros + high, zeros + math.inf]
        members = [values < low, values == low, (values == high) & (values > low), values > high]
        sums = [xp.vecdot(xp.astype(x, values.dtype), self.weights)[..., None] for x in members]
        places.append(xp.where(kept, ops.pick(values, order, -1), math.inf))
        sums.append(xp.where(kept, ops.pick(self.weights, order, -1), 0.0))
        return self._replace(values=xp.concat(places, axis=-1), weights=xp.concat(sums, axis=-1))


class _EmpiricalDistribution:
    """The kept draws of all replicates, in ascending order."""

    def __init__(self, ops: Ops, kept: KeptDraws) -> None:
        xp = ops.xp
        values = xp.reshape(kept.values, (*kept.floor.shape, -1))
        order = xp.argsort(values, axis=-1, stable=False)
        weights = ops.pick(xp.reshape(kept.weights, values.shape), order, -1)
        below = xp.cumulative_sum(weights, axis=-1)
        self.ops = ops
        self.values = ops.pick(values, order, -1)
        self.levels = below / below[..., -1:]

    def quantile(self, level: Array) -> Array:
        index = self.ops.xp.count_nonzero(self.levels[..., :-1] < level[..., None], axis=-1)
        return self.ops.pick(self.values, index[..., None], -1)[..., 0]

    def bound(self, level: Array) -> Array:
        """Return the quantile, or an infinity where the level lies beyond all the draws."""
        xp = self.ops.xp
        return xp.where(level <= 0, -math.inf, xp.where(level >= 1, math.inf, self.quantile(level)))


@dataclass(frozen=True)
class Interval(Statistic):
    """The probabilistically symmetric coverage interval of JCGM 101:2008, clause 7.7."""

    coverage: float

    draws_output_errors = True

    @property
    def level(self) -> float:
        """The probability below the lower end."""
        return (1 - self.coverage) / 2

    def shapes(self, m: int, q: int) -> Shapes:
        return {"low": (q,), "high": (q,), "interval_error": (q,)}

    def entries(self, m: int, q: int, max_draws: int) -> int:
        return 4 * REPLICATES * q * (math.isqrt(max_draws) + 31)

    def update(
        self,
        ops: Ops,
        own: KeptDraws | None,
        sample: Sample,
        setup: PointSetup,
        sums: ReplicateSums,
    ) -> KeptDraws:
        xp = ops.xp
        linear = xp.reshape(ops.matmul(setup.slope_direction, sample.z[:, :-1, :]), sample.y.shape)
        values = xp.stack([sample.y, -sample.y], axis=2)
        weights = xp.broadcast_to(sample.weights[:, :, None, ...], values.shape)
        is_below = xp.stack([linear, -linear], axis=2) < NormalDist().inv_cdf(self.level)
        below = xp.sum(xp.where(is_below, weights, 0.0), axis=-1)
        if own is None:
            infinity = xp.full_like(below[..., 0], math.inf)
            return KeptDraws(values, weights, -infinity, infinity, below)
        return own._replace(
            values=xp.concat([own.values, values], axis=-1),
            weights=xp.concat([own.weights, weights], axis=-1),
            linear_below=own.linear_below + below,
        )

    def compacted(self, ops: Ops, own: KeptDraws, draws: int) -> KeptDraws:
        """Narrow the bracket to wherever more draws may yet move the ends."""
        if own.values.shape[-1] <= 2 * draws**0.5 + 64:
            return own
        own = own.merged(ops)  # Few draws are then left to sort.
        distribution = _EmpiricalDistribution(ops, own)
        level = ops.xp.full_like(own.floor, self.level)
        margin = _BRACKET * (math.sqrt(self.level / draws) + 1 / draws)
        floor = ops.xp.maximum(own.floor, distribution.bound(level - margin))
        ceiling = ops.xp.minimum(own.ceiling, distribution.bound(level + margin))
        return own._replace(floor=floor, ceiling=ceiling).merged(ops)

    def ends(self, ops: Ops, own: KeptDraws, progress: Progress) -> Results:
        """Return both ends, and the larger of their standard errors.

        The replicates give the error of the probability below an end. The distribution turns that
        into an error of the end, as in Woodruff (1952). It is 0 inside a point mass.
        """
        xp = ops.xp
        distribution = _EmpiricalDistribution(ops, own)
        weight = progress.sums.weight[:, :, None, :]
        total = xp.sum(weight, axis=-1)
        level = xp.full_like(own.floor, self.level)
        half_draw = 0.5 / progress.draws[..., None]
        # The first guess is the quantile at the level that the linear part reaches. If y is nearly
        # linear, that level falls exactly on one draw. We lower it a little, so that rounding does
        # not pick the next.
        first = xp.sum(own.linear_below, axis=-1) / total - 1e-3 * half_draw
        guess = distribution.quantile(xp.where(first > 0, first, level))[..., None, None]
        below = xp.sum(xp.where(own.values <= guess, own.weights, 0.0), axis=-1)
        fit = controlled(ops, below, own.linear_below, level, weight, 0.0, 2.0)
        level = level + (xp.sum(below, axis=-1) / total - fit.value)
        end = 0.5 * distribution.quantile(level - half_draw / 2)
        end = end + 0.5 * distribution.quantile(level + half_draw / 2)
        reach = 3.0 * xp.sqrt(fit.error**2 + half_draw**2)
        gap = xp.maximum(
            distribution.bound(level + reach) - end, end - distribution.bound(level - reach)
        )
        error = xp.max(gap, axis=-1) / 3.0
        setup = progress.setup
        error = xp.where(progress.constant, xp.minimum(error, setup.equal_within), error)
        low = setup.centre + end[..., 0]
        return {"low": low, "high": setup.centre - end[..., 1], "interval_error": error}

    def status(self, ops: Ops, own: KeptDraws, progress: Progress) -> Array:
        error = self.ends(ops, own, progress)["interval_error"]
        least_std = ops.at_least(progress.std - 3.0 * progress.std_error, 0.0)
        done = (
            (error <= _TOLERANCES * progress.tolerance * least_std)
            | progress.constant
            | progress.rounded
        )
        # An output whose draws are all equal counts as rounded until it is shown to be constant.
        searching = progress.rounded & progress.searching
        return progress._replace(searching=searching).status(ops, done)

    def results(self, ops: Ops, own: KeptDraws, progress: Progress, model: Model) -> Results:
        ends = ops.compiled(type(self).ends, self, ops)(own, progress)
        if rounding := progress.setup.rounding:
            of_output = rounding.of_output(ops, progress.sums.shift)
            ends["interval_error"] = ops.xp.hypot(ends["interval_error"], of_output)
        return ends
