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
from .module import THREADS, Fields, Module, address

SIDE = 32  # kSide
_SPREAD_COLUMNS = 64  # kSpreadColumns
_MOST_SEGMENTS = 16
_BLOCKS_IN_BACKWARD = 512  # With so many strips, the backward pass does not split them.
_MOST_KNOTS = 8
_COMMON_PLANES = 4  # kOwnPlanes
_HINGE_PLANES = 4 + 20  # those before kSeries in KinkUnits, and the coefficients of Kinks
_BACKWARD_HINGE_PLANES = 4 + 42  # the same with kSlopeCoefficients
_ROUNDED_TERMS = 39  # kRoundedTerms
_SMOOTH_PLANES = 5 + 512 + 129  # Smooth's kSeries, its terms, and their remainders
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


def family(activation: Activation, backward: bool = False) -> str:
    """Return the name of the C++ class that has the mathematics of this activation."""
    if isinstance(activation, PiecewiseLinear):
        return "KinkSlopes" if backward else "Kinks"
    return "SmoothSlopes" if backward else "Smooth"


def _group(p: int, backward: bool) -> int:
    """Return the most points for a block, in which a thread first takes one unit.

    Then it takes two rows and two columns of pairs. In the backward pass the pairs of all points
    must fit into `TileSlopes` instead.
    """
    if p > SIDE:
        return 1
    if backward:
        return min(THREADS // p, SIDE * (SIDE + 1) // (p * (p | 1)))
    couples = math.ceil(p / 2)
    return THREADS // max(p, couples * (couples + 1) // 2)


def most_slots(n: int, p: int, backward: bool = False) -> int:
    """Return how many of n points a workspace may hold, on any device."""
    group = _group(p, backward)
    return (
        min(n + group, _BLOCKS_A_MULTIPROCESSOR * _MOST_MULTIPROCESSORS * group) if p <= SIDE else n
    )


def segments(p: int) -> int:
    """Return how many blocks share a strip of tiles. It depends on p alone, and so do the sums."""
    return min(_MOST_SEGMENTS, math.ceil(p / SIDE))


def backward_segments(n: int, p: int) -> int:
    """Return the same for the backward pass, where each segment needs much memory."""
    return max(1, min(segments(p), _BLOCKS_IN_BACKWARD // (n * math.ceil(p / SIDE))))


def _planes(activation: Activation, backward: bool) -> int:
    if isinstance(activation, PiecewiseLinear):
        own = _BACKWARD_HINGE_PLANES if backward else _HINGE_PLANES
        return _COMMON_PLANES + len(activation.knots) * own
    return _COMMON_PLANES + _SMOOTH_PLANES


def _rounded_planes(activation: Activation, backward: bool) -> int:
    return (
        len(activation.knots) * _ROUNDED_TERMS
        if isinstance(activation, PiecewiseLinear) and not backward
        else 0
    )


def entries_a_point(
    activation: Activation, p: int, own: Mapping[str, tuple[int, ...]], backward: bool = False
) -> int:
    planes = _planes(activation, backward) + _rounded_planes(activation, backward)
    return p * planes + sum(map(math.prod, own.values()))


def _activation_fields(activation: Activation, dtype: Any) -> Fields:
    table = np.zeros((_MOST_KNOTS, 4), dtype)
    if isinstance(activation, PiecewiseLinear):
        table[: len(activation.hinges)] = activation.hinges
        rest: Fields = [len(activation.hinges), 0, 0, 0.0, 0.0, 0.0]
    else:
        assert isinstance(activation, Smooth)
        shape, logistic, *numbers = activation.mixture
        rest = [0, int(shape), int(logistic), *map(float, numbers)]
    return [*table.ravel().view(np.int64).tolist(), *rest]


class Planes:
    """The units of a layer in so many slots. If `compacted`, pairs leave out the idle ones."""

    def __init__(
        self,
        module: Module,
        activation: Activation,
        slots: int,
        p: int,
        compacted: bool,
        backward: bool = False,
    ) -> None:
        cupy = module.cupy
        self.family = family(activation, backward)
        self._p = p
        self._activation = _activation_fields(activation, module.dtype)
        self._planes = module.empty(_planes(activation, backward), slots, p)
        self._rounded = cupy.empty((_rounded_planes(activation, backward), slots, p), np.float32)
        words = (slots, math.ceil(p / SIDE))
        self._live = cupy.empty(words, np.uint32) if compacted and p > SIDE else None

    @property
    def means(self) -> Array:
        return self._planes[0]  # kMean

    @property
    def slopes(self) -> Array:
        return self._planes[1]  # kSlope

    def head(self, points: int, group: int, segments: int) -> Fields:
        """Return the `Layer` and the `Activation`, with which every job starts."""
        sizes = [points, self._p, group, segments, math.prod(self._planes.shape[1:])]
        return [*sizes, *map(address, (self._planes, self._rounded, self._live)), *self._activation]


class Workspace:
    """The arrays of a layer of p units, for as many of n points at a time as memory allows.

    `own` gives the shape, for one point, of each further array that the job needs. For a backward
    pass, `backward` is its number of segments.
    """

    def __init__(
        self,
        module: Module,
        activation: Activation,
        n: int,
        p: int,
        own: Mapping[str, tuple[int, ...]],
        compacted: bool,
        backward: int = 0,
    ) -> None:
        self._module = module
        self._p = p
        self._small = p <= SIDE
        self.segments = backward or segments(p)
        entries = entries_a_point(activation, p, own, backward > 0)
        affordable = max(1, budget(module.cupy) // (entries * module.dtype.itemsize))
        self._group = min(n, affordable, _group(p, backward > 0))
        groups = min(math.ceil(n / self._group), resident_blocks(module.cupy) if self._small else n)
        self.slots = min(groups, affordable // self._group) * self._group
        self._planes = Planes(module, activation, self.slots, p, compacted, backward > 0)
        self.family = self._planes.family
        self.arrays = {name: module.empty(self.slots, *shape) for name, shape in own.items()}

    def chunks(self, n: int) -> Iterator[slice]:
        """Yield the points of each round of launches. A small layer's blocks reuse their slots."""
        size = n if self._small else self.slots
        return (slice(start, min(start + size, n)) for start in range(0, n, size))

    def head(self, points: int) -> Fields:
        return self._planes.head(points, self._group, self.segments)

    def launch(self, job_name: str, job: Fields, stages: Stage, points: int) -> None:
        """Launch some stages of a job. Those of a small layer go in one launch."""
        kernel = f"{job_name} {self.family}"
        if self._small:
            self._module.launch(
                kernel, math.ceil(min(points, self.slots) / self._group), job, stages, 1
            )
            return
        parts = {
            Stage.SPREAD: math.ceil(self._p / _SPREAD_COLUMNS),
            Stage.UNITS: math.ceil(self._p / THREADS),
            Stage.TILES: math.ceil(self._p / SIDE) * self.segments,
            Stage.OUTPUTS: 1,
        }
        for stage in stages:
            self._module.launch(kernel, points * parts[stage], job, stage, parts[stage])
