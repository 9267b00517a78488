"""Uniform draws: scrambled Sobol points, in independent runs whose spread gives the errors."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from .._core.ops import Array, Arrays

RUNS = 16
BITS = 30
MOST_DRAWS = RUNS << BITS


class Host(ABC):
    """The arrays on which draws are made, so that every library and device gets the same ones."""

    xp: Any

    @abstractmethod
    def sobol_directions(self, dimension: int) -> Array:
        """(dimension, BITS) integers: the points number 1, 2, 4 and so on, times 2^BITS."""

    @abstractmethod
    def random_bits(self, seed: tuple[int, ...], shape: tuple[int, ...]) -> Array:
        """Integers below 2^BITS."""

    @abstractmethod
    def normal_quantile(self, probability: Array) -> Array: ...


@dataclass(frozen=True)
class Sobol:
    """The same draws for the same dimension and seed, however they are asked for."""

    host: Host
    dimension: int
    seed: tuple[int, ...]

    def scrambled(self) -> Arrays:
        """Each run's directions, (dimension, runs, BITS), and first point, (dimension, runs, 1)."""
        return _scrambled(self)

    def for_a_focus(self) -> "Sobol":
        """Independent draws, for a point that starts again."""
        return replace(self, seed=(*self.seed, 1))

    def uniform(self, start: int, stop: int) -> Array:
        """Draws `start` to `stop` of each run, (dimension, runs, count), strictly inside (0, 1)."""
        xp, (directions, points) = self.host.xp, self.scrambled()
        if start < (middle := start + (start & -start)) < stop:  # where a higher bit changes
            return xp.concat([self.uniform(start, middle), self.uniform(middle, stop)], axis=-1)
        for bit in range(start.bit_length()):
            if start >> bit & 1:
                points = points ^ directions[..., bit : bit + 1]
        for bit in range((stop - start - 1).bit_length()):
            points = xp.concat([points, points ^ directions[..., bit : bit + 1]], axis=-1)
        return (xp.astype(points[..., : stop - start], xp.float64) + 0.5) * 2.0**-BITS


@functools.lru_cache(4)
def _scrambled(sobol: Sobol) -> Arrays:
    """By Matousek's linear scramble and a digital shift."""
    host, shape = sobol.host, (sobol.dimension, RUNS, BITS + 1)
    plain = host.sobol_directions(sobol.dimension)[:, None, :]
    random, directions = host.random_bits(sobol.seed, shape), host.xp.zeros_like(plain)
    for bit in range(BITS):
        column = random[..., bit : bit + 1] & ((1 << bit) - 1) | (1 << bit)
        directions = directions ^ (plain >> bit & 1) * column
    return directions, random[..., BITS:]
