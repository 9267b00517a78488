"""Launches the forward jobs of kernels/cuda. Each job's fields are in the order of its struct.

The arrays may have any strides, and the first axis of each has length 1 if all points share it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._core.exact.layer import Gaussian, HiddenLayer, Wanted, result_shapes
from ..._core.exact.validity import Tolerance
from ..._core.ops import Array, Arrays, Results
from ..fused import FUNCTIONS, FusedActivation
from ..tasks import Shape, Shapes
from .module import THREADS, Fields, Module, address, double_bits, views
from .schedules import resident_blocks, segments
from .workspace import Planes, Workspace, budget, plane_count

_ROWS_A_PART = 32  # A matrix that is tested entry by entry is split into parts of this many rows.
# These are the last fields of `CudaNetworkJob`, in its order.
_NETWORK_RESULTS = (
    "mean",
    "cov",
    "cross_cov",
    "sensitivity",
    "contribution",
    "nonlinear",
    "is_precise",
)
_CHECK_ROWS = 3  # This must equal kRows of MatrixCheck in the CUDA source.


class MatrixRules(NamedTuple):
    """What a valid matrix meets. A limit of 0 leaves its test out."""

    entries: Tolerance
    off_unit: float = 0.0
    eigenvalue_slack: float = 0.0


class ValidFlags(NamedTuple):
    of_std: Array
    of_matrices: Array


def part(x: Array | None, points: slice) -> Array | None:
    """Return some points of an array. One that all points share is returned whole."""
    return x if x is None or x.shape[0] == 1 else x[points]


def _count(x: Array | None) -> int:
    return 0 if x is None else x.shape[0]


def factor_arrays(m: int, p: int, scale: bool, matrix: bool) -> dict[str, Shape]:
    """Return the shapes of what a point needs for Sigma."""
    shapes: dict[str, Shape] = {"left": (m, p)} if scale else {}
    return shapes | {"right": (m, p), "scaled_matrix": (m, m)} if matrix else shapes


def network_arrays(m: int, p: int, q: int) -> dict[str, Shape]:
    """Return the shapes of a point's working arrays in the forward pass, apart from its factors."""
    return {
        "sloped": (q, p),
        "z": (segments(p) * q, p),
        "jacobian": (q, m),
        "spread_jacobian": (q, m),
    }


class NetworkInputs:
    """The fields of kernels/cuda/network_inputs.h, for n points.

    Attributes:
        is_shared: Whether all points have one Sigma. Its arrays are then here, and set once.
        shapes: Otherwise these are the shapes of those arrays, for the workspace.
    """

    def __init__(self, module: Module, layer: HiddenLayer, inputs: Gaussian, n: int) -> None:
        a, c, b, d = [x[None] for x in (*layer.first, *layer.last)]
        self._a = a
        self._constants = [a.shape[1], b.shape[2], *views(a, c, inputs.low_part, b, d)]
        self._inputs = inputs
        self.is_shared = n > 1 and max(_count(inputs.scale), _count(inputs.matrix)) == 1
        m, p = layer.first[0].shape
        shapes = factor_arrays(m, p, inputs.scale is not None, inputs.matrix is not None)
        self._shared = {name: module.buffer(1, x) for name, x in shapes.items() if self.is_shared}
        self.shapes = {} if self.is_shared else shapes

    def launch(
        self, workspace: Workspace, job_name: str, points: slice, own: Fields, stages: Sequence[str]
    ) -> None:
        """Launch stages of a job whose fields are these inputs, and then its `own`."""
        arrays = workspace.arrays | self._shared
        left = arrays.get("left", self._a)
        job = self._constants + views(*[part(x, points) for x in self._inputs.per_point])
        job += views(left, arrays.get("right", left), arrays.get("scaled_matrix"))
        workspace.launch(job_name, job + own, stages, points.stop - points.start, self._a.shape[1])

    @property
    def stages(self) -> tuple[str, ...]:
        """The stages of each round of points.

        The factors of a shared Sigma are set before the first round.
        """
        later = ("units", "pairs", "outputs")
        return later if self.is_shared else ("factors", *later)


