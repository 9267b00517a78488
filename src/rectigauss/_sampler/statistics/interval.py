"""The two ends of a coverage interval from weighted draws, in memory that grows as their root.

The upper end is the lower one of -y, so arrays have an axis of two ends after that of the outputs.
Draws come as in sums.py. The output's linear part, whose quantiles are known, is a control.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

from ..._core.ops import Array, Arrays, Ops
from ..sums import controlled

_BRACKET = 8.0  # half its width, in standard errors of plain sampling


class Sample(NamedTuple):
    """Draws between `floor` and `ceiling` are kept. The others, and ties, are lumped together."""

    values: Array  # (n, q, 2, runs, kept)
    weights: Array
    floor: Array  # (n, q, 2)
    ceiling: Array
    linear: Array  # (n, q, 2, runs), the weight of the draws whose linear part is below its own end


def added(
    ops: Ops, sample: Sample | None, y: Array, linear: Array, weights: Array, coverage: float
) -> Sample:
    """With more draws. `linear` is standard normal."""
    xp, level = ops.xp, (1 - coverage) / 2
    y, linear = (xp.stack([x, -x], axis=2) for x in (y, linear))
    weights = xp.broadcast_to(weights[:, :, None, ...], y.shape)
    below = xp.sum(xp.where(linear < NormalDist().inv_cdf(level), weights, 0.0), axis=-1)
    if sample is None:
        edge = xp.full_like(below[..., 0], math.inf)
        return Sample(y, weights, -edge, edge, below)
    return sample._replace(
        values=xp.concat([sample.values, y], axis=-1),
        weights=xp.concat([sample.weights, weights], axis=-1),
        linear=sample.linear + below,
    )


class _Distribution:
    def __init__(self, ops: Ops, sample: Sample) -> None:
        xp, shape = ops.xp, (*sample.floor.shape, -1)
        values, weights = xp.reshape(sample.values, shape), xp.reshape(sample.weights, shape)
        order = xp.argsort(values, axis=-1, stable=False)
        mass = xp.cumulative_sum(ops.pick(weights, order, -1), axis=-1)
        self.ops, self.values, self.mass = ops, ops.pick(values, order, -1), mass / mass[..., -1:]

    def quantile(self, level: Array) -> Array:
        index = self.ops.xp.count_nonzero(self.mass[..., :-1] < level[..., None], axis=-1)
        return self.ops.pick(self.values, index[..., None], -1)[..., 0]

    def bound(self, level: Array) -> Array:
        """The quantile, or an infinity where the level lies beyond all the draws."""
        xp = self.ops.xp
        return xp.where(level <= 0, -math.inf, xp.where(level >= 1, math.inf, self.quantile(level)))


def thinned(ops: Ops, sample: Sample, coverage: float, draws: int) -> Sample:
    """A smaller sample with the same quantiles, wherever more draws may yet move the ends."""
    xp, level, sample = ops.xp, (1 - coverage) / 2, _lumped(ops, sample)  # so that few are sorted
    distribution, centre = _Distribution(ops, sample), xp.full_like(sample.floor, level)
    margin = _BRACKET * (math.sqrt(level / draws) + 1 / draws)
    floor = xp.maximum(sample.floor, distribution.bound(centre - margin))
    ceiling = xp.minimum(sample.ceiling, distribution.bound(centre + margin))
    return _lumped(ops, sample._replace(floor=floor, ceiling=ceiling))


def _lumped(ops: Ops, sample: Sample) -> Sample:
    xp, (values, weights, floor, ceiling, linear) = ops.xp, sample
    low, high = floor[..., None, None], ceiling[..., None, None]
    inside = (values > low) & (values < high)
    count = min(values.shape[-1], ops.padded_size(int(xp.max(xp.count_nonzero(inside, axis=-1)))))
    order = xp.argsort(xp.astype(~inside, xp.int8), axis=-1, stable=True)[..., :count]
    kept, zeros = ops.pick(inside, order, -1), xp.zeros_like(linear[..., None])
    lumps = [zeros - math.inf, zeros + low, zeros + high, zeros + math.inf]
    members = [values < low, values == low, (values == high) & (values > low), values > high]
    masses = [xp.vecdot(xp.astype(x, weights.dtype), weights)[..., None] for x in members]
    return Sample(
        xp.concat([*lumps, xp.where(kept, ops.pick(values, order, -1), math.inf)], axis=-1),
        xp.concat([*masses, xp.where(kept, ops.pick(weights, order, -1), 0.0)], axis=-1),
        floor,
        ceiling,
        linear,
    )


def interval(ops: Ops, sample: Sample, mass: Array, coverage: float, draws: float) -> Arrays:
    """The lower end, the upper end, and the larger of their standard errors.

    The runs give the error of the probability below an end. The distribution turns that into an
    error of the end (Woodruff's method), which is 0 inside a point mass.
    """
    xp, distribution = ops.xp, _Distribution(ops, sample)
    mass = mass[:, :, None, :]
    total = xp.sum(mass, axis=-1)
    known, grain = xp.full_like(sample.floor, (1 - coverage) / 2), 0.5 / draws
    # Where y is nearly linear, this level falls on one draw, and must not round to the next.
    guess = xp.sum(sample.linear, axis=-1) / total - 1e-3 * grain
    guess = distribution.quantile(xp.where(guess > 0, guess, known))[..., None, None]
    below = xp.sum(xp.where(sample.values <= guess, sample.weights, 0.0), axis=-1)
    fit = controlled(ops, below, sample.linear, known, mass, 0.0, 2.0)
    known = known + (xp.sum(below, axis=-1) / total - fit.value)
    end = 0.5 * distribution.quantile(known - grain / 2) + 0.5 * distribution.quantile(
        known + grain / 2
    )
    reach = 3.0 * xp.sqrt(fit.error**2 + grain**2)
    gap = xp.maximum(
        distribution.bound(known + reach) - end, end - distribution.bound(known - reach)
    )
    return end[..., 0], -end[..., 1], xp.max(gap, axis=-1) / 3.0
