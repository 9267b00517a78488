"""The covariance between points that share an error, or the moments of their combinations."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._arguments.batch.batch import Batch
from ._arguments.batch.effects import (
    Reduced,
    input_terms,
    output_terms,
    reduced,
    sum_of,
    uncertainty_of,
)
from ._arguments.batch.groups import grouped
from ._arguments.batch.progress import progress_bar
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.read.terms import EffectTerm
from ._arguments.read.uncertainty import GivenUncertainty
from ._arguments.sharing import checked_weights, group_size, sharing
from ._arguments.types import (
    DistributionLike,
    FunctionOfRows,
    IntervalKind,
    Kernel,
    StdLike,
    TableLike,
)
from ._calls.functions import on_host
from ._calls.keywords import explaining_keywords
from ._calls.predictors import host_layers, input_names, input_order, numbers_of, points_for
from ._calls.sampled import SampledCall, exact_moments, plan_for, with_covariance
from ._calls.shared_docs import with_shared_docs
from ._core.activations.smooth import Smooth
from ._core.ops import Array, Results
from ._core.trees import mapped
from ._engines.joint import ExactJoint, slow_share
from ._engines.sharing import Sharing, covariance_of_sums
from ._engines.tasks import Shapes
from ._libraries import library_of
from ._libraries.caller import warn
from ._libraries.numpy import NUMPY
from ._model.mlp import MLP, exact_activations, widths
from ._results.attributes import remember
from ._results.tuples import Estimate
from ._sampler.loop import Plan
from ._sampler.statistics.base import Statistic
from ._sampler.statistics.between_points import CovarianceBetweenPoints, CovarianceOfPartlyShared
from ._sampler.statistics.moments import MeanAndCovariance
from ._sampler.tasks import GroupSampling

# With more pairs of units than this in one group, its combinations are sampled.
_MOST_PAIRS = 2**31
# This many pairs of the slowest kind take a few seconds. A group with more is sampled too.
_MOST_SLOW_PAIRS = 2**19
_FINEST_SAMPLED = 1e-5  # Sampling to a finer tolerance would be slow as well.
_SURVEYED_POINTS = 8


def _shared_terms(batch: Batch) -> list[EffectTerm]:
    return [term for term in input_terms(batch) if term.shared is not False]


def _own_then_shared(batch: Batch) -> Reduced:
    """Return the points with the sum of their own errors, and then with each shared one."""
    own = sum_of(batch, [term for term in input_terms(batch) if term.shared is False])
    return reduced(batch, [own, *(uncertainty_of(batch, term) for term in _shared_terms(batch))])


@dataclass(frozen=True)
class _Joint(SampledCall):
    n: int
    weights: Array | None

    name = "joint"
    items = "groups"

    @property
    def combinations(self) -> int:
        return self.n if self.weights is None else len(self.weights)

    def shapes(self, m: int, q: int) -> Shapes:
        return self.plan.shapes(m, self.combinations * q)

    def of_items(self, batch: Batch) -> Batch:
        return grouped(batch)

    def sources(self, batch: Batch) -> list[Array]:
        return super().sources(batch) + ([] if self.weights is None else [self.weights])

    def _weights_for(self, batch: Batch) -> Array | None:
        """Return the weights in the library of a batch. On the host they keep their digits."""
        if self.weights is None:
            return None
        if batch.library is NUMPY:
            return np.asarray(
                (library_of(self.weights) or NUMPY).to_numpy(self.weights), np.float64
            )
        return batch.adopt(self.weights)

    def _in_groups(self, points: Reduced) -> Reduced:
        """Return the arguments of a task on whole groups. The last of them is the weights."""
        weights = self._weights_for(points.batch)
        names = [*points.names, None if weights is None else "weights"]
        return Reduced(grouped(points.batch, weights), names)

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        precise = self.most_precise(batch)
        is_traced = self.is_traced(batch)
        activations = exact_activations(model)
        sharings = tuple([term.shared for term in _shared_terms(batch)])
        with precise.library.scope(precise.prototype):
            grouped(precise).reserve(self.shapes(0, widths(model)[-1]))
            if sharings and activations and not is_traced and self._takes_too_long(model, precise):
                return {}
            groups = self._in_groups(_own_then_shared(precise))
            task = ExactJoint(activations, sharings, self.combinations)
            if progress and not is_traced:
                with progress_bar(batch.size, progress) as advance:
                    found = self.run_exactly(replace(task, advance=advance), model, groups)
            else:
                found = self.run_exactly(task, model, groups)
            return exact_moments(batch, batch.adopt(found["mean"]), batch.adopt(found["cov"]))

    def _takes_too_long(self, model: MLP, batch: Batch) -> bool:
        pairs = (self.n * host_layers(model)[0][0].shape[1]) ** 2 / 2
        too_many = self.weights is not None and pairs > _MOST_PAIRS
        return too_many or self._is_slow(model, batch, pairs)

    @np.errstate(all="ignore")
    def _is_slow(self, model: MLP, batch: Batch, pairs: float) -> bool:
        """Return whether smooth units with a large std slow the exact route, and warn if so."""
        if pairs <= _MOST_SLOW_PAIRS or self.plan.stopping.tolerance < _FINEST_SAMPLED:
            return False
        (f,) = exact_activations(model)
        if not (batch.size and isinstance(f, Smooth) and f.mixture.logistic):
            return False
        chosen = np.linspace(0, self.n - 1, _SURVEYED_POINTS).astype(int)
        survey = mapped(lambda x: x[None], _own_then_shared(on_host(batch, None)).at(chosen))
        if pairs * slow_share(NUMPY, f.mixture, survey, host_layers(model)[0]) <= _MOST_SLOW_PAIRS:
            return False
        warn(
            "joint has sampled its result, with stated errors, since the exact one is slow for so "
            "many points whose smooth units are this uncertain. To wait for the exact one, pass a "
            f"tolerance under {_FINEST_SAMPLED:g}"
        )
        return True

    @np.errstate(all="ignore")
    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        prototype = batch.prototype
        problem = self.problem(plan, batch, frame)
        with progress_bar(batch.size, progress) as advance:
            task = GroupSampling(plan, problem.f, problem.sources, self.combinations, advance)
            groups, names = self._in_groups(problem.points)
            groups.reserve(task.shapes((), groups.prototype))
            results = groups.run(task, names, self.host_kernel)
        return {name: batch.library.beside(x, prototype) for name, x in results.items()}

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        """Add the effects on the output. That is done on the host, unless it needs a derivative."""
        library = batch.library
        stays = self.may_differentiate(batch)
        precise = self.most_precise(batch if stays else on_host(batch, None))
        with precise.library.scope(precise.prototype):
            added = [self._of_output_error(precise, term) for term in output_terms(precise)]
            total = sum(added[1:], added[0])
        total = batch.adopt(total) if stays else library.beside(total, found["cov"])
        with library.scope(total):
            return with_covariance(batch, found, found["cov"] + total)

    def _of_output_error(self, batch: Batch, term: EffectTerm) -> Array:
        """Return the covariance that one effect on the output adds, (..., r q, r q)."""
        ops = batch.library
        xp = ops.xp
        weights = self._weights_for(batch)
        uncertainty = uncertainty_of(batch, term)
        scale, corr = uncertainty.standardised(ops)
        q = scale.shape[-1]
        r = self.combinations

        def by_group(x: Array, *own: int) -> Array:
            return xp.reshape(xp.broadcast_to(x, (*batch.shape, *own)), (-1, self.n, *own))

        # A scale that is not finite counts as 0, and then makes NaN of only the sums that use it.
        scale = by_group(scale, q)
        unknown = xp.astype(~xp.isfinite(scale), scale.dtype)
        factor = xp.where(unknown > 0, 0.0, scale)[..., None]
        has_corr_for_each_point = corr is not None and math.prod(corr.shape) > q * q
        if has_corr_for_each_point:
            factor = factor * by_group(uncertainty.loading(ops).root, q, q)
            cov = covariance_of_sums(ops, term.shared, factor, weights)
        else:
            between = ops.eye(q, scale) if corr is None else xp.reshape(corr, (q, q))
            cov = covariance_of_sums(ops, term.shared, factor, weights) * xp.tile(
                between, (1, r, r)
            )
        unknown_in_sums = (
            unknown if weights is None else ops.matmul(xp.abs(ops.detach(weights)), unknown)
        )
        nans = xp.reshape(
            xp.where(unknown_in_sums > 0, xp.nan, xp.zeros_like(unknown_in_sums)), (-1, r * q)
        )
        return xp.reshape(
            cov + nans[:, None, :] + nans[..., None], (*batch.shape[:-1], r * q, r * q)
        )


def _with_sharing(
    batch: Batch, effects: Mapping[str, Effect], model: Any, mean: Any, n: int
) -> Batch:
    """Give each effect its correlation between points. One that links no two points has none."""
    terms = []
    for term in batch.effects:
        shared = term.shared
        if term.name in effects:
            shared = sharing(term.name, effects[term.name].shared, mean, input_order(model), n)
        if isinstance(shared, Sharing) and (shared.is_own or shared.is_common):
            shared = shared.is_common
        terms.append(term._replace(shared=shared))
    return Batch(batch.common, batch.ranks, tuple(terms))


def _statistic(batch: Batch, weighted: bool) -> Statistic:
    if weighted:
        return MeanAndCovariance()
    if any(isinstance(term.shared, Sharing) for term in batch.effects):
        return CovarianceOfPartlyShared()
    return CovarianceBetweenPoints()


@explaining_keywords
@with_shared_docs
def joint(
    model: MLP | FunctionOfRows,
    mean: TableLike,
    cov: TableLike | None = None,
    *,
    std: StdLike | None = None,
    corr: TableLike | None = None,
    shared: StdLike | None = None,
    shared_corr: TableLike | None = None,
    weights: TableLike | None = None,
    distribution: DistributionLike = "normal",
    effects: Mapping[str, Effect] | None = None,
    tolerance: float = 1e-3,
    coverage: float | None = None,
    interval: IntervalKind = "symmetric",
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: Kernel = "auto",
    check: bool = True,
    progress: bool = False,
) -> Estimate:
    """Compute the moments of n points that share an error, or of weighted sums of them.

    The result is exact for one hidden layer with normal errors, unless that would take too long.
    Anything else is sampled, with standard errors.

    Parameters
    ----------
    $model
    mean : array_like or table, shape (..., n, m)
        The n points of a group. Any leading axes count groups, which are independent. `cov`, or
        `std` and `corr`, describe the error that each point has for itself, and may be left out.
    $uncertainty
    shared : float, str, array_like, dict or table, shape (m,) or (..., n, m), optional
        Each point also has the error ``shared * z``, where all points of a group have the same
        standard normal z. It has a sign, so a gain error of 1 % is ``0.01 * mean``, or ``"1%"``.
        It may be left out if there are `effects`, each of which says which points share it.
    shared_corr : array_like or table, shape (m, m), optional
        The correlations of z between the inputs.
    weights : array_like, shape (n,) or (r, n), optional
        The weights of r sums of the points' outputs. A difference is ``[1, -1]``. Labelled weights
        are matched to the rows of the points. Without weights, r = n and each sum is one point.
    $distribution
    $effects
    tolerance : float, default 1e-3
        A group stops drawing once the standard errors of every sum's mean and std are within this
        times that std.
    $interval
    $draw_limits
    $seed
    $kernel
    $check
    $progress

    Returns
    -------
    Estimate
        The moments of r q numbers for each group: the q outputs of the first sum, then those of
        the next. ``draws`` and ``converged`` are for a whole group. ``draws`` is 0 if it is exact.

    Raises
    ------
    $invalid
    ValueError
        If there is neither `shared` nor `effects`, or the weights do not fit the points.

    Warns
    -----
    $not_converged

    See Also
    --------
    Effect : An error that only some points share.

    References
    ----------
    JCGM 102:2011. Supplement 2 to the GUM. Extension to any number of output quantities.
    Clauses 6 and 7.

    Examples
    --------
    >>> import rectigauss as rg
    >>> model, points = rg.MLP([([[1]], [0]), ([1], 0)]), [[5.0]] * 100
    >>> rg.joint(model, points, std=0.3, shared=0.1, weights=[0.01] * 100).std.round(4)
    array([0.1044])
    >>> rg.joint(model, points[:2], std=0.3, shared=0.1).corr.round(4)
    array([[1. , 0.1],
           [0.1, 1. ]])
    """
    if shared is None and effects is None:
        raise ValueError(
            "shared is None, and there are no effects; for points that share no error, pass 0 or "
            "use estimate"
        )
    if shared is None and shared_corr is not None:
        raise ValueError("shared_corr goes with shared; an effect takes a corr of its own")
    given = GivenUncertainty(cov, std, corr, distribution, effects, shared, shared_corr)
    batch, frame = points_for(model, mean, given)
    n = group_size(batch)
    batch = _with_sharing(batch, effects or {}, model, numbers_of(mean, frame), n)
    statistic = _statistic(batch, weights is not None)
    plan = plan_for(statistic, tolerance, coverage, min_draws, max_draws, seed, interval)
    if weights is not None:
        weights = checked_weights(weights, numbers_of(mean, frame), input_order(model), n)
        if batch.library is NUMPY and (library_of(weights) or NUMPY).traced(weights):
            batch = batch.beside(weights)
    call = _Joint(model, plan, kernel, check, n, weights)
    found = call.results(batch, frame, progress)
    between_points = [effect.shared for effect in (effects or {}).values()]
    result = Estimate(**batch.library.refusing_gradients("joint", found, between_points))
    return remember(
        result, input_names(model), sums=call.combinations, weighted=weights is not None
    )
