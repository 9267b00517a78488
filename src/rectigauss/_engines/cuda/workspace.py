"""How a hidden layer is laid out on the device. It mirrors kernels/cuda/workspace.h."""

import enum
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._core.activations.base import Activation
from ..._core.activations.piecewise import PiecewiseLinear
from ..._core.activations.smooth import Smooth
from ..._core.ops import Array
from .memory import usable_bytes
from .module import THREADS, Fields, address

_SIDE = 32  # kSide
_SPREAD_COLUMNS = 64  # kSpreadColumns
_MOST_SEGMENTS = 16
_MOST_KNOTS = 8
_COMMON_PLANES, _HINGE_PLANES, _HINGE_TERMS = 4, 24, 39  # kOwnPlanes, and Kinks' kPlanes and kTerms
_SMOOTH_PLANES = 4 + 512 + 129  # Smooth's kSeries, its terms, and their remainders
_MOST_BYTES = 2**31  # which also keeps every place within an int
_BLOCKS_A_MULTIPROCESSOR = 4
_MOST_MULTIPROCESSORS = 256


class Stage(enum.IntFlag):
    SPREAD = 1
    UNITS = 2
    TILES = 4
    OUTPUTS = 8


def budget(cupy: Any) -> int:
    """The bytes that a workspace may take."""
    return min(_MOST_BYTES, usable_bytes(cupy))


def resident_blocks(cupy: Any) -> int:
    """Enough to keep the current device busy."""
    runtime = cupy.cuda.runtime
    attribute = runtime.cudaDevAttrMultiProcessorCount
    return _BLOCKS_A_MULTIPROCESSOR * runtime.deviceGetAttribute(attribute, runtime.getDevice())


def family(activation: PiecewiseLinear | Smooth) -> str:
    """Return the name of the C++ class that has the mathematics of this activation."""
    return "Kinks" if isinstance(activation, PiecewiseLinear) else "Smooth"


def _group(p: int) -> int:
    """The most points for a block. A thread takes a unit, and then two rows and two columns."""
    couples = math.ceil(p / 2)
    return THREADS // max(p, couples * (couples + 1) // 2) if p <= _SIDE else 1


def most_slots(n: int, p: int) -> int:
    """How many of n points a workspace may hold, on any device."""
    resident = _BLOCKS_A_MULTIPROCESSOR * _MOST_MULTIPROCESSORS * _group(p)
    return min(n + _group(p), resident) if p <= _SIDE else n


def _planes(activation: Activation) -> int:
    if isinstance(activation, PiecewiseLinear):
        return _COMMON_PLANES + len(activation.knots) * _HINGE_PLANES
    return _COMMON_PLANES + _SMOOTH_PLANES


def entries_a_point(activation: Activation, p: int, own: Mapping[str, tuple[int, ...]]) -> int:
    rounded = len(activation.knots) * _HINGE_TERMS if isinstance(activation, PiecewiseLinear) else 0
    return p * (_planes(activation) + rounded) + sum(map(math.prod, own.values()))


class Workspace:
    """The arrays of a layer of p units, for as many of n points at a time as memory allows.

    `own` gives the shape, for one point, of each further array that the job needs.
    """

    def __init__(
        self,
        cupy: Any,
        dtype: Any,
        activation: PiecewiseLinear | Smooth,
        n: int,
        p: int,
        own: Mapping[str, tuple[int, ...]],
        compacted: bool,
    ) -> None:
        self._n, self._p, self._small = n, p, p <= _SIDE
        self.family = family(activation)
        table = np.zeros((_MOST_KNOTS, 4), dtype)
        if isinstance(activation, PiecewiseLinear):
            knots = len(activation.hinges)
            table[:knots], mixture = activation.hinges, [0, 0, 0.0, 0.0, 0.0]
        else:
            knots = 0
            shape, logistic, *numbers = activation.mixture
            mixture = [int(shape), int(logistic), *map(float, numbers)]
        self._activation: Fields = [*table.ravel().view(np.int64).tolist(), knots, *mixture]
        planes, entries = _planes(activation), entries_a_point(activation, p, own)
        affordable = max(1, budget(cupy) // (entries * dtype.itemsize))
        self._group = min(n, affordable, _group(p))
        groups = min(math.ceil(n / self._group), resident_blocks(cupy) if self._small else n)
        self.slots = min(groups, affordable // self._group) * self._group
        self._planes = cupy.empty((planes, self.slots, p), dtype)
        self._rounded = cupy.empty((knots * _HINGE_TERMS, self.slots, p), np.float32)
        words = (self.slots, math.ceil(p / _SIDE))
        self._live = cupy.empty(words, np.uint32) if compacted and not self._small else None
        self.arrays: dict[str, Array] = {
            name: cupy.empty((self.slots, *shape), dtype) for name, shape in own.items()
        }

    def chunks(self) -> Iterator[slice]:
        """The points of each round of launches. The blocks of a small layer reuse their slots."""
        size = self._n if self._small else self.slots
        return (slice(start, min(start + size, self._n)) for start in range(0, self._n, size))

    def head(self, points: int) -> Fields:
        """The `Layer` and the `Activation`, with which every job starts."""
        sizes = [points, self._p, self._group, segments(self._p), self.slots * self._p]
        return [*sizes, *map(address, (self._planes, self._rounded, self._live)), *self._activation]

    def launches(self, stages: Stage, points: int) -> Iterator[tuple[int, Stage, int]]:
        """For each: the blocks, the stages, and the parts into which they split a point."""
        if self._small:
            yield math.ceil(min(points, self.slots) / self._group), stages, 1
            return
        parts = {
            Stage.SPREAD: math.ceil(self._p / _SPREAD_COLUMNS),
            Stage.UNITS: math.ceil(self._p / THREADS),
            Stage.TILES: math.ceil(self._p / _SIDE) * segments(self._p),
            Stage.OUTPUTS: 1,
        }
        yield from ((points * parts[stage], stage, parts[stage]) for stage in stages)


def segments(p: int) -> int:
    """How many blocks share a strip of tiles. It depends on p alone, and so do the sums."""
    return min(_MOST_SEGMENTS, math.ceil(p / _SIDE))
