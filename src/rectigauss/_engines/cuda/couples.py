"""The exact `joint` and the parts of Sobol indices, in a few launches and in float64.

Both are sums over couples of evaluations. The letters of the axes are those of evaluations.py.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._core.exact.layer import HiddenLayer
from ..._core.groups import Groups
from ..._core.ops import Array, Ops, Results
from ..._core.trees import mapped
from ..._core.uncertainty import UncertainPoints, Uncertainty
from ..base import VarianceParts
from ..sharing import Sharing
from .combinations import CombinationSums
from .contraction import contract
from .evaluations import CoupleRange, EffectArrays, Evaluations, Links, slices
from .module import Module

# The covariances between two sections of points have at most this many entries.
MOST_TILE_ENTRIES = 2**26


class CudaCouples:
    """Takes all pairs of evaluations in a few launches, for the activations that are fused.

    A couple is two evaluations of one hidden layer at correlated inputs. A layer without pairs
    stands for an affine model. `host` has the operations of NumPy.
    """

    def __init__(self, module: Module, host: Ops) -> None:
        self._module = module
        self._host = host

    def _whole_mean(self, points: UncertainPoints, rank: int) -> Array:
        arrays = [
            points.mean,
            *(x for uncertainty in points.uncertainties for x in uncertainty if x is not None),
        ]
        lead = np.broadcast_shapes(*(x.shape[:rank] for x in arrays))
        return self._module.cupy.broadcast_to(points.mean, (*lead, points.mean.shape[-1]))

    def _shared_error(self, uncertainty: Uncertainty) -> EffectArrays:
        """Return a shared error's arrays. If its matrix varies, the host finds the roots."""
        if uncertainty.matrix is None or uncertainty.matrix.shape[1] == 1:
            return EffectArrays(*uncertainty)
        with np.errstate(all="ignore"):
            std, root = Uncertainty(None, uncertainty.matrix.get()).loading(self._host)
        return EffectArrays(
            uncertainty.scale, self._module.cupy.asarray(root * std[..., None, :]), is_root=True
        )

    def variance_parts(
        self, layer: HiddenLayer, has_pairs: bool, points: UncertainPoints, groups: int, sets: Array
    ) -> VarianceParts:
        """Return what Sobol indices are made of.

        Each row of the NumPy flags `sets` picks some components. The groups come first, and the set
        of all components comes last.
        """
        module = self._module
        mean = self._whole_mean(points, rank=1)[:, None]
        errors = [
            EffectArrays(*mapped(lambda x: x[:, None], uncertainty))
            for uncertainty in points.uncertainties
        ]
        evaluations = Evaluations(module, layer, mean, errors, most_points=len(mean))
        single = evaluations.empty_point_results(only_variances=True)
        n, _, q = single.mean.shape
        masks = module.cupy.asarray(1.0 * sets)
        residuals = module.cupy.zeros((n, len(sets), q)) if has_pairs else None
        links = Links(width=1, first_component_block=0, first_linked=0, links=masks.T[:, None, :])
        for some in slices(n, evaluations.groups):
            evaluations.describe(some, slice(0, 1))
            evaluations.set_point_results(single, some, slice(0, 1), has_pairs)
            if residuals is not None:
                which = CoupleRange(
                    some.stop - some.start, rows=1, columns=len(sets), group_step=1, column_step=0
                )
                evaluations.add_couples(which, links, residuals[some, None].swapaxes(2, 3))
        linear = module.empty(n, len(sets), q)
        contract(
            module,
            (linear, "gsx"),
            (masks, "sk"),
            (single.left[:, 0], "gkx"),
            (single.right[:, 0], "gkx"),
        )
        return VarianceParts(linear[:, :groups], linear[:, -1], single.residual[:, 0], residuals)

    def joint(
        self,
        layer: HiddenLayer,
        has_pairs: bool,
        groups: Groups,
        sharings: Sequence[Sharing],
        advance: Callable[[float], None] | None,
    ) -> Results:
        """Return the results of `ExactJoint`."""
        module = self._module
        mean = self._whole_mean(groups.points, rank=2)
        count, n, m = mean.shape
        q = len(layer.last[1])
        own, *uncertainties = groups.points.uncertainties
        # The errors that all points have in common come first, since they need no matrix of
        # correlations between the points.
        shared = sorted(zip(uncertainties, sharings, strict=True), key=lambda x: not x[1].is_common)
        every = slice(None)
        between = [1.0 * x.correlation(every, every) for _, x in shared if not x.is_common]
        links = Links(
            m,
            1,
            1 + len(shared) - len(between),
            module.cupy.asarray(np.array(between)) if between else None,
        )
        errors = [
            EffectArrays(*own),
            *(self._shared_error(uncertainty) for uncertainty, _ in shared),
        ]
        is_paired = has_pairs and bool(shared)
        most_points = (
            max(1, math.isqrt(MOST_TILE_ENTRIES) // q)
            if is_paired and groups.weights is not None
            else count * n
        )
        evaluations = Evaluations(module, layer, mean, errors, most_points)
        single = evaluations.empty_point_results(only_variances=False)
        sums = CombinationSums(module, groups.weights, count, n, q)
        for some, rows, later in _rounds(evaluations, count, n):
            evaluations.describe(some, rows)
            evaluations.set_point_results(single, some, rows, has_pairs)
            for columns in later if is_paired else ():
                _add_pairs(evaluations, sums, links, some, rows, columns)
            if advance:
                advance((some.stop - some.start) * (rows.stop - rows.start))
        linked = [None] * (links.first_linked - 1) + (
            [] if links.links is None else list(links.links)
        )
        return sums.finished(single, m, linked)


def _rounds(
    evaluations: Evaluations, groups: int, n: int
) -> Iterator[tuple[slice, slice, list[slice]]]:
    """Yield some groups, a section of their points, and the sections from that one on."""
    sections = slices(n, evaluations.section)
    for some in slices(groups, evaluations.groups):
        for place, rows in enumerate(sections):
            yield some, rows, sections[place:]


def _add_pairs(
    evaluations: Evaluations,
    sums: CombinationSums,
    links: Links,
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
    which = CoupleRange(count, height, length, height, first_column, is_upper=is_diagonal)
    if links.links is not None:
        links = links._replace(links=links.links[:, rows, columns])
    evaluations.add_couples(which, links, tile)
    sums.add_tile(tile, groups, rows, columns)
