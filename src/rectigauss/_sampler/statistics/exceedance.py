"""The probability of crossing a limit, from the samples of limits/margin.py.

It is the mean weight of the hits. We do not divide by the sum of all weights, which a proposal far
from the mean leaves noisy. The error is the spread of the replicates, with the heaviest weight
added in quadrature, since one hit more or less changes the result by that much.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops, Results
from ..._core.trees import mapped
from ..._engines.tasks import Shapes
from ..draws import normal_scores
from ..limits.margin import LimitModel, Margin
from ..limits.mixture import FEW_COMPONENTS, GaussianMixture
from ..limits.search import from_hits, most_regions
from ..marginals import normal_tails
from ..models.base import Model, PointSetup, Sample
from ..sobol import REPLICATES
from ..status import Status
from ..stopping import Progress
from ..sums import ReplicateSums
from .base import Restart, Statistic

# A hit whose weight exceeds this many times the probability lies in a region that the mixture
# lacks.
_HEAVY = 20.0
_PAYS = 0.6  # A refit must bring the second moment of the weights down to this fraction.
_NEARLY_DONE = 1.5  # Within this many tolerances, another round is cheaper than starting again.
# A mixture of many components always seems better when it is fitted to few hits, so a point could
# start again without end. A refit therefore waits until the new draws are this fraction of all
# earlier evaluations.
_REFIT_SHARE = 0.125
# A mixture without a hit after this many draws gives way to plain draws.
_DRAWS_WITHOUT_A_HIT = 2048


class _Hits(NamedTuple):
    """The hits so far.

    Attributes:
        sums: (n, replicates). The sums of their weights.
        squares: (n,). The sum of the squares of those.
        heaviest, heaviest_z: (n,) and (n, k). The largest weight, and its draw.
    """

    sums: Array
    squares: Array
    heaviest: Array
    heaviest_z: Array


class _HitProbability(NamedTuple):
    """The probability of a hit, its error from the draws, and that from rounding. Each is (n,).

    It is `resolved` if there are hits, and it is worth finding to the tolerance.
    """

    value: Array
    error: Array
    rounding: Array
    resolved: Array

    @property
    def smaller(self) -> Array:
        return np.minimum(self.value, 1 - self.value)


def _weights_of_hits(sample: Sample) -> Array:
    """Return each draw's weight if it is a hit, and else 0, as (n, replicates, count)."""
    is_hit = sample.y == 1
    if sample.nonfinite_weights is not None:
        is_hit &= sample.nonfinite_weights == 0
    return np.where(is_hit, sample.weights, 0.0)[:, 0]


def _distance(probability: Array) -> Array:
    """Return how many stds from the mean a half-space lies that has this probability."""
    return -normal_scores(np.clip(probability, 1e-80, 0.5))


