"""How a hidden layer is laid out on the device. It mirrors kernels/cuda/workspace.h."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.activations.base import Activation
from ..._core.activations.piecewise import PiecewiseLinear
from ..._core.activations.smooth import Smooth
from . import schedules
from .memory import usable_bytes
from .module import Fields, Module, double_bits, packed
from .schedules import SIDE

_WARP = 32  # This must equal kWarp in the CUDA source.
_MOST_KNOTS = 8
_COMMON_PLANES = 4  # This must equal kOwnPlanes there.
_HINGE_PLANES = 4  # KinkUnits has this many planes before kSeries.
# These must equal kSeriesPlanes. The keys are the bytes of the dtype.
_SERIES_PLANES = {8: 40, 4: 21}
_SLOPE_COEFFICIENTS = 42  # This must equal kSlopeCoefficients.
_SMOOTH_PLANES = 5 + 512 + 129  # CudaSmooth's kSeries, its terms, and their tail bounds
_MOST_BYTES = 2**31  # This limit on the workspace also keeps every offset within an int.


def budget(cupy: Any) -> int:
    """Return the bytes that a workspace may take."""
    return min(_MOST_BYTES, usable_bytes(cupy))


def family(activation: Activation, backward: bool = False) -> str:
    """Return the name of the C++ class that has the mathematics of this activation."""
    if isinstance(activation, PiecewiseLinear):
        return "KinkSlopes" if backward else "Kinks"
    return "SmoothSlopes" if backward else "Smooth"


def plane_count(activation: Activation, itemsize: int, backward: bool = False) -> int:
    """Return how many values the workspace holds for each unit."""
    if not isinstance(activation, PiecewiseLinear):
        return _COMMON_PLANES + _SMOOTH_PLANES
    series = _SLOPE_COEFFICIENTS if backward else _SERIES_PLANES[itemsize]
    return _COMMON_PLANES + len(activation.knots) * (_HINGE_PLANES + series)


def entries_a_point(
    activation: Activation,
    itemsize: int,
    p: int,
    own: Mapping[str, tuple[int, ...]],
    backward: bool = False,
) -> int:
    """Count the entries of one point's planes, and of the arrays whose shapes `own` gives."""
    return p * plane_count(activation, itemsize, backward) + sum(map(math.prod, own.values()))


@functools.lru_cache(maxsize=64)
def _activation_fields(activation: Activation, dtype: Any) -> Fields:
    table = np.zeros((_MOST_KNOTS, 4), dtype)
    if isinstance(activation, PiecewiseLinear):
        table[: len(activation.hinges)] = activation.hinges
        rest = [len(activation.hinges), 0, 0, *double_bits(0, 0, 0)]
    else:
        assert isinstance(activation, Smooth)
        shape, logistic, *numbers = activation.mixture
        rest = [0, int(shape), int(logistic), *double_bits(*numbers)]
    return [*table.ravel().view(np.int64).tolist(), *rest]


class Planes:
    """The units of a layer, for `slots` points at a time.

    A *plane* holds one quantity of every unit, such as its std. If `compacted`, the pairs leave out
    the units that are far from every kink.
    """

    def __init__(
        self,
        module: Module,
        activation: Activation,
        slots: int,
        p: int,
        compacted: bool,
        backward: bool = False,
    ) -> None:
        self.family = family(activation, backward)
        self._p = p
        self._activation = _activation_fields(activation, module.dtype)
        self._count = plane_count(activation, module.dtype.itemsize, backward)
        self._planes = module.buffer(math.ceil(slots * p / _WARP), (self._count, _WARP))
        self._live = None
        if compacted and p > SIDE:
            self._live = module.buffer(slots, (math.ceil(p / _WARP),), itemsize=4)

    def head(self, points: int, segments: int = 1) -> Fields:
        """Return the `Layer` and the `Activation`, with which every job starts."""
        live = 0 if self._live is None else self._live.memory.ptr
        layer = [points, self._p, segments, self._count, self._planes.memory.ptr, live]
        return layer + self._activation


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
        self._backward = backward
        self.segments = backward or schedules.segments(p)
        itemsize = module.dtype.itemsize
        entries = entries_a_point(activation, itemsize, p, own, backward > 0)
        self.slots = max(1, min(n, budget(module.cupy) // (entries * itemsize)))
        self._planes = Planes(module, activation, self.slots, p, compacted, backward > 0)
        self.arrays = {name: module.buffer(self.slots, shape) for name, shape in own.items()}

    def chunks(self, n: int) -> Iterator[slice]:
        """Yield the points of each round of launches."""
        return (slice(start, min(start + self.slots, n)) for start in range(0, n, self.slots))

    def launch(
        self, job_name: str, fields: Fields, stages: Sequence[str], points: int, inputs: int = 0
    ) -> None:
        """Launch some stages of a job. Its `fields` follow the layer and the activation."""
        kernel = f"{job_name} {self._planes.family}"
        job = packed(self._planes.head(points, self.segments) + fields)
        blocks = schedules.resident_blocks(self._module.cupy)
        plans = schedules.layer_schedules(points, inputs, self._p, blocks, self._backward)
        for stage in stages:
            self._module.launch_stage(kernel, stage, job, points, plans[stage])
