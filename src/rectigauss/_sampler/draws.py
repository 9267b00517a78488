"""Weighted draws of the standard normal vector z.

The draws are wider than z itself, so that they reach rare events. Importance weights undo that.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._core.ops import Array, Ops
from . import sobol
from .marginals import Marginal, normal_tails
from .sobol import REPLICATES

Widths = tuple[float, ...]  # the standard deviation of the draws along each axis of z
LEADING = 8  # A proposal moves only this many axes of z. With more it would fit noise.
_SORTED = 128  # For the floor of floors.of_steps, we sort this many draws of each replicate.
_FIRST_ROUND = 256  # The first round has this many draws.
_CACHED_ENTRIES = 2**18


def falling_widths(k: int) -> Widths:
    """Return the widths for axes that are rotated so that the most important come first."""
    return tuple(1 + 0.5 * k**-0.75 + rank**-2 for rank in range(1, k + 1))


def even_widths(marginals: Sequence[Marginal]) -> Widths:
    """Return one width for all components with ordinary tails.

    A bounded component has no tail, and keeps 1. So does one whose heavy tail has its own draws.
    """
    widened = [not (x.is_bounded or x.tail_width) for x in marginals]
    width = 1 + max(1, sum(widened)) ** -0.75
    return tuple(width if flag else 1.0 for flag in widened)


def _tail_share(tail_widths: Widths) -> float:
    """Return the share of the draws that are very wide, along each axis with a heavy tail."""
    return 1 / max(4, int(np.count_nonzero(tail_widths)))


def reaching_widths(widths: Widths, tail_widths: Widths) -> Widths:
    """Return the widths of plain normal draws that reach as far as these do in the first round."""
    if not any(tail_widths):
        return widths
    score = NormalDist().inv_cdf
    fraction = score(min(0.5, 1 / (_FIRST_ROUND * _tail_share(tail_widths)))) / score(
        1 / _FIRST_ROUND
    )
    return tuple(max(x, fraction * tail) for x, tail in zip(widths, tail_widths, strict=True))


class WeightedDraws(NamedTuple):
    """Some draws of each replicate. An axis of points has length 1 where they share the draws.

    Attributes:
        z: (n, k + 1, replicates * count). Its last row is 1, so one product also adds a constant.
        weights: (n, 1, replicates, count).
        order: It sorts the first few draws of all replicates along the first axis.
    """

    z: Array
    weights: Array
    order: Array


@dataclass(frozen=True)
class Draws:
    """An endless sequence of draws, which the widths and the seed fix.

    Along an axis that has one of the `tail_widths` above 0, a few of the draws are that wide.
    """

    widths: Widths
    seed: tuple[int, ...]
    tail_widths: Widths = ()

    def restarted(self, times: int = 1) -> "Draws":
        """Return independent draws, for a point that starts again with a proposal."""
        return replace(self, seed=self.seed + (1,) * times)

    def scramble(self) -> sobol.Scramble:
        return sobol.scrambled(len(self.widths), self.seed)

    def between(self, ops: Ops, start: int, stop: int) -> WeightedDraws:
        """Return draws `start` to `stop` of each replicate, in NumPy.

        The early ones are cached, since making them takes longer than most points do.
        """
        is_early = stop * REPLICATES * len(self.widths) <= _CACHED_ENTRIES
        return (_cached if is_early else _made)(self, ops.kernel_or(normal_scores), start, stop)


def normal_scores(probability: Array) -> Array:
    """Return the quantiles of the standard normal, as the CPU kernel of this name does."""
    from scipy.special import ndtri

    return ndtri(probability)


class _HeavyTailed(NamedTuple):
    """The standard normal, with a `share` of a normal of this `width` mixed in.

    Widening every draw enough for a heavy tail would leave the weights too uneven.
    """

    share: float
    width: float

    def tail(self, z: Array) -> Array:
        return (1 - self.share) * normal_tails(z) + self.share * normal_tails(z / self.width)

    def density(self, z: Array) -> Array:
        """Return the density times the root of 2 pi."""
        wide = np.exp(-0.5 * (z / self.width) ** 2) / self.width
        return (1 - self.share) * np.exp(-0.5 * z * z) + self.share * wide

    def with_scores(self, scores: Array) -> Array:
        """Return the values of this mixture that have these normal scores.

        We interpolate in a table, and then take one step of Newton's method.
        """
        table = np.linspace(0, 7 * self.width, 4096)
        z = np.interp(np.abs(scores), -normal_scores(self.tail(table)), table)
        z += (self.tail(z) - normal_tails(scores)) * np.sqrt(2 * np.pi) / self.density(z)
        return np.copysign(z, scores)


class WeightedScores(NamedTuple):
    """Draws of z, (k, count), and their importance weights, (count,)."""

    z: Array
    weights: Array


def widened(draws: Draws, normal: Array) -> WeightedScores:
    """Turn standard normal draws, (k, count), into draws of the given widths."""
    widths = np.asarray(draws.widths)[:, None]
    exponent = np.einsum("kx,kd,kd->d", 0.5 * (1 - widths**2), normal, normal)
    weights = np.exp(np.log(widths).sum() + exponent)
    z = widths * normal
    for axis in np.flatnonzero(draws.tail_widths):
        mixture = _HeavyTailed(_tail_share(draws.tail_widths), draws.tail_widths[axis])
        z[axis] = mixture.with_scores(normal[axis])
        weights *= np.exp(-0.5 * z[axis] ** 2) / mixture.density(z[axis])
    return WeightedScores(z, weights)


def _made(draws: Draws, scores: Callable[[Array], Array], start: int, stop: int) -> WeightedDraws:
    """Make draws `start` to `stop` of each replicate. `scores` is the normal quantile function."""
    normal = scores(sobol.uniform(draws.scramble(), start, stop)).reshape(len(draws.widths), -1)
    z, weights = widened(draws, normal)
    order = np.argsort(normal[0].reshape(REPLICATES, -1)[:, :_SORTED], axis=None)
    z = np.vstack([z, np.ones_like(weights)])[None]
    return WeightedDraws(z, weights.reshape(1, 1, REPLICATES, -1), order)


_cached = functools.lru_cache(32)(_made)
