"""The backward jobs of kernels/cuda, from their arrays to their launches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.exact.layer import Gaussian, HiddenLayer
from ..._core.ops import Array, Arrays
from ..fused import FusedActivation
from ..tasks import Shape
from .contraction import contract
from .launches import NetworkInputs, part
from .module import Fields, Module, views
from .schedules import backward_segments
from .workspace import Workspace

# The gradients of single points are summed before they exceed this many entries.
MOST_TERMS = 2**25
_BEYOND_EXPONENTS = 2000  # No binary exponent of a double is so large.
_PAIR_SUMS = 2  # This must equal kOwnSums in the CUDA source.


class _Targets:
    """The arrays into which the kernels write the gradients.

    For an argument that all points share, each point writes a term, and we sum the terms. We do so
    in chunks of a fixed length, so that the bits of the sum do not depend on the free memory.
    """

    def __init__(self, module: Module, arguments: Arrays, wanted: Sequence[bool], n: int) -> None:
        self._module = module
        self._n = n
        shapes = [x.shape if want else None for x, want in zip(arguments, wanted, strict=True)]
        self._summed = {k: x for k, x in enumerate(shapes) if x and x[0] < n}
        size = sum(map(math.prod, self._summed.values()))
        self.chunk_size = min(n, max(1, MOST_TERMS // size)) if size else n
        self._total = module.empty(1, size)
        self._terms = module.empty(self.chunk_size, size)
        totals = self._split(self._total)
        self.results = [
            totals[k] if k in totals else shape and module.empty(*shape)
            for k, shape in enumerate(shapes)
        ]

    def _split(self, rows: Array) -> dict[int, Array]:
        views_of = {}
        start = 0
        for k, shape in self._summed.items():
            views_of[k] = rows[:, start : start + math.prod(shape)].reshape(len(rows), *shape[1:])
            start += math.prod(shape)
        return views_of

    def rounds(self, workspace: Workspace) -> Iterator[tuple[slice, Arrays]]:
        """Yield the points of each round of launches with their targets, and then sum the terms."""
        for first in range(0, self._n, self.chunk_size):
            count = min(self.chunk_size, self._n - first)
            for own in workspace.chunks(count):
                points = slice(first + own.start, first + own.stop)
                terms = self._split(self._terms[own])
                yield (
                    points,
                    tuple(terms.get(k, part(x, points)) for k, x in enumerate(self.results)),
                )
            if self._summed:
                contract(
                    self._module, (self._total[0], "e"), (self._terms[:count], "ne"), add=first > 0
                )


def moments_arrays(p: int, segments: int) -> dict[str, Shape]:
    """Return the shapes of what a point needs in the backward pass of `moments`."""
    return {"sums": (segments * (_PAIR_SUMS + 1), p)}


def network_arrays(m: int, p: int, q: int, segments: int, with_factors: bool) -> dict[str, Shape]:
    """Return the shapes of what a point needs in the backward pass of `network`, in its order."""
    return {
        "sums": (segments * (_PAIR_SUMS + q + m * with_factors), p),
        "sloped": (q, p),
        "u": (q, p),
        "jacobian": (q, m),
        "spread_jacobian": (q, m),
        "by_units": (2, p),
        "by_left": (m * with_factors, p),
    }


def _own_fields(workspace: Workspace, shapes: Mapping[str, Shape]) -> Fields:
    """Return the fields of the arrays with these shapes. The first is a `PartnerSums`."""
    sums, *others = (workspace.arrays[name] for name in shapes)
    return [*views(sums), shapes["sums"][0] // workspace.segments, *views(*others)]


def moments_gradient(
    module: Module,
    activation: FusedActivation,
    arguments: Arrays,
    cotangents: Arrays,
    wanted: Sequence[bool],
) -> list[Array | None]:
    """Launch `FusedEngine.moments_gradient`."""
    n, p = cotangents[0].shape
    targets = _Targets(module, arguments, wanted, n)
    segments = backward_segments(n, p)
    own = moments_arrays(p, segments)
    workspace = Workspace(
        module, activation, targets.chunk_size, p, own, compacted=False, backward=segments
    )
    for points, results in targets.rounds(workspace):
        count = points.stop - points.start
        job = views(*(part(x, points) for x in (*arguments, *cotangents)))
        job += _own_fields(workspace, own) + views(*results)
        workspace.launch("moments_gradient", job, ("units", "pairs", "outputs"), count)
    return targets.results


def network_gradient(
    module: Module, layer: HiddenLayer, inputs: Gaussian, cotangents: Arrays, wanted: Sequence[bool]
) -> list[Array | None]:
    """Launch `FusedEngine.network_gradient`."""
    n, q = cotangents[0].shape
    m, p = layer.first[0].shape
    weights = [x[None] for x in (*layer.first, *layer.last)]
    targets = _Targets(module, (*inputs.per_point, *weights), wanted, n)
    segments = backward_segments(n, p)
    own = network_arrays(m, p, q, segments, with_factors=any(wanted[1:4]))
    entering = NetworkInputs(module, layer, inputs, n)
    shapes = own | entering.shapes
    workspace = Workspace(
        module, layer.activation, targets.chunk_size, p, shapes, compacted=True, backward=segments
    )

    for points, results in targets.rounds(workspace):
        fields = views(*(part(x, points) for x in cotangents))
        fields += _own_fields(workspace, own) + views(*results)
        if entering.is_shared and points.start == 0:
            entering.launch(workspace, "network_gradient", slice(0, 1), fields, ["factors"])
        entering.launch(workspace, "network_gradient", points, fields, entering.stages)
    return [*targets.results[:3], *(x if x is None else x[0] for x in targets.results[3:])]


def add_rows(cupy: Any, total: Array, places: Array, rows: Array) -> None:
    """Add rows to their places, by atomic additions of integers, whose order does not matter.

    Each term is written as two integers, in steps that follow from the largest term of its sum. A
    sum with a term that is not finite is NaN.
    """
    # Each integer has few enough bits that no sum of them overflows.
    bits = 62 - len(rows).bit_length()
    rest = rows.astype(np.float64)
    exponents = cupy.where(rest == 0, -_BEYOND_EXPONENTS, cupy.frexp(rest)[1])
    exponents = cupy.where(cupy.isfinite(rest), exponents, _BEYOND_EXPONENTS).astype(np.int32)
    largest = cupy.full(total.shape, -_BEYOND_EXPONENTS, np.int32)
    cupy.maximum.at(largest, places, exponents)
    rest = cupy.ldexp(rest, -largest[places])
    sums = cupy.where(largest == _BEYOND_EXPONENTS, math.nan, 0.0)
    for level in (1, 2):
        rest *= 2.0**bits
        whole = cupy.rint(rest)
        rest -= whole
        integers = cupy.zeros(total.shape, np.int64)
        cupy.add.at(integers.view(np.uint64), places, whole.astype(np.int64).view(np.uint64))
        sums += cupy.ldexp(integers.astype(np.float64), largest - level * bits)
    total += sums
