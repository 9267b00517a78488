"""Weighted normal draws from scrambled Sobol points, in independent runs. They come from SciPy."""

import copy
import functools
from typing import Any

import numpy as np

from .._core.ops import Array

RUNS = 16
_BITS = 30
MOST_DRAWS = RUNS << _BITS
_CACHED_ENTRIES = 2**17


def widths(dimension: int) -> Array:
    """The standard deviation of each coordinate of the draws, (1, dimension, 1).

    Wide draws reach the rare kinks, and their weights undo the width. The first coordinates are
    the widest, as the sampler turns them to where the network bends most.
    """
    return (1 + 0.5 * dimension**-0.75 + np.arange(1.0, dimension + 1) ** -2)[None, :, None]


class Sobol:
    """The same draws for the same dimension and seed, however they are asked for."""

    def __init__(self, dimension: int, seed: tuple[int, ...]) -> None:
        self._dimension, self._seed = dimension, seed
        self._engines: list[Any] = []

    def draws(self, start: int, stop: int) -> tuple[Array, Array]:
        """Numbers `start` to `stop` of each run, with a last row of ones, and their weights.

        The shapes are (1, dimension + 1, runs * count) and (1, 1, runs, count). No call may start
        before the last one stopped.
        """
        if stop * RUNS * self._dimension <= _CACHED_ENTRIES:
            return _first_draws(self._dimension, self._seed, start, stop)
        return self._made(start, stop)

    def _made(self, start: int, stop: int) -> tuple[Array, Array]:
        from scipy.special import ndtri

        k, width = self._dimension, widths(self._dimension)
        self._engines = self._engines or list(map(copy.deepcopy, _engines(k, self._seed)))
        z = np.ones((1, k + 1, RUNS * (stop - start)))
        for engine, run in zip(self._engines, np.split(z[0, :k], RUNS, axis=1), strict=True):
            if start > engine.num_generated:
                engine.fast_forward(start - engine.num_generated)
            ndtri(engine.random(stop - start).T + 2.0 ** -(_BITS + 1), out=run)
        exponent = (np.log(width) + (1 - width**2) / 2 * z[:, :k] ** 2).sum(axis=1)
        z[:, :k] *= width
        return z, np.exp(exponent).reshape(1, 1, RUNS, -1)


# Scrambling takes milliseconds, which is longer than most points do.


@functools.lru_cache(2)
def _engines(dimension: int, seed: tuple[int, ...]) -> list[Any]:
    from scipy.stats import qmc

    return [
        qmc.Sobol(dimension, bits=_BITS, rng=x) for x in np.random.default_rng(seed).spawn(RUNS)
    ]


@functools.lru_cache(32)
def _first_draws(
    dimension: int, seed: tuple[int, ...], start: int, stop: int
) -> tuple[Array, Array]:
    return Sobol(dimension, seed)._made(start, stop)
