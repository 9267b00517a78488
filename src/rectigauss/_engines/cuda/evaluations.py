"""Evaluates a hidden layer at many points on the device, and sums over couples of those.

kernels/cuda/between.h takes the couples. All else is a contraction, whose axes are g for groups, a
and b for points, k for the components of all errors, j for units, x and y for outputs, and r and s
for combinations of points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._core.exact.layer import HiddenLayer
from ..._core.ops import Array
from .contraction import contract
from .module import Fields, Module, Schedule, address, packed, views
from .schedules import couples_schedule, units_schedule
from .workspace import Planes, budget, entries_a_point


class EffectArrays(NamedTuple):
    """One error, whose arrays begin with the axes g and a."""

    scale: Array | None
    matrix: Array | None
    is_root: bool = False  # The matrix is then F, and the covariance has F^T F in its place.


class CoupleRange(NamedTuple):
    """The couples of evaluations that one launch takes. It mirrors `Couples` in between.h."""

    groups: int
    rows: int
    columns: int
    group_step: int
    first_column: int = 0
    column_step: int = 1
    is_upper: bool = False
    is_same: bool = False


class Links(NamedTuple):
    """How strongly the two evaluations of a couple share each block of components.

    kernels/cuda/between.h describes the fields.
    """

    width: int
    first_component_block: int
    first_linked: int
    links: Array | None = None


class PointResults(NamedTuple):
    """What each point gives by itself. Each array begins with the axes g and a."""

    mean: Array
    left: Array  # with the axes k and x: the left factor, taken to the outputs
    right: Array
    residual: Array  # the residual covariance of the outputs, or only its diagonal


def _span(x: Array | None, groups: slice, points: slice) -> Array | None:
    if x is None:
        return None
    return x[groups if len(x) > 1 else slice(None), points if x.shape[1] > 1 else slice(None)]


def slices(count: int, size: int) -> list[slice]:
    return [slice(start, min(count, start + size)) for start in range(0, count, size)]


def slot_arrays(components: int, p: int) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the arrays that one evaluation needs, apart from its `Planes`."""
    return {"left": (components, p), "right": (components, p), "units": (3, p)}


