"""Each job of kernels/cuda, from its arrays to its launches. Fields are in the order of its struct.

The arrays may have any strides, and the first axis of each has length 1 if all points share it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.activations.piecewise import PiecewiseLinear
from ..._core.activations.smooth import Smooth
from ..._core.exact.layer import Affine, Gaussian, Wanted
from ..._core.exact.validity import Tolerance
from ..._core.ops import Array, Arrays
from ..fused import FUNCTIONS
from ..tasks import Shape
from .module import THREADS, Module, address, views
from .workspace import Stage, Workspace, budget, resident_blocks, segments

_ROWS_A_PART = 32  # of a matrix that is tested entry by entry
_CHECK_ROWS = 3  # kRows of MatrixCheck


class MatrixRules(NamedTuple):
    """What a valid matrix meets. A limit of 0 leaves its test out."""

    entries: Tolerance
    off_unit: float = 0.0
    eigenvalue_slack: float = 0.0


def _part(x: Array | None, points: slice) -> Array | None:
    return x if x is None or x.shape[0] == 1 else x[points]


def _count(x: Array | None) -> int:
    return 0 if x is None else x.shape[0]


def network_arrays(
    m: int, p: int, q: int, scale: bool, matrix: bool
) -> tuple[dict[str, Shape], dict[str, Shape]]:
    """The shapes of what a point needs for Sigma, which points may share, and of the rest."""
    spread: dict[str, Shape] = {"variance": (p,)}
    own: dict[str, Shape] = {"sloped": (q, p), "z": (segments(p) * q, p), "jacobian": (q, m)}
    if scale:
        spread["left"] = m, p
    if matrix:
        spread["right"], own["spread_jacobian"] = (m, p), (q, m)
    return spread, own


class Driver:
    def __init__(self, cupy: Any, dtype: Any) -> None:
        self._cupy, self._dtype, self._module = cupy, dtype, Module(cupy, dtype)
        self.buffers: Arrays = ()  # for the results, where they have those shapes

    def _empty(self, *shape: int) -> Array:
        return self._cupy.empty(shape, self._dtype)

    def _results(self, shapes: list[Shape], given: Array) -> Arrays:
        """The buffers cannot take them while they hold what is `given`, from an earlier layer."""
        buffers = self.buffers[: len(shapes)]
        if [x.shape for x in buffers] == shapes and address(buffers[0]) != address(given):
            return buffers
        return tuple(self._empty(*shape) for shape in shapes)

    def network(
        self,
        activation: PiecewiseLinear | Smooth,
        first: Affine,
        last: Affine,
        inputs: Gaussian,
        wanted: Wanted,
        judged: bool,
    ) -> Arrays:
        (a, c), (b, d) = ((weights[None], bias[None]) for weights, bias in (first, last))
        (_, m, p), q, n = a.shape, b.shape[-1], max(map(_count, inputs))
        spread, own = network_arrays(m, p, q, inputs.scale is not None, inputs.matrix is not None)
        shared = n > 1 and max(_count(inputs.scale), _count(inputs.matrix)) == 1
        shapes = own if shared else own | spread
        room = Workspace(self._cupy, self._dtype, activation, n, p, shapes, compacted=True)
        arrays = {name: self._empty(1, *shape) for name, shape in spread.items() if shared}
        arrays |= room.arrays
        left, jacobian = arrays.get("left", a), arrays["jacobian"]
        fixed = views(left, arrays.get("right", left), arrays["variance"], arrays["sloped"])
        fixed += views(arrays["z"], jacobian, arrays.get("spread_jacobian", jacobian))
        results = self._results([(n, *size) for size in wanted.shapes(m, q)], inputs.mean)
        absent = (None,) * (6 - len(results))
        targets = absent + results if wanted is Wanted.BUDGET else results + absent
        sound = self._cupy.empty(n, bool) if judged else None

        def run(stages: Stage, points: slice) -> None:
            count = points.stop - points.start
            job = [*room.head(count), m, q, *views(a, c, inputs.remainder, b, d)]
            job += views(*(_part(x, points) for x in inputs[:3]))
            job += fixed + views(*(_part(x, points) for x in (*targets, sound)))
            for blocks, stage, parts in room.launches(stages, count):
                self._module.launch(f"network {room.family}", blocks, job, stage, parts)

        if shared:
            run(Stage.SPREAD, slice(0, 1))
        for points in room.chunks():
            run(~Stage.SPREAD if shared else ~Stage(0), points)
        return (*results, sound) if judged else results

    def moments(self, activation: PiecewiseLinear | Smooth, mu: Array, sigma: Array) -> Arrays:
        n, p = max(mu.shape[0], sigma.shape[0]), mu.shape[1]
        results = self._results([(n, p), (n, p, p)], mu)
        room = Workspace(self._cupy, self._dtype, activation, n, p, {}, compacted=False)
        for points in room.chunks():
            count = points.stop - points.start
            job = room.head(count) + views(*(_part(x, points) for x in (mu, sigma, *results)))
            for blocks, stage, parts in room.launches(Stage.UNITS | Stage.TILES, count):
                self._module.launch(f"moments {room.family}", blocks, job, stage, parts)
        return results

    def unit_moments(
        self, activation: PiecewiseLinear | Smooth, mu: Array, variance: Array
    ) -> Arrays:
        n = max(mu.shape[0], variance.shape[0])
        results = self._results([(n,), (n,)], mu)
        room = Workspace(self._cupy, self._dtype, activation, n, 1, {}, compacted=False)
        job = room.head(n) + views(mu, variance, *results)
        self._module.launch(f"unit_moments {room.family}", math.ceil(room.slots / THREADS), job)
        return results

    def validity(self, std: Array | None, matrices: Array | None, rules: MatrixRules) -> Arrays:
        """Whether each row of `std` has no negative entry, and whether each matrix is valid."""
        cupy, size = self._cupy, max(x.shape[1] for x in (std, matrices) if x is not None)
        flags = cupy.empty(_count(std) + _count(matrices), bool)
        flags.data.memset_async(1, flags.size)
        of_std, of_matrices = flags[: _count(std)], flags[_count(std) :]
        team = min(THREADS, 1 << (size - 1).bit_length()) if size > 4 else 1
        parts = 1 if rules.eigenvalue_slack or size <= THREADS else math.ceil(size / _ROWS_A_PART)
        tasks = math.ceil(max(_count(matrices) * team * parts, _count(std) * size) / THREADS)
        rows = 0 if matrices is None else _CHECK_ROWS + size * bool(rules.eigenvalue_slack)
        teams = THREADS // team
        affordable = budget(cupy) // max(1, 8 * teams * rows * size)
        blocks = max(1, min(tasks, resident_blocks(cupy), affordable))
        room = cupy.empty((blocks * teams, rows, size), np.float64)
        job = [size, _count(std), *views(std), address(of_std)]
        job += [_count(matrices), *views(matrices), address(of_matrices)]
        job += [*rules.entries, *rules[1:], team, parts, *views(room)]
        self._module.launch("validity", blocks, job)
        return of_std, of_matrices

    def map_elements(self, function: int, vectors: Arrays, n: int) -> Array:
        result = self._empty(n)
        job = [n, *views(*(*vectors, *vectors)[:4]), address(result)]
        self._module.launch(FUNCTIONS[function], math.ceil(n / THREADS), job)
        return result
