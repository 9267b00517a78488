"""The exact `joint` and the parts of Sobol indices, in a few launches and in float64.

Both are sums over couples of evaluations, which kernels/cuda/between.h takes. All else is a
contraction. In those, the axes are g for groups, a and b for points, k for the components of all
errors, j for units, x and y for outputs, and r and s for combinations of points.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.exact.layer import HiddenLayer
from ..._core.groups import Groups
from ..._core.ops import Array, Arrays, Ops
from ..._core.spreads import Spread, UncertainPoints
from ..._core.trees import mapped
from ..base import Couples, VarianceParts
from ..sharing import Sharing
from .contraction import contract
from .module import Fields, Module, Schedule, address, packed, views
from .schedules import couples_schedule, units_schedule
from .workspace import Planes, budget, entries_a_point

MOST_TILE_ENTRIES = 2**26  # of the covariances between two sections of points

# cov = half + half^T. No variance is negative, no correlation exceeds 1, and a variance that is NaN
# takes its whole row and column with it.
_COMPLETED = """
const long long first = i - i % (size * size), row = i / size % size, column = i % size;
const T x = 2 * half[first + row * (size + 1)], y = 2 * half[first + column * (size + 1)];
const T bound = sqrt(max(x, T(0))) * sqrt(max(y, T(0)));
const T sum = half[i] + half[first + column * size + row];
const T value = row == column ? max(x, T(0)) : sum > bound ? bound : sum < -bound ? -bound : sum;
cov = value + 0 * x + 0 * y;
"""


@functools.cache
def _completion(cupy: Any) -> Any:
    return cupy.ElementwiseKernel(
        "raw T half, int64 size", "T cov", _COMPLETED, "rectigauss_completed"
    )


class _Error(NamedTuple):
    """One error, whose arrays begin with the axes g and a."""

    scale: Array | None
    matrix: Array | None
    is_root: bool = False  # The matrix is then F, and the covariance has F^T F in its place.


class _Which(NamedTuple):
    """The couples of one launch: `Couples` in between.h."""

    groups: int
    rows: int
    columns: int
    group_step: int
    first_column: int = 0
    column_step: int = 1
    is_upper: bool = False
    is_same: bool = False


class _Links(NamedTuple):
    """How much each run of components counts for a couple. The fields are those of between.h."""

    width: int
    first_run: int
    first_linked: int
    links: Array | None = None


class _Alone(NamedTuple):
    """What each point gives by itself. Each array begins with the axes g and a."""

    mean: Array
    left: Array  # with the axes k and x: the left factor, taken to the outputs
    right: Array
    residual: Array  # the residual covariance of the outputs, or only its diagonal


def _span(x: Array | None, groups: slice, points: slice) -> Array | None:
    if x is None:
        return None
    return x[groups if len(x) > 1 else slice(None), points if x.shape[1] > 1 else slice(None)]


def _slices(count: int, size: int) -> list[slice]:
    return [slice(start, min(count, start + size)) for start in range(0, count, size)]


def slot_arrays(components: int, p: int) -> dict[str, tuple[int, ...]]:
    """Return the shapes of what an evaluation needs beside its planes."""
    return {"left": (components, p), "right": (components, p), "units": (3, p)}


class _Evaluations:
    """A hidden layer at the points (groups, n, m), of which a workspace holds some at a time."""

    def __init__(
        self,
        module: Module,
        layer: HiddenLayer,
        mean: Array,
        errors: Sequence[_Error],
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
        # Either whole groups are at hand, or else two sections of one.
        is_whole = n <= min(capacity, most_points)
        self.section = n if is_whole else min(capacity // 2, most_points)
        self.groups = min(groups, capacity // n, (most_points // n) ** 2) if is_whole else 1
        slots = self.groups * n if is_whole else 2 * self.section
        self._planes = Planes(module, layer.activation, slots, self._p, compacted=True)
        self._left = module.empty(slots, *shapes["left"])
        has_matrix = any(x.matrix is not None and not x.is_root for x in errors)
        self._right = module.empty(slots, *shapes["right"]) if has_matrix else self._left
        self._means, self._slopes, self._residual = module.empty(3, slots, self._p)

    def room_for_alone(self, only_variances: bool) -> _Alone:
        lead = self._mean.shape[:2]
        q = self._q
        left = self._module.empty(*lead, self.components, q)
        right = left if self._right is self._left else self._module.empty(*left.shape)
        residual = self._module.cupy.zeros((*lead, q) if only_variances else (*lead, q, q))
        return _Alone(self._module.empty(*lead, q), left, right, residual)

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
        rest = self._couple_fields(_Which(0, 0, 0, 0), _Links(0, 0, 0), None, [0] * 5, False)
        schedule = units_schedule(self._p)._replace(first_slot=first_slot)
        self._launch("units", count, schedule, mean.reshape(count, self._m), rest)

    def _set_factors(self, error: _Error, left: Array, right: Array | None) -> None:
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

    def set_alone(self, whole: _Alone, groups: slice, points: slice, has_pairs: bool) -> None:
        """Set what the points in the first slots give by themselves."""
        module = self._module
        b, d = self._layer.last
        alone = _Alone(*(x[groups, points] for x in whole))
        lead = alone.mean.shape[:2]

        def by_point(x: Array) -> Array:
            return x[: math.prod(lead)].reshape(*lead, *x.shape[1:])

        contract(module, (alone.mean, "gax"), (d, "x"))
        contract(module, (alone.mean, "gax"), (by_point(self._means), "gaj"), (b, "jx"), add=True)
        slopes = by_point(self._slopes), "gaj"
        contract(module, (alone.left, "gakx"), slopes, (by_point(self._left), "gakj"), (b, "jx"))
        if self._right is not self._left:
            contract(
                module, (alone.right, "gakx"), slopes, (by_point(self._right), "gakj"), (b, "jx")
            )
        if not has_pairs:
            return
        outputs = "xy" if alone.residual.ndim == 4 else "xx"
        target = alone.residual, "ga" + "".join(dict.fromkeys(outputs))
        contract(
            module,
            target,
            (by_point(self._residual), "gaj"),
            (b, "j" + outputs[0]),
            (b, "j" + outputs[1]),
        )
        # Either the groups are whole or there is one, so its points lie at even steps.
        flat = alone.residual.reshape(-1, 1, self._q, 1, *alone.residual.shape[3:])
        itself = _Which(len(flat), rows=1, columns=1, group_step=1, is_same=True)
        self.add_couples(itself, _Links(self.components, first_run=0, first_linked=1), flat)

    def add_couples(self, which: _Which, links: _Links, result: Array) -> None:
        """Add to `result` (g, s, x, t, y), or without its last axis to the variances alone."""
        steps = [stride // result.itemsize for stride in result.strides]
        rest = self._couple_fields(which, links, result, [*steps, 0][:5], result.ndim == 4)
        count = which.groups * which.rows * which.columns
        self._launch("pairs", count, couples_schedule(self._p), None, rest)

    @staticmethod
    def _couple_fields(
        which: _Which, links: _Links, result: Array | None, steps: list[int], only_diagonal: bool
    ) -> Fields:
        return [
            *map(int, which[1:]),
            *links[:3],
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


class CudaCouples(Couples):
    """`host` has the operations of NumPy."""

    def __init__(self, module: Module, host: Ops) -> None:
        self._module = module
        self._host = host

    def _whole_mean(self, points: UncertainPoints, rank: int) -> Array:
        arrays = [points.mean, *(x for spread in points.spreads for x in spread if x is not None)]
        lead = np.broadcast_shapes(*(x.shape[:rank] for x in arrays))
        return self._module.cupy.broadcast_to(points.mean, (*lead, points.mean.shape[-1]))

    def _shared_error(self, spread: Spread) -> _Error:
        """Points with different matrices are linked through their roots, which the host finds."""
        if spread.matrix is None or spread.matrix.shape[1] == 1:
            return _Error(*spread)
        with np.errstate(all="ignore"):
            std, root = Spread(None, spread.matrix.get()).loading(self._host)
        return _Error(
            spread.scale, self._module.cupy.asarray(root * std[..., None, :]), is_root=True
        )

    def variance_parts(
        self, layer: HiddenLayer, has_pairs: bool, points: UncertainPoints, groups: int, sets: Array
    ) -> VarianceParts:
        module = self._module
        mean = self._whole_mean(points, rank=1)[:, None]
        errors = [_Error(*mapped(lambda x: x[:, None], spread)) for spread in points.spreads]
        evaluations = _Evaluations(module, layer, mean, errors, most_points=len(mean))
        alone = evaluations.room_for_alone(only_variances=True)
        n, _, q = alone.mean.shape
        masks = module.cupy.asarray(1.0 * sets)
        residuals = module.cupy.zeros((n, len(sets), q)) if has_pairs else None
        links = _Links(width=1, first_run=0, first_linked=0, links=masks.T[:, None, :])
        for some in _slices(n, evaluations.groups):
            evaluations.describe(some, slice(0, 1))
            evaluations.set_alone(alone, some, slice(0, 1), has_pairs)
            if residuals is not None:
                which = _Which(
                    some.stop - some.start, rows=1, columns=len(sets), group_step=1, column_step=0
                )
                evaluations.add_couples(which, links, residuals[some, None].swapaxes(2, 3))
        linear = module.empty(n, len(sets), q)
        contract(
            module,
            (linear, "gsx"),
            (masks, "sk"),
            (alone.left[:, 0], "gkx"),
            (alone.right[:, 0], "gkx"),
        )
        return VarianceParts(linear[:, :groups], linear[:, -1], alone.residual[:, 0], residuals)

    def joint(
        self,
        layer: HiddenLayer,
        has_pairs: bool,
        groups: Groups,
        sharings: Sequence[Sharing],
        advance: Callable[[float], None] | None,
    ) -> Arrays:
        module = self._module
        mean = self._whole_mean(groups.points, rank=2)
        count, n, m = mean.shape
        q = len(layer.last[1])
        own, *spreads = groups.points.spreads
        # The errors that all points have in common come first, since they need no links.
        shared = sorted(zip(spreads, sharings, strict=True), key=lambda x: not x[1].is_common)
        every = slice(None)
        between = [1.0 * x.correlation(every, every) for _, x in shared if not x.is_common]
        links = _Links(
            m,
            1,
            1 + len(shared) - len(between),
            module.cupy.asarray(np.array(between)) if between else None,
        )
        errors = [_Error(*own), *(self._shared_error(spread) for spread, _ in shared)]
        is_paired = has_pairs and bool(shared)
        most_points = (
            max(1, math.isqrt(MOST_TILE_ENTRIES) // q)
            if is_paired and groups.weights is not None
            else count * n
        )
        evaluations = _Evaluations(module, layer, mean, errors, most_points)
        alone = evaluations.room_for_alone(only_variances=False)
        sums = _Sums(module, groups.weights, count, n, q)
        for some, rows, later in _rounds(evaluations, count, n):
            evaluations.describe(some, rows)
            evaluations.set_alone(alone, some, rows, has_pairs)
            for columns in later if is_paired else ():
                _add_pairs(evaluations, sums, links, some, rows, columns)
            if advance:
                advance((some.stop - some.start) * (rows.stop - rows.start))
        linked = [None] * (links.first_linked - 1) + (
            [] if links.links is None else list(links.links)
        )
        return sums.finished(alone, m, linked)


def _rounds(
    evaluations: _Evaluations, groups: int, n: int
) -> Iterator[tuple[slice, slice, list[slice]]]:
    """Yield some groups, a section of their points, and the sections from that one on."""
    sections = _slices(n, evaluations.section)
    for some in _slices(groups, evaluations.groups):
        for place, rows in enumerate(sections):
            yield some, rows, sections[place:]


def _add_pairs(
    evaluations: _Evaluations,
    sums: "_Sums",
    links: _Links,
    groups: slice,
    rows: slice,
    columns: slice,
) -> None:
    """Add the residual covariance between the points in the first slots and some later ones."""
    is_diagonal = rows == columns
    first_column = 0 if is_diagonal else evaluations.section
    if not is_diagonal:
        evaluations.describe(groups, columns, first_column)
    tile = sums.tile(groups, rows, columns)
    count, height, _, length, _ = tile.shape
    which = _Which(count, height, length, height, first_column, is_upper=is_diagonal)
    if links.links is not None:
        links = links._replace(links=links.links[:, rows, columns])
    evaluations.add_couples(which, links, tile)
    sums.add_tile(tile, groups, rows, columns)


class _Sums:
    """The covariance of the combinations, as half + half^T with the axes g, r, x, s and y.

    `weights` is (1, r, n), or None if each point is a combination. A weight of 0 leaves its point
    out, even if that is not finite.
    """

    def __init__(self, module: Module, weights: Array | None, groups: int, n: int, q: int) -> None:
        self._module = module
        self._weights = None if weights is None else weights[0]
        r = n if weights is None else weights.shape[1]
        self._half = module.cupy.zeros((groups, r, q, r, q))

    def tile(self, groups: slice, rows: slice, columns: slice) -> Array:
        """Return zeros for the covariance between two sections of points, (g, a, x, b, y)."""
        if self._weights is None:
            return self._half[groups, rows, :, columns]
        count, q = (self._half[groups].shape[axis] for axis in (0, 2))
        return self._module.cupy.zeros(
            (count, rows.stop - rows.start, q, columns.stop - columns.start, q)
        )

    def add_tile(self, tile: Array, groups: slice, rows: slice, columns: slice) -> None:
        if (weights := self._weights) is None:
            return
        partial = self._module.empty(*tile.shape[:3], len(weights), tile.shape[4])
        contract(self._module, (partial, "gaxsy"), (weights[:, columns], "sb"), (tile, "gaxby"))
        contract(
            self._module,
            (self._half[groups], "grxsy"),
            (weights[:, rows], "ra"),
            (partial, "gaxsy"),
            add=True,
        )

    def finished(self, alone: _Alone, m: int, links: Sequence[Array | None]) -> Arrays:
        """Add all that needs no couples, and return the mean and the covariance.

        Each shared error has its correlation between the points in `links`, or None for ones.
        """
        module = self._module
        weights = self._weights
        add_half = functools.partial(contract, module, scale=0.5, add=True)

        def factors(run: int) -> Arrays:
            return tuple(x[:, :, run * m : (run + 1) * m] for x in (alone.left, alone.right))

        left, right = factors(0)
        contract(module, (alone.residual, "gaxy"), (left, "gakx"), (right, "gaky"), add=True)
        mean = alone.mean
        if weights is None:
            add_half((self._half, "gaxay"), (alone.residual, "gaxy"))
        else:
            add_half(
                (self._half, "grxsy"), (weights, "ra"), (weights, "sa"), (alone.residual, "gaxy")
            )
            mean = module.empty(*self._half.shape[:3])
            contract(module, (mean, "grx"), (weights, "ra"), (alone.mean, "gax"))
        for run, link in enumerate(links, start=1):
            left, right = factors(run)
            if weights is None:
                add_half((self._half, "gaxby"), (link, "ab"), (left, "gakx"), (right, "gbky"))
                continue
            # An error that the weights cancel does so in this sum, before it is squared.
            partial = module.empty(
                len(left), 1 if link is None else len(link), m, len(weights), left.shape[-1]
            )
            contract(module, (partial, "gaksy"), (weights, "sb"), (link, "ab"), (right, "gbky"))
            add_half((self._half, "grxsy"), (weights, "ra"), (left, "gakx"), (partial, "gaksy"))
        mean = mean.reshape(len(mean), -1)
        cov = module.empty(*mean.shape, mean.shape[1])
        _completion(module.cupy)(self._half, mean.shape[1], cov)
        return mean, cov