class Evaluations:
    """A hidden layer at the points (groups, n, m), of which a workspace holds some at a time."""

    def __init__(
        self,
        module: Module,
        layer: HiddenLayer,
        mean: Array,
        errors: Sequence[EffectArrays],
        most_points: int,
    ) -> None:
        self._module = module
        self._layer = layer
        self._mean = mean
        self._errors = errors
        groups, n, self._m = mean.shape
        self._p, self._q = layer.last[0].shape
        self.components = self._m * len(errors)
        shapes = slot_arrays(self.components, self._p)
        entries = entries_a_point(layer.activation, 8, self._p, shapes)
        capacity = max(2, budget(module.cupy) // (8 * entries))
        # The workspace holds either several whole groups, or else two sections of one group.
        is_whole = n <= min(capacity, most_points)
        self.section = n if is_whole else min(capacity // 2, most_points)
        self.groups = min(groups, capacity // n, (most_points // n) ** 2) if is_whole else 1
        slots = self.groups * n if is_whole else 2 * self.section
        self._planes = Planes(module, layer.activation, slots, self._p, compacted=True)
        self._left = module.empty(slots, *shapes["left"])
        has_matrix = any(x.matrix is not None and not x.is_root for x in errors)
        self._right = module.empty(slots, *shapes["right"]) if has_matrix else self._left
        self._means, self._slopes, self._residual = module.empty(3, slots, self._p)

    def empty_point_results(self, only_variances: bool) -> PointResults:
        lead = self._mean.shape[:2]
        q = self._q
        left = self._module.empty(*lead, self.components, q)
        right = left if self._right is self._left else self._module.empty(*left.shape)
        residual = self._module.cupy.zeros((*lead, q) if only_variances else (*lead, q, q))
        return PointResults(self._module.empty(*lead, q), left, right, residual)

    def describe(self, groups: slice, points: slice, first_slot: int = 0) -> None:
        """Set the factors and the units of some points, in the slots from `first_slot` on."""
        mean = self._mean[groups, points]
        count = math.prod(mean.shape[:2])
        left, right = (
            x[first_slot : first_slot + count].reshape(*mean.shape[:2], -1, self._m, self._p)
            for x in (self._left, self._right)
        )
        for n, error in enumerate(self._errors):
            own = error._replace(
                scale=_span(error.scale, groups, points), matrix=_span(error.matrix, groups, points)
            )
            self._set_factors(
                own, left[:, :, n], None if self._right is self._left else right[:, :, n]
            )
        rest = self._couple_fields(CoupleRange(0, 0, 0, 0), Links(0, 0, 0), None, [0] * 5, False)
        schedule = units_schedule(self._p)._replace(first_slot=first_slot)
        self._launch("units", count, schedule, mean.reshape(count, self._m), rest)

    def _set_factors(self, error: EffectArrays, left: Array, right: Array | None) -> None:
        a = self._layer.first[0]
        operands = [(error.scale, "gak"), (a, "kj")]
        if error.is_root:
            operands = [(error.matrix, "gakl"), (error.scale, "gal"), (a, "lj")]
        contract(self._module, (left, "gakj"), *operands)
        if right is None:
            return
        if error.matrix is None or error.is_root:
            contract(self._module, (right, "gakj"), (left, "gakj"))
            return
        for axes in ("gakl", "galk"):  # The matrix is symmetrised.
            operands = [(error.matrix, axes), (left, "galj")]
            contract(self._module, (right, "gakj"), *operands, scale=0.5, add=axes == "galk")

    def set_point_results(
        self, whole: PointResults, groups: slice, points: slice, has_pairs: bool
    ) -> None:
        """Set what the points in the first slots give by themselves."""
        module = self._module
        b, d = self._layer.last
        single = PointResults(*(x[groups, points] for x in whole))
        lead = single.mean.shape[:2]

        def by_point(x: Array) -> Array:
            return x[: math.prod(lead)].reshape(*lead, *x.shape[1:])

        contract(module, (single.mean, "gax"), (d, "x"))
        contract(module, (single.mean, "gax"), (by_point(self._means), "gaj"), (b, "jx"), add=True)
        slopes = by_point(self._slopes), "gaj"
        contract(module, (single.left, "gakx"), slopes, (by_point(self._left), "gakj"), (b, "jx"))
        if self._right is not self._left:
            contract(
                module, (single.right, "gakx"), slopes, (by_point(self._right), "gakj"), (b, "jx")
            )
        if not has_pairs:
            return
        outputs = "xy" if single.residual.ndim == 4 else "xx"
        target = single.residual, "ga" + "".join(dict.fromkeys(outputs))
        contract(
            module,
            target,
            (by_point(self._residual), "gaj"),
            (b, "j" + outputs[0]),
            (b, "j" + outputs[1]),
        )
        # The slots hold whole groups, or points of one group. Either way the points lie at even
        # steps, and can be flattened.
        flat = single.residual.reshape(-1, 1, self._q, 1, *single.residual.shape[3:])
        itself = CoupleRange(len(flat), rows=1, columns=1, group_step=1, is_same=True)
        self.add_couples(
            itself, Links(self.components, first_component_block=0, first_linked=1), flat
        )

    def add_couples(self, which: CoupleRange, links: Links, result: Array) -> None:
        """Add to `result` (g, s, x, t, y), or without its last axis to the variances alone."""
        steps = [stride // result.itemsize for stride in result.strides]
        rest = self._couple_fields(which, links, result, [*steps, 0][:5], result.ndim == 4)
        count = which.groups * which.rows * which.columns
        self._launch("pairs", count, couples_schedule(self._p), None, rest)

    @staticmethod
    def _couple_fields(
        which: CoupleRange,
        links: Links,
        result: Array | None,
        steps: list[int],
        only_diagonal: bool,
    ) -> Fields:
        return [
            *map(int, which[1:]),
            links.width,
            links.first_component_block,
            links.first_linked,
            *views(links.links),
            address(result),
            *steps,
            int(only_diagonal),
        ]

    def _launch(
        self, stage: str, count: int, schedule: Schedule, mean: Array | None, rest: Fields
    ) -> None:
        a, c = self._layer.first
        job = [*self._planes.head(count), self._m, self._q, self.components]
        job += views(a[None], c[None], self._layer.last[0][None], mean)
        job += views(self._left, self._right, self._means, self._slopes, self._residual)
        kernel = f"between {self._planes.family}"
        self._module.launch_stage(kernel, stage, packed(job + rest), count, schedule)
