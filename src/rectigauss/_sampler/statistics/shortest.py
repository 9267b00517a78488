"""The shortest coverage interval of JCGM 101:2008, clause 7.7.2, in NumPy.

An interval leaves a probability a below it, and 1 - coverage - a above. We tabulate both ends for a
grid of a, and take the a at which they are closest. Near that a the length hardly changes, so the
least noise would move the minimum a long way. The lengths are therefore smoothed first.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, Ops, Results
from ..marginals import normal_tails
from ..models.base import PointSetup, Sample
from ..sobol import REPLICATES
from ..stopping import Progress
from ..sums import ReplicateSums
from .interval import Interval

# The grid is a = (1 - coverage) Phi(x) for these x, so that it is fine near both of its ends.
_GRID = np.linspace(-4, 4, 65)
_FINE = np.linspace(-4, 4, 1025)  # The shortest width is sought on this grid.
# This is the bandwidth in x at 4,096 draws. It narrows as the seventh root of the draws.
_BANDWIDTH = 1.5
# One replicate's draws are evenly spread, so interpolating between them takes out much of their
# noise. The pooled draws are not, and are up to this much noisier than the replicates suggest.
_POOLED_NOISE = 1.7
_ENTRIES = 2**20


class _EndsOnGrid(NamedTuple):
    """Both ends on the grid, summed over the samples by their numbers of draws.

    Attributes:
        pooled: (n, q, 2, grid). From all replicates together.
        apart: (n, q, replicates, 2, grid). From each one.
    """

    pooled: Array
    apart: Array


def _quantiles(y: Array, weights: Array, levels: Array) -> Array:
    """Return the weighted quantiles along the last axis, for levels of any shape."""
    order = np.argsort(y, axis=-1)
    weights = np.take_along_axis(np.broadcast_to(weights, y.shape), order, -1)
    weights = weights.reshape(-1, y.shape[-1])
    weights /= weights.sum(axis=1, keepdims=True)
    below = np.cumsum(weights, axis=1) - 0.5 * weights
    wanted = np.clip(levels.ravel(), below[:, :1], below[:, -1:])
    offsets = 2.0 * np.arange(len(below))[:, None]  # With these, one search serves all rows.
    values = np.take_along_axis(y, order, -1).ravel()
    found = np.interp(wanted + offsets, (below + offsets).ravel(), values)
    return found.reshape(*y.shape[:-1], *levels.shape)


@functools.lru_cache(32)
def _smoother(bandwidth: float) -> Array:
    """Return the matrix (grid, fine) of a local cubic fit, with a biweight kernel."""
    steps = (_GRID - _FINE[:, None]) / max(bandwidth, 4.1 * (_GRID[1] - _GRID[0]))
    roots = np.maximum(1 - steps**2, 0)
    powers = roots[..., None] * steps[..., None] ** np.arange(4)
    return (np.linalg.pinv(powers)[:, 0] * roots).T


def _log_lengths(tables: Array, bandwidth: float) -> Array:
    """Return the smoothed logarithms of the lengths, (..., fine), from tables (..., 2, grid).

    The logarithm keeps a long tail from reaching into the fit.
    """
    lengths = np.maximum(tables[..., 1, :] - tables[..., 0, :], 0)
    floor = 1e-6 * lengths.max(axis=-1, keepdims=True) + np.finfo(float).tiny
    smoothed = np.log(lengths + floor).reshape(-1, len(_GRID)) @ _smoother(bandwidth)
    return smoothed.reshape(*lengths.shape[:-1], -1)


def _ends_at(tables: Array, fine: Array) -> Array:
    """Return the two ends, (..., 2), at these places on the fine grid."""
    place = fine[..., None, None] * ((len(_GRID) - 1) / (len(_FINE) - 1))
    before = np.minimum(place.astype(int), len(_GRID) - 2)
    left, right = (np.take_along_axis(tables, before + n, -1) for n in (0, 1))
    return (left + (place - before) * (right - left))[..., 0]


def _closest(tables: Array, bandwidth: float) -> Array:
    return _ends_at(tables, np.argmin(_log_lengths(tables, bandwidth), axis=-1))


class _ShortestEnds(NamedTuple):
    """The two ends, (rows, 2), and the larger of their standard errors, (rows,)."""

    ends: Array
    error: Array


def _with_error(pooled: Array, apart: Array, draws: float) -> _ShortestEnds:
    """Find the shortest interval. Its error combines noise, smoothing bias and ties."""
    bandwidth = _BANDWIDTH * (draws / 4096) ** (-1 / 7)
    lengths = _log_lengths(pooled, bandwidth)
    ends = _ends_at(pooled, np.argmin(lengths, axis=-1))
    # We find the ends again for tables that are moved by their own noise, with the signs of
    # balanced half-samples of the replicates.
    replicates = np.arange(REPLICATES)
    signs = (-1.0) ** np.bitwise_count(replicates[1:, None] & replicates)  # a Hadamard matrix
    noise = np.einsum("br,nrex->nbex", signs, apart) * (_POOLED_NOISE / REPLICATES)
    moved = _closest(pooled[:, None] + np.hstack([noise, -noise]), bandwidth) - ends[:, None]
    # What a narrower fit changes stands for the bias of smoothing.
    bias = _closest(pooled, bandwidth / 2) - ends
    # In each round, a length may be off by the weight of one draw. Lengths that differ by less than
    # the sum of those count as tied, even if all replicates agree on them.
    is_tied = lengths <= lengths.min(axis=-1, keepdims=True) + np.log2(draws) / draws
    extremes = np.argmax(is_tied, axis=-1), len(_FINE) - 1 - np.argmax(is_tied[:, ::-1], axis=-1)
    tied = np.max([np.abs(_ends_at(pooled, x) - ends) for x in extremes], axis=0) / 3
    errors = np.sqrt(np.mean(moved**2, axis=1) + bias**2 + tied**2)
    return _ShortestEnds(ends, errors.max(axis=-1))


@dataclass(frozen=True)
class ShortestInterval(Interval):
    """The shortest interval that holds the probability `coverage`."""

    first_round = 64

    def entries(self, m: int, q: int, max_draws: int) -> int:
        return 4 * (REPLICATES + 1) * len(_GRID) * q

    def update(  # type: ignore[override]
        self,
        ops: Ops,
        own: _EndsOnGrid | None,
        sample: Sample,
        setup: PointSetup,
        sums: ReplicateSums,
    ) -> _EndsOnGrid:
        tails = normal_tails(_GRID)
        below = (1 - self.coverage) * np.where(_GRID > 0, 1 - tails, tails)
        levels = np.stack([below, below + self.coverage])
        y = sample.y - sums.shift[..., None, None]
        flat = (x.reshape(*x.shape[:2], -1) for x in (y, sample.weights))
        draws = REPLICATES * y.shape[-1]
        pooled = draws * _quantiles(next(flat), next(flat), levels)
        apart = draws * _quantiles(y, sample.weights, levels)
        return (
            _EndsOnGrid(own.pooled + pooled, own.apart + apart)
            if own
            else _EndsOnGrid(pooled, apart)
        )

    def compacted(self, ops: Ops, own: _EndsOnGrid, draws: int) -> _EndsOnGrid:  # type: ignore[override]
        return own

    def ends(self, ops: Ops, own: _EndsOnGrid, progress: Progress) -> Results:  # type: ignore[override]
        draws = float(progress.draws[0, 0])
        pooled, apart = (x.reshape(-1, *x.shape[2:]) / draws for x in own)
        size = _ENTRIES // (2 * REPLICATES * len(_FINE))
        blocks = (slice(start, start + size) for start in range(0, len(pooled), size))
        parts = zip(*(_with_error(pooled[x], apart[x], draws) for x in blocks), strict=True)
        ends, error = (np.concatenate(x).reshape(*own.pooled.shape[:2], -1) for x in parts)
        ends += (progress.setup.centre + progress.sums.shift)[..., None]
        return {"low": ends[..., 0], "high": ends[..., 1], "interval_error": error[..., 0]}
