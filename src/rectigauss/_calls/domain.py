"""The range in which a model is valid, and the warning for points whose inputs leave it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._arguments.align.names import few
from .._arguments.batch.batch import Batch
from .._arguments.batch.effects import Reduced
from .._arguments.bounds import bounds_by_place
from .._arguments.frames import Frame
from .._core.ops import Array
from .._core.uncertainty import UncertainPoints, Uncertainty
from .._libraries.caller import warn
from .._libraries.numpy import NUMPY
from .._sampler.draws import Draws
from .._sampler.effects import EffectSource
from .._sampler.inputs import ByScores, partitioned
from .._sampler.marginals import normal_tails
from .functions import on_host
from .host_problem import uncertain_inputs
from .predictors import Predictor, numbers_of, places_of_inputs

_ALLOWED = 0.01  # the probability outside the domain, beyond which a point is counted
_DRAWS = 256  # Where that probability has no closed form, each replicate has this many draws.
_ENTRIES = 2**21


class Outside(NamedTuple):
    """How many points leave the domain, and how many do so by each input, (m,)."""

    points: int
    by_input: Array


class _OutsideProbability(NamedTuple):
    by_input: Array  # (n, m)
    by_any: Array  # (n,)


@dataclass(frozen=True, eq=False)
class Domain:
    """The least and the largest value of each input, with the names that the warning gives them."""

    low: Array
    high: Array
    names: list[str]

    def __post_init__(self) -> None:
        for n in np.flatnonzero(self.low > self.high)[:1]:
            raise ValueError(
                f"domain has {self.names[n]} from {self.low[n]} to {self.high[n]}; "
                "expected the low end first"
            )

    def warn_of(self, batch: Batch) -> None:
        library = batch.library
        if library.is_tracing([*batch.arrays.values()]):
            warn("domain has no effect under tracing, where the points are not known")
        elif (outside := self.outside(batch)).points:
            warn(self.message(outside, batch.size))

    def message(self, outside: Outside, count: int) -> str:
        worst = np.argsort(-outside.by_input, kind="stable")[: np.count_nonzero(outside.by_input)]
        inputs = few(f"{self.names[n]} (at {outside.by_input[n]} of them)" for n in worst)
        return (
            f"{outside.points} of {count} points have over {100 * _ALLOWED:g} % of their "
            f"probability outside the domain, through {inputs}. The model is extrapolating there, "
            "so their results may be far off"
        )

    @np.errstate(all="ignore")
    def outside(self, batch: Batch) -> Outside:
        """Count the points. An input is named where it is the worst, or too far out by itself."""
        m = len(self.names)
        points, sources = uncertain_inputs(on_host(batch, None), pooled=True)
        has_matrix = any(x.matrix is not None for x in points.points().uncertainties)
        size = max(1, _ENTRIES // (m * (m if has_matrix else 8)))
        count = 0
        by_input = np.zeros(m, int)
        for start in range(0, batch.size, size):
            index = np.arange(start, min(batch.size, start + size))
            each, whole = self._probabilities(points, sources, index)
            each = each[whole > _ALLOWED]
            count += len(each)
            by_input += np.sum((each > _ALLOWED) | (each == each.max(axis=1, keepdims=True)), 0)
        return Outside(count, by_input)

    def _probabilities(
        self, points: Reduced, sources: tuple[EffectSource, ...], index: Array
    ) -> _OutsideProbability:
        """Return how likely some points are to lie outside.

        The result need only be right where it decides whether a point is counted.
        """
        some = points.at(index)
        apart = tuple(Uncertainty(x.standardised(NUMPY).scale, None) for x in some.uncertainties)
        some_apart = some._replace(uncertainties=apart)
        if len(sources) == 1 and sources[0].is_normal:
            std = np.abs(apart[0].scale)
            each = _beyond(some.mean - self.low, std) + _beyond(self.high - some.mean, std)
            each += 0.0 * some.mean
            if some.uncertainties[0].matrix is None:
                return _OutsideProbability(each, 1 - np.prod(1 - each, axis=1))
            whole = each.max(axis=1)
            undecided = (whole <= _ALLOWED) & (each.sum(axis=1) > _ALLOWED)
        else:
            each = np.zeros(some.mean.shape)
            whole = np.zeros(len(index))
            undecided = self._may_leave(some_apart, sources)
        chosen = np.flatnonzero(undecided)
        size = max(1, _ENTRIES // (16 * _DRAWS * len(self.names)))
        for block in (chosen[n : n + size] for n in range(0, len(chosen), size)):
            for within, inputs, marginals, _ in partitioned(
                NUMPY, points.at(index[block]), sources, False
            ):
                z = Draws((1.0,) * marginals.k, (0,)).between(NUMPY, 0, _DRAWS).z
                rows = inputs.rows(NUMPY, marginals.values(NUMPY, z))
                outside = (rows < self.low) | (rows > self.high)
                each[block[within]] = outside.mean(axis=1)
                whole[block[within]] = outside.any(axis=2).mean(axis=1)
        return _OutsideProbability(each, whole)

    def _may_leave(self, points: UncertainPoints, sources: tuple[EffectSource, ...]) -> Array:
        """Flag the points that leave the domain if every effect is at a far quantile.

        The probabilities beyond those add up to the allowed one, so all other points are safe.
        """
        reduction = ByScores(sources)
        score = -NormalDist().inv_cdf(_ALLOWED / (2 * reduction.k))
        inputs = reduction.inputs(NUMPY, points)
        ends = np.broadcast_to([-score, score], (1, reduction.k, 2))
        least = inputs.offset.copy()
        largest = inputs.offset.copy()
        for errors in inputs.effects:
            moves = errors.moves(NUMPY, ends)
            least[:, errors.layout.inputs] += moves.min(axis=1)
            largest[:, errors.layout.inputs] += moves.max(axis=1)
        return ((least < self.low) | (largest > self.high)).any(axis=1)


def _beyond(distance: Array, std: Array) -> Array:
    """Return the probability that a normal error exceeds a distance, which may be negative."""
    tail = np.where(std == 0, 0.0, normal_tails(distance / std))
    return np.where(distance < 0, 1 - tail, tail)


def domain_for(domain: Any, model: Predictor, mean: Any, frame: Frame | None) -> Domain | None:
    """Read the argument `domain`, which is (low, high) or a dictionary of such pairs."""
    if domain is None:
        return None
    pairs = list(domain.values()) if isinstance(domain, Mapping) else [domain]
    for pair in pairs:
        is_sequence = isinstance(pair, tuple | list) or np.ndim(pair) > 0
        if not is_sequence or len(pair) != 2 or hasattr(pair, "columns"):
            raise TypeError(
                f"domain has {pair!r}; expected a pair (low, high), or a dictionary with such a "
                "pair for each input that has a range"
            )
    if isinstance(domain, Mapping):
        domain = [{key: pair[end] for key, pair in domain.items()} for end in (0, 1)]
    places = places_of_inputs(model, mean, frame)
    read = functools.partial(bounds_by_place, places=places, points=numbers_of(mean, frame))
    low, high = domain
    low = read("the low end of domain", low, -np.inf)
    high = read("the high end of domain", high, np.inf)
    names = places.labels if places.has_names else [f"x{n}" for n in range(places.count)]
    return Domain(low, high, names)
