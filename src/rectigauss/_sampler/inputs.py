"""Every way of giving an uncertainty, reduced to the one form x = mean + u @ loading.

The components of u are independent, with a mean of 0 and a variance of 1. Each belongs to one
effect. No later part of the sampler sees a covariance, a correlation or a shared error.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.exact.validity import DOUBLE_EPSILON
from .._core.groups import Groups
from .._core.ops import Array, Ops
from .._core.trees import Tree, mapped
from .._core.uncertainty import UncertainPoints, Uncertainty
from .._engines.sharing import Sharing, sharing_of
from .effects import CERTAIN, EffectComponents, EffectErrors, EffectSource, collapsed
from .marginals import NORMAL, Marginals

# For one effect with up to this many components, a matrix product moves the inputs faster than
# indexing does. Indexing takes one pass for each effect, so with more effects the limit rises.
_MAX_DENSE = 16


class ReducedInputs(NamedTuple):
    """The inputs of n points, which are `offset` + u @ `loading` + the moves of `unloaded`.

    Attributes:
        mean, std: (n, m). Those of the inputs, with all effects together.
        offset: (n, m). It is the mean, less what lognormal errors add on average.
        loading: (n, k, m), or None if it is 0.
        loaded: The effects that are in `loading`. A rotation of the components drops them.
        unloaded: Those that are not linear in u, or for which a matrix would be mostly zeros.
        row_index: (n,). Each point's row in the caller's table, if there is one.
    """

    mean: Array
    std: Array
    offset: Array
    loading: Array | None
    loaded: tuple[EffectErrors, ...]
    unloaded: tuple[EffectErrors, ...]
    row_index: Array | None

    @property
    def effects(self) -> list[EffectErrors]:
        """Return the effects in the order of their components."""
        return sorted(self.loaded + self.unloaded, key=lambda x: x.layout.axes.start)

    def rows(self, ops: Ops, u: Array) -> Array:
        """Return x, (n, draws, m), for u, (n or 1, k + 1, draws) with a last row of ones."""
        rows = None
        if self.loading is not None:
            affine = np.hstack([self.loading, self.offset[:, None]])
            # One large product would wake the threads of BLAS, which then spin against the model's.
            tiles = u.mT.reshape(
                len(u), -1, 1024 if u.shape[2] % 1024 == 0 else u.shape[2], u.shape[1]
            )
            rows = (tiles @ affine[:, None]).reshape(len(affine), u.shape[2], -1)
        for errors in self.unloaded:
            moves = errors.moves(ops, u)
            if moves.shape[-1] == self.mean.shape[-1]:
                rows = np.add(moves, self.offset[:, None] if rows is None else rows, order="C")
            else:
                rows = self.offset[:, None].repeat(u.shape[2], axis=1) if rows is None else rows
                rows[..., errors.layout.inputs] += moves
        return rows


def layouts_for(
    sources: Sequence[EffectSource], patterns: Sequence[Array]
) -> list[EffectComponents]:
    """Number the components of the effects that move anything."""
    layouts: list[EffectComponents] = []
    for effect, (source, pattern) in enumerate(zip(sources, patterns, strict=True)):
        if (pattern != CERTAIN).any():
            layouts.append(
                EffectComponents(effect, source, pattern, layouts[-1].axes.stop if layouts else 0)
            )
    return layouts


def _with_an_axis(pattern: Array) -> Array:
    """Give an effect that moves nothing one component, since the draws need at least one axis."""
    return np.r_[0, pattern[1:]]


def marginals_of(layouts: Sequence[EffectComponents]) -> Marginals:
    return Marginals(tuple(itertools.chain(*(x.components for x in layouts))))


def standardised(ops: Ops, points: UncertainPoints) -> UncertainPoints:
    """Return the points in float64, with correlation matrices and with a `mean` for each point.

    The whole mean of a point is NaN if any of its numbers is not finite.
    """
    row_index = points.row_index
    points = mapped(lambda x: np.asarray(x, np.float64), points._replace(row_index=None))
    uncertainties = tuple(x.standardised(ops) for x in points.uncertainties)
    gaps: Array = sum(
        np.sum(0.0 * x, axis=-1) for x in (points.mean, *(x.scale for x in uncertainties))
    )
    mean = points.mean + gaps[..., None]
    level = mean if points.level is None else np.broadcast_to(points.level, mean.shape)
    row_index = None if row_index is None else np.broadcast_to(row_index, mean.shape[:-1])
    return UncertainPoints(mean, level, row_index, uncertainties)


def total_std(points: UncertainPoints) -> Array:
    stds = (np.abs(x.scale) for x in points.uncertainties)
    return np.broadcast_to(functools.reduce(np.hypot, stds), points.mean.shape)


def inputs_for(
    ops: Ops, points: UncertainPoints, layouts: Sequence[EffectComponents]
) -> ReducedInputs:
    """Reduce `standardised` points that all fit these layouts."""
    n, m = points.mean.shape
    k = layouts[-1].axes.stop
    has_few_components = k <= _MAX_DENSE * len(layouts) ** 2
    offset = points.mean.copy()
    loaded: list[EffectErrors] = []
    unloaded: list[EffectErrors] = []
    for layout in layouts:
        errors = EffectErrors.of(ops, layout, points.uncertainties[layout.effect], points.level)
        is_dense = layout.is_linear and (has_few_components or errors.root is not None)
        (loaded if is_dense else unloaded).append(errors)
        if layout.is_lognormal.any():
            offset[:, layout.inputs] -= errors.scale * layout.is_lognormal[layout.follows]
    loading = np.zeros((n, k, m)) if loaded else None
    for errors in loaded:
        assert loading is not None
        loading[:, errors.layout.axes, errors.layout.inputs] = errors.loading(
            errors.root, errors.scale
        )
    std = total_std(points)
    return ReducedInputs(
        points.mean, std, offset, loading, (*loaded,), (*unloaded,), points.row_index
    )


class ByScores:
    """Reduces points so that every input which an effect touches has a normal score of its own.

    The same draw then means the same for a point, whatever other points are in the batch.
    """

    def __init__(self, sources: Sequence[EffectSource]) -> None:
        self._sources = sources
        self._layouts = layouts_for(sources, [x.pattern_of_scores() for x in sources])
        self.k = self._layouts[-1].axes.stop

    def inputs(self, ops: Ops, points: UncertainPoints) -> ReducedInputs:
        points = standardised(ops, points)
        uncertainties = tuple(map(_without_idle_correlations, self._sources, points.uncertainties))
        return inputs_for(ops, points._replace(uncertainties=uncertainties), self._layouts)


def _without_idle_correlations(source: EffectSource, uncertainty: Uncertainty) -> Uncertainty:
    """Drop the correlations of certain inputs from a copula, which need not reach them."""
    if uncertainty.matrix is None or source.is_normal:
        return uncertainty
    off_diagonal = uncertainty.matrix * (1 - np.eye(len(source.marginals)))
    has_copula = off_diagonal[:, [x != NORMAL for x in source.marginals]].any(axis=(1, 2))
    kept = collapsed((uncertainty.scale != 0) | ~has_copula[:, None])
    return uncertainty._replace(matrix=uncertainty.matrix * (kept[:, :, None] & kept[:, None, :]))


class Partition(NamedTuple):
    """Points whose components have the same distributions, and their `index` in the block.

    `parts` are any further uncertainties of these points, which are not drawn.
    """

    index: Array
    inputs: ReducedInputs
    marginals: Marginals
    parts: tuple[Uncertainty, ...] = ()


def select_points(tree: Tree, index: Array) -> Tree:
    """Keep the points that `index` lists.

    An array of length 1 is shared by all points, and is returned unchanged.
    """
    return mapped(lambda x: x if len(x) == 1 else x[index], tree)


def partitioned(
    ops: Ops, points: UncertainPoints, sources: Sequence[EffectSource], rotate: bool
) -> Iterator[Partition]:
    """Yield the points of a block in NumPy, each with no more components than it needs.

    If the components may `rotate`, they are all normal, and need not belong to any one input.
    """
    points = standardised(ops, points)
    parts = points.uncertainties[len(sources) :]
    points = points._replace(uncertainties=points.uncertainties[: len(sources)])
    n, m = points.mean.shape
    uncertain = [np.abs(x.scale) > 0 for x in points.uncertainties]
    if (
        rotate
        and len(sources) == 1
        and (points.uncertainties[0].matrix is not None or m <= _MAX_DENSE)
    ):
        yield from _by_rank(ops, points, collapsed(uncertain[0]))
        return
    triples = zip(sources, uncertain, points.uncertainties, strict=True)
    each = [source.pattern(flags, uncertainty.matrix) for source, flags, uncertainty in triples]
    patterns = collapsed(np.stack(np.broadcast_arrays(*each), axis=1))
    keys = np.zeros(n, int)
    if len(patterns) > 1:
        patterns, keys = np.unique(patterns, axis=0, return_inverse=True)
    for key, pattern in enumerate(patterns):
        index = np.flatnonzero(keys == key)
        layouts = layouts_for(sources, pattern)
        layouts = layouts or layouts_for(sources[:1], [_with_an_axis(pattern[0])])
        inputs = inputs_for(ops, select_points(points, index), layouts)
        yield Partition(index, inputs, marginals_of(layouts), select_points(parts, index))


def _by_rank(ops: Ops, points: UncertainPoints, uncertain: Array) -> Iterator[Partition]:
    """Yield points with one normal effect, with as many components as its covariance has rank."""
    n, m = points.mean.shape
    scale, corr = points.uncertainties[0]
    if corr is None:
        places = np.cumsum(uncertain, axis=-1) - 1
        root = 1.0 * ((places[:, None] == np.arange(m)[:, None]) & uncertain[:, None])
    else:
        root = _principal_root(ops, corr * (uncertain[:, :, None] & uncertain[:, None, :]))
    ranks = np.broadcast_to(np.count_nonzero(root.any(axis=-1), axis=-1), n)
    whole = ReducedInputs(
        points.mean, total_std(points), points.mean, None, (), (), points.row_index
    )
    for rank in np.unique(ranks):
        index = np.flatnonzero(ranks == rank)
        k = max(1, rank)  # The draws need an axis.
        loading = root[index % len(root), :k] * scale[index % len(scale), None]
        inputs = mapped(lambda x, index=index: x[index], whole)._replace(loading=loading)
        yield Partition(index, inputs, Marginals((NORMAL,) * k))


def _principal_root(ops: Ops, corr: Array) -> Array:
    """Return F with F^T F = corr. Its rows are the principal axes, the most important first.

    The rows beyond the rank are 0.
    """
    negated, vectors = ops.eigh(-corr)
    significant = negated < corr.shape[-1] * DOUBLE_EPSILON * negated[:, :1]
    return np.sqrt(np.where(significant, -negated, 0.0))[..., None] * vectors.mT


class GroupInputs:
    """The inputs of a group of finite points in NumPy, which are reduced a section at a time.

    Attributes:
        marginals: Those of one point's components. The first `common_count` are common to the
            group, the last `own_count` are the point's own, and those between are partly shared.
        sharings: That of each component.
        weights: Those of the sums, (r, n), or None for the n points themselves.
    """

    def __init__(self, ops: Ops, group: Groups, sources: Sequence[EffectSource]) -> None:
        _, self.n, self.m = group.points.mean.shape
        self.weights = None if group.weights is None else group.weights[0]
        uncertainties = group.points.uncertainties
        sharings = [sharing_of(x.shared, self.n) for x in sources]
        patterns = [_group_pattern(ops, *x) for x in zip(sources, uncertainties, strict=True)]
        if not any(
            x.is_common and max(y) > CERTAIN for x, y in zip(sharings, patterns, strict=True)
        ):
            # The draws need a common axis, so we add an effect of size 0.
            sources = [*sources, EffectSource((NORMAL,) * self.m, (0,))]
            uncertainties = *uncertainties, Uncertainty(np.zeros((1, 1, self.m)), None)
            sharings.append(sharing_of(True, self.n))
            patterns.append(_with_an_axis(np.full(self.m, CERTAIN)))
        order = sorted(
            range(len(sources)), key=lambda e: sharings[e].is_own - sharings[e].is_common
        )
        points = group.points._replace(uncertainties=tuple(uncertainties[e] for e in order))
        self._group = Groups(points, None)
        self._layouts = layouts_for([sources[e] for e in order], [patterns[e] for e in order])
        self.marginals = marginals_of(self._layouts)
        self.sharings: list[Sharing] = [
            sharings[order[layout.effect]] for layout in self._layouts for _ in layout.errors
        ]
        self.common_count = sum(x.is_common for x in self.sharings)
        self.own_count = sum(x.is_own for x in self.sharings)

    def section(self, ops: Ops, start: int, stop: int) -> ReducedInputs:
        """Return the inputs of the points from `start` to `stop`, in float64."""
        points = mapped(lambda x: x[0], self._group.of_points(start, stop).points)
        return inputs_for(ops, standardised(ops, points), self._layouts)


def _group_pattern(ops: Ops, source: EffectSource, uncertainty: Uncertainty) -> Array:
    """Return one pattern that fits every point of a group."""
    uncertain = uncertainty.std(ops).any(axis=(0, 1))[None]
    if uncertainty.matrix is None:
        return source.pattern(uncertain, None)[0]
    if uncertainty.matrix.shape[1] == 1:
        return source.pattern(
            uncertain, Uncertainty(None, uncertainty.matrix[0]).standardised(ops).matrix
        )[0]
    # The correlations differ between the points, so none counts as perfect.
    return source.pattern(uncertain, 0.5 * uncertainty.matrix.any(axis=1))[0]