@dataclass(frozen=True)
class Exceedance(Statistic):
    """The probabilities outside and inside the limits.

    Attributes:
        resolution: A point without a hit has converged once three errors are within this.
        negligible: A probability that is plainly under this gets it as its error. Finding its
            digits can take a million draws, since far from the mean few models are near linear.
    """

    resolution: float
    negligible: float
    first_round: int = 32

    allows_proposal = True
    before_proposal = 32
    draws_output_errors = True

    def shapes(self, m: int, q: int) -> Shapes:
        return {"outside": (), "inside": (), "error": ()}

    def entries(self, m: int, q: int, max_draws: int) -> int:
        return REPLICATES + m

    def update(
        self, ops: Ops, own: _Hits | None, sample: Sample, setup: PointSetup, sums: ReplicateSums
    ) -> _Hits:
        weights = _weights_of_hits(sample)
        flat = weights.reshape(len(weights), -1)
        points = np.arange(len(flat))
        top = np.argmax(flat, axis=1)
        z = sample.z[points % len(sample.z), :-1, top]
        new = _Hits(weights.sum(axis=-1), np.vecdot(flat, flat), flat[points, top], z)
        if own is None:
            return new
        z = np.where((new.heaviest > own.heaviest)[:, None], z, own.heaviest_z)
        heaviest = np.maximum(own.heaviest, new.heaviest)
        return _Hits(own.sums + new.sums, own.squares + new.squares, heaviest, z)

    def _estimate(self, own: _Hits, progress: Progress) -> _HitProbability:
        draws = progress.draws[:, 0]
        value = np.minimum(own.sums.sum(axis=1) / draws, 1.0)
        replicate_spread = np.sqrt(REPLICATES) * own.sums.std(axis=1, ddof=1)
        # Without a hit, the error is the largest weight that a hit could have had.
        heaviest = np.where(value > 0, own.heaviest, progress.setup.proposal.largest_weight)
        error = np.minimum(np.hypot(replicate_spread, heaviest) / draws, 0.5)
        # If the limit moves by one std, a normal tail changes by a factor of about its distance
        # plus 1. That carries the rounding of the function over to the probability.
        smaller = np.minimum(value, 1 - value)
        rounding = smaller * (_distance(smaller) + 1) * progress.setup.state.rounding
        unresolved = (value > 0) & (value + 3 * error < self.negligible)
        error = np.where(unresolved, self.negligible, error)
        return _HitProbability(value, error, np.minimum(rounding, 0.5), (value > 0) & ~unresolved)

    def status(self, ops: Ops, own: _Hits, progress: Progress) -> Array:
        found = self._estimate(own, progress)
        allowed = progress.tolerance[:, 0] * found.smaller
        done = (np.hypot(found.error, found.rounding) <= allowed) | (
            (found.rounding > 0.8 * allowed) & (found.error <= np.maximum(allowed, found.rounding))
        )
        done = np.where(found.resolved, done, 3 * found.error <= self.resolution)
        return np.where(done, float(Status.CONVERGED), float(Status.SLOW))[:, None]

    def results(self, ops: Ops, own: _Hits, progress: Progress, model: Model) -> Results:
        found = self._estimate(own, progress)
        flipped = progress.setup.state.flipped
        error = np.hypot(found.error, found.rounding)
        results = {
            "outside": np.where(flipped, 1 - found.value, found.value),
            "inside": np.where(flipped, found.value, 1 - found.value),
            "error": error,
            "rounded": 1.0 * (error > progress.tolerance[:, 0] * found.smaller) * found.resolved,
        }
        return {name: x[:, None] for name, x in results.items()}

    def finished(self, ops: Ops, results: Results) -> Results:
        """Drop the axis of the one output, and mark the points that rounding held back."""
        results = {name: x.reshape(-1) for name, x in results.items()}
        rounded = (results["rounded"] > 0) & (results["status"] == Status.CONVERGED)
        return results | {"status": np.where(rounded, Status.ROUNDED, results["status"])}

    def restart(
        self, ops: Ops, own: _Hits, sample: Sample, progress: Progress, model: Model, slow: Array
    ) -> Restart | None:
        """Refit the mixture where that may pay. One that has no hit gives way to plain draws."""
        assert isinstance(model, LimitModel)
        setup = progress.setup
        found = self._estimate(own, progress)
        draws = progress.draws[:, 0]
        has_hits = found.value > 0
        missed_all = slow & ~has_hits & ~setup.proposal.is_plain & (draws >= _DRAWS_WITHOUT_A_HIT)
        # `best` is the weights' second moment over p^2 that an ideal case reaches: a half-space,
        # with a Gaussian on its edge. A refit can pay only if we are well above that.
        distance = _distance(found.value)
        best = np.exp(distance**2) * normal_tails(2 * distance) / normal_tails(distance) ** 2
        may_pay = _PAYS * own.squares > best * draws * found.value**2
        far = found.error > _NEARLY_DONE * progress.tolerance[:, 0] * found.smaller
        enough = draws >= _REFIT_SHARE * setup.spent
        points = np.flatnonzero(slow & has_hits & may_pay & far & enough)
        if not (len(points) or missed_all.any()):
            return None
        margin = Margin(ops, model, setup.state, setup.spent)
        mixture = setup.proposal.with_centres(
            _new_centres(margin, setup.proposal, own, found, points)
        )
        flags = missed_all.copy()
        if len(points):
            z = np.dstack([sample.z[points % len(sample.z), :-1], own.heaviest_z[points, :, None]])
            weights = _weights_of_hits(sample)[points].reshape(len(points), -1)
            # The heaviest hit counts once, whether it came in this sample or in an earlier one.
            earlier = np.where(
                weights.max(axis=1) < own.heaviest[points], own.heaviest[points], 0.0
            )
            weights = np.column_stack([weights, earlier])
            better = mapped(lambda x: x[points], mixture).refitted(z, weights).refitted(z, weights)
            flags[points] = np.vecdot(weights, better.weights(z)) < _PAYS * np.vecdot(
                weights, weights
            )
            for whole, part in zip(mixture, better, strict=True):
                whole[points] = part
        n, count, k = mixture.centres.shape
        mixture = GaussianMixture.plain(n, k, count).where(missed_all, mixture)
        return Restart(setup._replace(proposal=mixture), flags)


def _new_centres(
    margin: Margin, mixture: GaussianMixture, own: _Hits, found: _HitProbability, points: Array
) -> Array:
    """Return the centre of a new component for each point that needs one, and NaN for the rest.

    A point needs one if a single heavy hit holds much of its variance, since its mixture then lacks
    that region. We search for the region's design point from that hit.
    """
    centres = np.full(own.heaviest_z.shape, np.nan)
    heavy = (own.heaviest > _HEAVY * found.value) & (own.heaviest**2 > 0.1 * own.squares)
    can_grow = np.count_nonzero(mixture.shares, axis=1) < 1.5 * most_regions(centres.shape[1])
    points = points[((heavy | mixture.is_plain) & can_grow)[points]]
    if len(points):
        hits = own.heaviest_z[points]
        searched = from_hits(margin, points, hits)
        gaps = mixture.centres[points, 1:] - searched[:, None]
        is_known = ((np.vecdot(gaps, gaps) <= 1) & (mixture.shares[points, 1:] > 0)).any(axis=1)
        otherwise = hits if hits.shape[1] <= FEW_COMPONENTS else np.nan
        centres[points] = np.where(is_known[:, None], otherwise, searched)
    return centres
