"""How the blocks of each stage share the work on a hidden layer. No result depends on that.

A block has `THREADS` threads. Where one point cannot occupy them, it takes several points. Where
the points cannot occupy the device, several blocks share each point.
"""

import functools
import math
from typing import Any

from .module import THREADS, Schedule

SIDE = 32  # This must equal kSide in the CUDA source.
_FACTOR_ROWS = 16  # This must equal kFactorRows there.
_ENTRIES_A_THREAD = 16  # One thread computes this many entries of a matrix product.
_MOST_SEGMENTS = 16
# Once the points give this many strips of tiles, the backward pass does not split a strip.
_BLOCKS_IN_BACKWARD = 512
_BLOCKS_A_MULTIPROCESSOR = 4
# We launch this many times the resident blocks, to even out tiles that differ in cost.
_WAVES_OF_TILES = 4


def resident_blocks(cupy: Any) -> int:
    """Return how many blocks keep the current device busy."""
    runtime = cupy.cuda.runtime
    attribute = runtime.cudaDevAttrMultiProcessorCount
    return _BLOCKS_A_MULTIPROCESSOR * runtime.deviceGetAttribute(attribute, runtime.getDevice())


def segments(p: int) -> int:
    """Return into how many segments a strip of tiles is split.

    Each segment has its own partial sum. Their number depends on p alone, so the bits of a result
    do not depend on the batch.
    """
    return min(_MOST_SEGMENTS, math.ceil(p / SIDE))


def backward_segments(n: int, p: int) -> int:
    """Return the number of segments in the backward pass, where each one needs much memory."""
    return max(1, min(segments(p), _BLOCKS_IN_BACKWARD // (n * math.ceil(p / SIDE))))


def units_schedule(p: int) -> Schedule:
    """Give a thread to each unit."""
    padded = p if p <= SIDE else math.ceil(p / SIDE) * SIDE
    return Schedule(group=max(1, THREADS // padded), parts=math.ceil(p / THREADS))


def couples_schedule(p: int) -> Schedule:
    """Give a thread to two rows and two columns of the pairs between two evaluations."""
    return Schedule(group=THREADS // math.ceil(min(p, SIDE) / 2) ** 2, parts=1)


def _triangle_schedule(n: int, p: int, blocks: int) -> Schedule:
    """Give a thread to two rows and two columns of the pairs above the diagonal."""
    if p <= SIDE:
        side = math.ceil(p / 2)
        return Schedule(group=THREADS // max(p, side * (side + 1) // 2), parts=1)
    strips = math.ceil(p / SIDE)
    filled_segments = segments(p) * strips - segments(p) * (segments(p) - 1) // 2
    return Schedule(group=1, parts=min(filled_segments, math.ceil(_WAVES_OF_TILES * blocks / n)))


def _square_schedule(p: int, segments: int) -> Schedule:
    """Give a block to each segment, or to as many whole layers as fit into `TileSlopes`."""
    if p <= SIDE:
        return Schedule(group=min(THREADS // p, SIDE * (SIDE + 1) // (p * (p | 1))), parts=1)
    return Schedule(group=1, parts=math.ceil(p / SIDE) * segments)


@functools.lru_cache(maxsize=256)
def layer_schedules(
    n: int, m: int, p: int, blocks: int, backward_segments: int
) -> dict[str, Schedule]:
    """Return the schedule of each stage, for n points of a layer with m inputs and p units.

    `blocks` is what `resident_blocks` gives. In a forward pass `backward_segments` is 0.
    """
    most_points = math.ceil(n / blocks)  # Larger groups would leave multiprocessors idle.
    factor_entries = min(max(m, 4), _FACTOR_ROWS) * p
    factor_group = max(1, min(most_points, THREADS * _ENTRIES_A_THREAD // factor_entries))
    if backward_segments:
        pairs = _square_schedule(p, backward_segments)
    else:
        pairs = _triangle_schedule(n, p, blocks)
    return {
        "factors": Schedule(factor_group, parts=math.ceil(m / _FACTOR_ROWS)),
        "units": units_schedule(p),
        "pairs": pairs,
        "outputs": Schedule(group=min(most_points, THREADS), parts=1),
    }
