"""The proposal for a rare event: a mixture of Gaussians in the space of the normal scores z.

Each region of hits has a component at its design point. The first component stays at the mean and
is wide. It bounds every weight, which makes this defensive importance sampling: see Owen (2013),
Monte Carlo theory, methods and examples, chapter 9.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops
from ..draws import WeightedDraws, normal_scores
from ..marginals import normal_tails

_DEFENSIVE_SHARE = 0.125  # The first component always keeps at least this share.
_NEW_SHARE = 0.1  # A component that is added later starts with this share.
# No component gets narrower. Below 1/2 its weights would have an infinite variance.
_LEAST_VARIANCE = 0.7
_PRIOR_DRAWS = 4  # In a refit, a component's old width counts as much as this many hits.
# If z has at most this many axes, a single hit is a fair centre for a new component.
FEW_COMPONENTS = 16


def _unit(x: Array) -> Array:
    return x / np.maximum(np.sqrt(np.vecdot(x, x)), np.finfo(float).tiny)[..., None]


def _defensive_width(k: int) -> float:
    return min(3.0, math.sqrt(1 + 16 / k))


def _with_floors(probabilities: Array, present: Array) -> Array:
    """Return the share of the draws for each component of the mixture.

    The shares follow the regions' probabilities. Each region that matters gets a floor, and the
    first component gets its defensive share.
    """
    probabilities = probabilities / probabilities.sum(axis=1, keepdims=True)
    floors = 0.1 / present.sum(axis=1, keepdims=True) * (probabilities > 1e-4)
    shares = (0.9 * probabilities + floors + 1e-9) * present
    shares *= (1 - _DEFENSIVE_SHARE) / shares.sum(axis=1, keepdims=True)
    shares[:, 0] += _DEFENSIVE_SHARE
    return shares


class GaussianMixture(NamedTuple):
    """For each of n points, components N(centre, width^2 I). A share of 0 marks an empty place.

    `centres` is (n, components, k). `widths` and `shares` are (n, components).
    """

    centres: Array
    widths: Array
    shares: Array

    @classmethod
    def plain(cls, n: int, k: int, components: int = 1) -> "GaussianMixture":
        """Return the distribution of z itself."""
        shares = np.zeros((n, components))
        shares[:, 0] = 1.0
        return cls(np.zeros((n, components, k)), np.ones((n, components)), shares)

    @classmethod
    def around(cls, centres: Array) -> "GaussianMixture":
        """Put a component at each design point, (n, count, k). NaN marks an empty place.

        Its share follows the probability of the half-space beyond it.
        """
        n, _, k = centres.shape
        centres = np.hstack([np.zeros((n, 1, k)), centres])
        present = ~np.isnan(centres[..., 0])
        centres = np.nan_to_num(centres)
        probabilities = (
            np.maximum(normal_tails(np.sqrt(np.vecdot(centres, centres))), 1e-300) * present
        )
        probabilities[:, 0] = 0.0
        widths = np.ones(present.shape)
        widths[:, 0] = _defensive_width(k)
        return cls(centres, widths, _with_floors(probabilities, present))

    @property
    def is_plain(self) -> Array:
        return self.shares[:, 0] == 1

    @property
    def largest_weight(self) -> Array:
        """A bound on any draw's weight, (n,). It is that under the first component alone."""
        return self.widths[:, 0] ** self.centres.shape[-1] / self.shares[:, 0]

    def _parts(self, z: Array) -> Array:
        """Return each share times its density, over that of z, as (n, components, draws)."""
        k = z.shape[1]
        precision = self.widths**-2
        constant = np.log(self.shares) - k * np.log(self.widths)
        constant -= 0.5 * precision * np.vecdot(self.centres, self.centres)
        exponent = (precision[..., None] * self.centres) @ z
        exponent += 0.5 * (1 - precision[..., None]) * np.einsum("nkd,nkd->nd", z, z)[:, None]
        exponent += constant[..., None]
        return np.exp(np.minimum(exponent, 700.0, out=exponent), out=exponent)

    def weights(self, z: Array) -> Array:
        """Return the importance weights of draws (n, k, draws)."""
        return 1 / self._parts(z).sum(axis=1)

    def applied(self, ops: Ops, shared: WeightedDraws, shared_widths: Array) -> WeightedDraws:
        """Turn standard normal draws that all points share into each point's own.

        The first coordinate picks the component, and then runs along the line to its centre. So the
        direction that crosses the limit is the one that Sobol points fill most evenly.
        """
        n, _, k = self.centres.shape
        if self.is_plain.all():
            return shared
        x = shared.z[0, :-1]
        tail = ops.kernel_or(normal_tails)(x[None, :1])[0, 0]
        level = np.where(x[0] > 0, 1 - tail, tail)
        ends = np.cumsum(self.shares, axis=1)
        starts = np.hstack([np.zeros((n, 1)), ends[:, :-1]])
        member = 1.0 * ((level >= starts[..., None]) & (level < ends[..., None]))
        table = np.stack([starts, self.shares, self.widths], axis=1)
        start, share, width = np.hsplit(table @ member, 3)
        first = ops.kernel_or(normal_scores)(np.clip((level - start) / share, 1e-16, 1 - 1e-16))
        # A Householder reflection takes the first axis to each centre.
        axes = self.centres.copy()
        axes[:, 0] = axes[np.arange(n), 1 + np.argmax(self.shares[:, 1:], axis=1)]
        mirrors = _unit(np.eye(k)[0] - _unit(axes))
        mirrors[self.is_plain] = 0.0
        along = mirrors[..., 1:] @ x[1:] + mirrors[..., :1] * first
        along *= member
        z = np.empty((n, k + 1, x.shape[1]))
        np.multiply(width, x, out=z[:, :-1])
        z[:, :1] = width * first
        z[:, -1] = 1.0
        factors = np.hstack([self.centres, -2 * self.widths[..., None] * mirrors])
        z[:, :-1] += factors.mT @ np.hstack([member, along])
        weights = self.weights(z[:, :-1]).reshape(n, *shared.weights.shape[1:])
        return WeightedDraws(z, weights, shared.order)

    def with_centres(self, centres: Array) -> "GaussianMixture":
        """Add a component at each centre, (n, k), that is not NaN."""
        added = ~np.isnan(centres[:, 0])
        new = np.where(added, np.where(self.is_plain, 1.0, _NEW_SHARE), 0.0)[:, None]
        widths = np.hstack([self.widths, np.ones_like(new)])
        widths[added & self.is_plain, 0] = _defensive_width(centres.shape[1])
        shares = np.hstack([self.shares, new]) / (1 + new)
        whole = GaussianMixture(
            np.hstack([self.centres, np.nan_to_num(centres)[:, None]]), widths, shares
        )
        # The empty places go last, and those that no point uses are dropped.
        order = np.argsort(shares == 0, axis=1, stable=True)
        order = order[:, : np.count_nonzero(shares, axis=1).max()]
        return GaussianMixture(*(x[np.arange(len(order))[:, None], order] for x in whole))

    def refitted(self, z: Array, weights: Array) -> "GaussianMixture":
        """Take one step of weighted expectation-maximisation on the hits among draws z.

        `weights` is 0 for any other draw. Each move is shrunk by its own noise.
        """
        k = z.shape[1]
        parts = self._parts(z)
        parts *= (weights / weights.sum(axis=1, keepdims=True) / parts.sum(axis=1))[:, None]
        probabilities = parts.sum(axis=-1) + 1e-300
        parts /= probabilities[..., None]
        # This is the effective number of hits in each component.
        hits = (probabilities > 1e-200) / np.maximum(np.vecdot(parts, parts), 1e-300)
        means = parts @ z.mT
        move = means - self.centres
        move *= np.clip(1 - k / np.maximum(hits * np.vecdot(move, move), 1e-300), 0, 1)[..., None]
        move[:, 0] = 0.0
        centres = self.centres + move
        squares = np.vecdot(parts, np.einsum("nkd,nkd->nd", z, z)[:, None])
        variances = (squares - np.vecdot(centres, 2 * means - centres)) / k
        variances = (hits * variances + _PRIOR_DRAWS * self.widths**2) / (hits + _PRIOR_DRAWS)
        widths = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        widths[:, 0] = np.maximum(widths[:, 0], self.widths[:, 0] if k <= FEW_COMPONENTS else 1.0)
        refitted = GaussianMixture(centres, widths, _with_floors(probabilities, self.shares > 0))
        return self.where(self.is_plain, refitted)

    def where(self, flags: Array, other: "GaussianMixture") -> "GaussianMixture":
        """Return this mixture for the points that are flagged, and the other for the rest."""
        pairs = zip(self, other, strict=True)
        return GaussianMixture(*(np.where(flags, own.T, theirs.T).T for own, theirs in pairs))