class Driver:
    """Launches the forward jobs."""

    def __init__(self, module: Module) -> None:
        self._module = module
        self.buffers: Arrays = ()  # These take the results, if they have the right shapes.

    def _results(self, n: int, shapes: Shapes, given: Array) -> Results:
        """Allocate the results.

        The buffers cannot serve while they hold the `given` input.
        """
        buffers = self.buffers[: len(shapes)]
        fits = [x.shape for x in buffers] == [(n, *shape) for shape in shapes.values()]
        if fits and address(buffers[0]) != address(given):
            return dict(zip(shapes, buffers, strict=True))
        return {name: self._module.empty(n, *shape) for name, shape in shapes.items()}

    def network(
        self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, flags_precision: bool
    ) -> Results:
        m, p = layer.first[0].shape
        q = len(layer.last[1])
        n = max(map(_count, inputs))
        entering = NetworkInputs(self._module, layer, inputs, n)
        shapes = network_arrays(m, p, q) | entering.shapes
        workspace = Workspace(self._module, layer.activation, n, p, shapes, compacted=True)
        last = "jacobian" if inputs.matrix is None else "spread_jacobian"
        own = views(*(workspace.arrays[name] for name in ("sloped", "z", "jacobian", last)))
        results = self._results(n, result_shapes(wanted, m, q), inputs.mean)
        if flags_precision:
            results["is_precise"] = self._module.cupy.empty(n, bool)

        for points in workspace.chunks(n):
            fields = own + views(*[part(results.get(name), points) for name in _NETWORK_RESULTS])
            if entering.is_shared and points.start == 0:
                entering.launch(workspace, "network", slice(0, 1), fields, ["factors"])
            entering.launch(workspace, "network", points, fields, entering.stages)
        return results

    def moments(self, activation: FusedActivation, mu: Array, sigma: Array) -> Results:
        n = max(mu.shape[0], sigma.shape[0])
        p = mu.shape[1]
        results = self._results(n, {"mean": (p,), "cov": (p, p)}, mu)
        workspace = Workspace(self._module, activation, n, p, {}, compacted=False)
        for points in workspace.chunks(n):
            count = points.stop - points.start
            job = views(*(part(x, points) for x in (mu, sigma, results["mean"], results["cov"])))
            workspace.launch("moments", job, ("units", "pairs"), count)
        return results

    def unit_moments(self, activation: FusedActivation, mu: Array, variance: Array) -> Results:
        n = max(mu.shape[0], variance.shape[0])
        results = self._results(n, {"mean": (), "var": ()}, mu)
        module = self._module
        bytes_a_slot = plane_count(activation, module.dtype.itemsize) * module.dtype.itemsize
        affordable = max(1, budget(module.cupy) // bytes_a_slot)
        slots = min(n, affordable, resident_blocks(module.cupy) * THREADS)
        planes = Planes(module, activation, slots, 1, compacted=False)
        job = [*planes.head(n), slots, *views(mu, variance, results["mean"], results["var"])]
        module.launch(f"unit_moments {planes.family}", math.ceil(slots / THREADS), job)
        return results

    def validity(self, std: Array | None, matrices: Array | None, rules: MatrixRules) -> ValidFlags:
        """Test that each row of `std` has no negative entry, and that each matrix is valid."""
        cupy = self._module.cupy
        size = max(x.shape[1] for x in (std, matrices) if x is not None)
        flags = cupy.empty(_count(std) + _count(matrices), bool)
        flags.data.memset_async(1, flags.size)
        of_std = flags[: _count(std)]
        of_matrices = flags[_count(std) :]
        team = min(THREADS, 1 << (size - 1).bit_length()) if size > 4 else 1
        parts = 1 if rules.eigenvalue_slack or size <= THREADS else math.ceil(size / _ROWS_A_PART)
        tasks = math.ceil(max(_count(matrices) * team * parts, _count(std) * size) / THREADS)
        rows = 0 if matrices is None else _CHECK_ROWS + size * bool(rules.eigenvalue_slack)
        teams = THREADS // team
        affordable = budget(cupy) // max(1, 8 * teams * rows * size)
        blocks = max(1, min(tasks, resident_blocks(cupy), affordable))
        workspace = self._module.buffer(blocks * teams, (rows, size), itemsize=8)
        job = [size, _count(std), *views(std), address(of_std)]
        job += [_count(matrices), *views(matrices), address(of_matrices)]
        job += [
            *double_bits(*rules.entries, rules.off_unit, rules.eigenvalue_slack),
            team,
            parts,
            *views(workspace),
        ]
        self._module.launch("validity", blocks, job)
        return ValidFlags(of_std, of_matrices)

    def map_elements(self, function: int, vectors: Arrays, n: int) -> Array:
        result = self._module.empty(n)
        job = [n, *views(*(*vectors, *vectors)[:4]), address(result)]
        self._module.launch(FUNCTIONS[function], math.ceil(n / THREADS), job)
        return result
