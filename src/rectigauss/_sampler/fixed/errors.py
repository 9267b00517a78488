"""What one effect adds to the inputs at fixed draws, as a smooth function of its `Uncertainty`.

effects.py does the same for the loop, which may look at the values and so needs fewer components.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._core import roots
from ..._core.exact.validity import eigenvalue_slack
from ..._core.ops import Array, Ops
from ..._core.uncertainty import Uncertainty
from ..._libraries.numpy import NUMPY
from ..copula import hermite_coefficients
from ..effects import score_of
from ..marginals import LOGNORMAL, NORMAL, Marginal

# Behind a copula, an error is interpolated between its values at these scores, to about 3e-6.
_REACH = 10.0
_INTERVALS = 4096
_COPULA_STEPS = 10
_SOLVED_WITHIN = 1e-5


class FixedLayout(NamedTuple):
    """What is known of an effect without its numbers.

    Attributes:
        marginals: One for each input, or output, on which it may act.
        touched: Those of them that it does move. Each has one component.
        correlated: Whether its uncertainty has a matrix.
    """

    marginals: tuple[Marginal, ...]
    touched: tuple[int, ...]
    correlated: bool

    @property
    def own_marginals(self) -> tuple[Marginal, ...]:
        return tuple([self.marginals[n] for n in self.touched])

    @property
    def is_whole(self) -> bool:
        return len(self.touched) == len(self.marginals)

    @property
    def is_normal(self) -> bool:
        return not [x for x in self.own_marginals if x.shape != NORMAL.shape]


def components_of(layout: FixedLayout) -> tuple[Marginal, ...]:
    """Return the distributions of an effect's components. A copula starts from normal scores."""
    return tuple(score_of(x) if layout.correlated else x for x in layout.own_marginals)


class EffectTables(NamedTuple):
    """The constants of an effect with t components.

    Attributes:
        placement: (m, t). It has a 1 where a component moves an input. It is empty if all move.
        is_lognormal: (t,), as 0 or 1.
        quantiles: (t, scores). Each error at evenly spaced scores. Only a copula has any.
        coefficients: (t, terms). Those of copula.py, apart from a lognormal error's.
        ratios: (terms - 1,). From one coefficient of a lognormal error to the next, over its s.
    """

    placement: Array
    is_lognormal: Array
    quantiles: Array
    coefficients: Array
    ratios: Array


@functools.lru_cache(32)
def tables_for(layout: FixedLayout) -> EffectTables:
    marginals = layout.own_marginals
    has_copula = layout.correlated and not layout.is_normal
    scores = np.linspace(-_REACH, _REACH, (_INTERVALS + 1) * has_copula)
    coefficients = np.zeros((len(marginals), 0))
    if has_copula:
        coefficients = hermite_coefficients(marginals, np.zeros((1, len(marginals))))[:, 0].T
    return EffectTables(
        placement=np.equal.outer(
            range(0 if layout.is_whole else len(layout.marginals)), layout.touched
        ).astype(float),
        is_lognormal=np.array([float(x == LOGNORMAL) for x in marginals]),
        quantiles=np.stack([x.values(NUMPY, scores) for x in marginals]),
        coefficients=coefficients,
        ratios=np.arange(2, coefficients.shape[1] + 1) ** -0.5,
    )


def _powers(ops: Ops, ratios: Array) -> Array:
    """Return 1, and then the products of the first few ratios along the last axis."""
    xp = ops.xp
    return xp.concat([xp.ones_like(ratios[..., :1]), ops.running_product(ratios)], axis=-1)


class _NewtonTerms(NamedTuple):
    """How far the errors' correlation is from the wanted one, and its derivative by rho."""

    miss: Array
    slope: Array


