"""Scrambled Sobol points, in independent replicates whose spread gives the standard errors.

They are made in NumPy, so that every array library and device gets the same points.
"""

import functools
import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.ops import Array

REPLICATES = 16
BITS = 30
MAX_DRAWS = REPLICATES << BITS
_MAX_DIMENSION = 21201
# From SciPy's public class we take this many bits, which serve twice the default max_draws.
_PUBLIC_BITS = 17


@functools.cache
def _joe_kuo_table() -> dict[str, Array] | None:
    """Read the polynomials and first numbers of Joe and Kuo (2008) from a private file of SciPy's.

    Importing scipy.stats would take longer than most calls. Return None if the file is not there.
    """
    scipy = importlib.util.find_spec("scipy")
    try:
        folder = Path((scipy and scipy.origin) or "").parent
        with np.load(folder / "stats" / "_sobol_direction_numbers.npz") as table:
            return {"poly": table["poly"], "vinit": table["vinit"].astype(np.uint32)}
    except (OSError, KeyError):
        return None


def _from_public_class(dimension: int) -> Array:
    """Take the direction numbers from SciPy's points, of which number 2^(b + 1) - 1 is the b-th.

    Skipping to the late ones would take hours. Random odd numbers stand in, which adds no bias.
    """
    from scipy.stats import qmc

    direction_numbers = (
        np.random.default_rng(0).integers(2 << np.arange(BITS), size=(dimension, BITS)) | 1
    )
    engine = qmc.Sobol(dimension, scramble=False, bits=BITS)
    for bit in range(_PUBLIC_BITS):
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        direction_numbers[:, bit] = engine.random()[0] * 2 ** (bit + 1)
    return direction_numbers


def _from_recurrence(polynomials: Array, first: Array) -> Array:
    """Extend the table's first numbers by the recurrence of Bratley and Fox (1988)."""
    degrees = np.frexp(polynomials)[1] - 1
    lags = np.arange(1, BITS + 1)
    taps = (polynomials >> np.maximum(degrees - lags, 0) & 1) * (lags <= degrees)
    direction_numbers = np.ones((len(first), BITS), np.int64)
    direction_numbers[1:, : first.shape[1]] = first[1:]
    for n in range(1, BITS):
        terms = taps[:, :n] * direction_numbers[:, n - 1 :: -1] << lags[:n]
        new = (
            np.bitwise_xor.reduce(terms, axis=1)
            ^ direction_numbers[range(len(first)), n - degrees[:, 0]]
        )
        direction_numbers[1:, n] = np.where(n < degrees[:, 0], direction_numbers[:, n], new)[1:]
    return direction_numbers


@functools.lru_cache(8)
def directions(dimension: int) -> Array:
    """Return the Sobol points number 1, 2, 4 and so on, times 2^BITS, as (dimension, BITS)."""
    if dimension > _MAX_DIMENSION:
        raise ValueError(
            f"the uncertainty has {dimension} dimensions, and Sobol points have at most "
            f"{_MAX_DIMENSION}; use rectigauss.monte_carlo"
        )
    if table := _joe_kuo_table():
        direction_numbers = _from_recurrence(
            table["poly"][:dimension, None], table["vinit"][:dimension]
        )
    else:
        direction_numbers = _from_public_class(dimension)
    return (direction_numbers << np.arange(BITS)[::-1]).astype(np.int32)


class Scramble(NamedTuple):
    """Each replicate's directions, (dimension, replicates, BITS), and its first point."""

    directions: Array
    first_point: Array


@functools.lru_cache(4)
def scrambled(dimension: int, seed: tuple[int, ...]) -> Scramble:
    """Apply the linear scramble of Matousek (1998) and a digital shift."""
    plain = directions(dimension)[:, None, :]
    shape = dimension, REPLICATES, BITS + 1
    random = np.random.default_rng(seed).integers(1 << BITS, size=shape, dtype=np.int32)
    mixed = np.zeros_like(plain)
    for bit in range(BITS):
        column = random[..., bit : bit + 1] & ((1 << bit) - 1) | (1 << bit)
        mixed = mixed ^ (plain >> bit & 1) * column
    return Scramble(mixed, random[..., BITS:])


def uniform(scramble: Scramble, start: int, stop: int) -> Array:
    """Return points `start` to `stop` of each replicate, as (dimension, replicates, count).

    They lie strictly inside (0, 1), and are the same however the range is divided.
    """
    middle = start + (start & -start)  # A higher bit of the point's number changes here.
    if start < middle < stop:
        return np.dstack([uniform(scramble, start, middle), uniform(scramble, middle, stop)])
    points = scramble.first_point
    for bit in range(start.bit_length()):
        if start >> bit & 1:
            points = points ^ scramble.directions[..., bit : bit + 1]
    for bit in range((stop - start - 1).bit_length()):
        points = np.dstack([points, points ^ scramble.directions[..., bit : bit + 1]])
    return (points[..., : stop - start] + 0.5) * 2.0**-BITS