def _copula(ops: Ops, tables: EffectTables, corr: Array, log_std: Array) -> Array:
    """Solve for the correlations of the scores, by the series of copula.py.

    The result is NaN for a point at which no valid copula exists.
    """
    xp = ops.xp
    of_lognormal = _powers(ops, log_std[..., None] * tables.ratios[None, None, :])
    of_lognormal = of_lognormal / ops.norm(of_lognormal)
    each = xp.where(
        tables.is_lognormal[None, :, None] > 0, of_lognormal, tables.coefficients[None, ...]
    )
    products = each[:, :, None, :] * each[:, None, :, :]
    orders = xp.astype(ops.arange(products.shape[-1], corr), corr.dtype) + 1.0

    def miss_and_slope(rho: Array) -> _NewtonTerms:
        terms = products * _powers(
            ops, xp.broadcast_to(rho[..., None], (*rho.shape, *tables.ratios.shape))
        )
        slope = ops.at_least(ops.detach(xp.sum(terms * orders[None, None, None, :], axis=-1)), 1e-6)
        return _NewtonTerms(rho * xp.sum(terms, axis=-1) - corr, slope)

    rho = ops.detach(corr)
    for _ in range(_COPULA_STEPS):  # Newton's method
        miss, slope = miss_and_slope(rho)
        rho = ops.detach(ops.clip(rho - miss / slope, -1.0, 1.0))
    solved = rho
    for _ in range(2):  # Each further step makes one more derivative right.
        miss, slope = miss_and_slope(rho)
        rho = ops.repair(rho - miss / slope, solved)
    size = corr.shape[-1]
    identity = ops.eye(size, corr)[None, ...]
    is_valid = xp.all((xp.abs(miss) <= _SOLVED_WITHIN) | (identity > 0), axis=(1, 2))
    is_valid = is_valid & ops.definite(solved + eigenvalue_slack(size) * identity)
    return xp.where(is_valid[:, None, None], xp.where(identity > 0, 1.0, rho), xp.nan)


def _interpolated(ops: Ops, quantiles: Array, scores: Array) -> Array:
    """Return the errors that have these scores, (n, t, N)."""
    xp = ops.xp
    place = (scores + _REACH) * (_INTERVALS / (2 * _REACH))
    start = ops.detach(
        xp.floor(ops.clip(xp.where(xp.isnan(place), 0.0, place), 0.0, _INTERVALS - 1.0))
    )
    rows = ops.arange(quantiles.shape[0], scores)[None, :, None]
    index = xp.reshape(xp.astype(start, rows.dtype) + (_INTERVALS + 1) * rows, (-1,))
    below, above = (
        xp.reshape(ops.rows(xp.reshape(quantiles, (-1,)), index + n), scores.shape) for n in (0, 1)
    )
    return below + (place - start) * (above - below)


def moves(
    ops: Ops,
    layout: FixedLayout,
    tables: EffectTables,
    uncertainty: Uncertainty,
    level: Array,
    u: Array,
) -> Array:
    """Return what an effect adds, (n or 1, m, N), for its components u, (t, N).

    The results have the dtype of u. The other arrays may be in float64. `level` is (n, m), and
    holds the expectations of which lognormal errors are multiples.
    """
    xp = ops.xp
    placement = tables.placement
    is_whole = layout.is_whole
    scale, corr = uncertainty.standardised(ops)
    if not is_whole:
        scale = ops.matmul(scale, placement)
        corr = corr if corr is None else ops.matmul(placement.mT, ops.matmul(corr, placement))

    def in_dtype_of_u(x: Array) -> Array:
        return xp.astype(x, u.dtype)

    has_lognormal = LOGNORMAL.shape in [x.shape for x in layout.own_marginals]
    log_std = xp.zeros_like(scale[:1, :])
    if has_lognormal:
        level = level if is_whole else ops.matmul(level, placement)
        is_lognormal = (tables.is_lognormal[None, :] > 0) & (scale != 0)
        ratio = scale / xp.where(is_lognormal, xp.where(level > 0, level, xp.nan), 1.0)
        log_std = ops.sqrt(xp.log1p(xp.where(is_lognormal, ratio, 0.0) ** 2))
    values = scores = u[None, ...]
    if corr is not None:
        if not layout.is_normal:
            uncertain = scale != 0  # A copula need not reach the correlations of a certain input.
            corr = xp.where(uncertain[:, :, None] & uncertain[:, None, :], corr, 0.0)
            corr = _copula(ops, tables, corr, log_std)
        known = xp.where(xp.isfinite(corr), corr, 0.0)
        root = roots.root(ops, known, float(xp.finfo(u.dtype).eps)) + 0.0 * ops.detach(corr)
        values = scores = ops.matmul(in_dtype_of_u(root), scores)
        if not layout.is_normal:
            values = _interpolated(ops, in_dtype_of_u(tables.quantiles), scores)
    moved = in_dtype_of_u(scale)[..., None] * values
    if has_lognormal:
        s = in_dtype_of_u(log_std)[..., None]
        multiples = in_dtype_of_u(level)[..., None] * xp.expm1(s * (scores - 0.5 * s))
        moved = xp.where(is_lognormal[..., None], multiples, moved)
    return moved if is_whole else ops.matmul(in_dtype_of_u(placement), moved)
