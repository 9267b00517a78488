"""Sobol indices: the part of an output's variance that each input, group or effect causes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ._arguments.align.places import Places
from ._arguments.batch.batch import Batch
from ._arguments.batch.effects import (
    input_terms,
    output_terms,
    output_variances,
    reduced,
    sum_of,
    terms_of,
    uncertainty_of,
)
from ._arguments.check.feasibility import are_independent, check_independent
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.read.uncertainty import GivenUncertainty
from ._arguments.types import DistributionLike, FunctionOfRows, Kernel, StdLike, TableLike
from ._calls.functions import on_host
from ._calls.keywords import explaining_keywords
from ._calls.predictors import input_names, places_of_inputs, points_for
from ._calls.sampled import SampledCall, plan_for
from ._calls.shared_docs import with_shared_docs
from ._core.ops import Results
from ._engines.sensitivity import ExactIndices
from ._model.mlp import MLP, exact_activations
from ._results.attributes import remember
from ._results.tuples import SobolIndices
from ._sampler.inputs import Partition
from ._sampler.loop import Plan
from ._sampler.models.base import HostFunction
from ._sampler.models.pick_freeze import PickFreeze
from ._sampler.statistics.indices import SobolStatistic
from ._sampler.status import Status


@dataclass(frozen=True)
class _SobolCall(SampledCall):
    """The call of `sobol_indices`.

    `groups` lists the inputs of each group. If it is None, each effect is a group.
    """

    groups: tuple[tuple[int, ...], ...] | None

    name = "sobol_indices"

    def validated(self, batch: Batch) -> Batch:
        batch = super().validated(batch)
        if not (self.groups and [term for term in input_terms(batch) if term.matrix]):
            return batch
        if self.is_traced(batch):
            return batch.only_where(are_independent(batch, self.groups))
        with np.errstate(all="ignore"):
            check_independent(on_host(batch, None), self.groups)
        return batch

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        precise = self.most_precise(batch)
        terms = input_terms(precise)
        m = precise.prototype.shape[-1]
        with precise.library.scope(precise.prototype):
            groups = self.groups
            uncertainties = [uncertainty_of(precise, term) for term in terms if groups is None]
            uncertainties = uncertainties or [sum_of(precise, terms)]
            if groups is None:
                owned = {x.name: tuple(range(n * m, (n + 1) * m)) for n, x in enumerate(terms)}
                groups = tuple([owned.get(term.name, ()) for term in terms_of(precise)])
            task = ExactIndices(exact_activations(model), len(uncertainties), groups)
            exact = self.run_exactly(task, model, reduced(precise, uncertainties), progress)
            variance = exact.pop("variance")
            finite = precise.library.xp.all(precise.library.xp.isfinite(variance), axis=-1)
            status = precise.library.xp.astype(finite, variance.dtype)
        xp = batch.library.xp
        with batch.library.scope(batch.prototype):
            found = {name: batch.adopt(x) for name, x in exact.items()}
            error = found.pop("error")
            status = batch.adopt(status)
            is_unresolved = xp.any(error > self.plan.stopping.tolerance, axis=(-2, -1))
            status = xp.where(is_unresolved, float(Status.UNRESOLVED.value), status)
            errors = {"first_order_error": error, "total_order_error": 1.0 * error}
            counts = {name: xp.zeros_like(status) for name in ("draws", "nonfinite")}
        found = found | {"status": status} | errors | counts
        return found | ({"variance": batch.adopt(variance)} if output_terms(batch) else {})

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        """Add the effects on the output, which add to the variance and interact with nothing."""
        library = batch.library
        xp = library.xp
        found = dict(found)
        with library.scope(batch.prototype):
            variance = found.pop("variance")
            own = output_variances(batch, xp.zeros_like(variance))
            total = (variance + sum(own))[..., None, :]
            variance = variance[..., None, :]
            for name in SobolStatistic(0).shapes(0, 0):
                share = xp.where(variance == 0, 0.0, found[name]) * variance
                if self.groups is None and not name.endswith("_error"):
                    share = share + xp.stack(own, axis=-2)
                found[name] = (
                    library.detach(share / total) if name.endswith("_error") else share / total
                )
            error = xp.max(found["first_order_error"], axis=-2)
            is_unresolved = xp.any(error > self.plan.stopping.tolerance, axis=-1)
            status = xp.astype(xp.all(xp.isfinite(total), axis=(-2, -1)), total.dtype)
            return found | {
                "status": xp.where(is_unresolved, float(Status.UNRESOLVED.value), status)
            }

    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        names = [term.name for term in terms_of(batch)]

        def model_for(f: HostFunction, partition: Partition) -> PickFreeze:
            layouts = [x.layout for x in partition.inputs.effects]
            if self.groups is None:
                members = [[name in x.names for x in layouts for _ in x.leaders] for name in names]
            else:
                members = [
                    [n in group for x in layouts for n in x.leaders] for group in self.groups
                ]
            return PickFreeze(f, partition.marginals, members=np.array(members))

        problem = self.problem(plan, batch, frame, pooled=self.groups is not None)
        return self.as_function(plan, batch, problem, progress, model_for)


def _groups_of_inputs(groups: Any, places: Places) -> tuple[tuple[int, ...], ...]:
    if not isinstance(groups, Mapping) or not groups:
        kind = ValueError if isinstance(groups, str | Mapping) else TypeError
        raise kind(
            f"groups is {groups!r}; expected 'effects', or a dictionary with a list of inputs for "
            "each group, as in {'weather': ['T', 'p']}"
        )
    found = []
    for name, members in groups.items():
        members = [members] if isinstance(members, str) or not np.iterable(members) else members
        if not (group := places.of_keys(f"group {name!r}", members)):
            raise ValueError(f"group {name!r} has no inputs")
        found.append(tuple(group))
    return tuple(found)


@explaining_keywords
@with_shared_docs
def sobol_indices(
    model: MLP | FunctionOfRows,
    mean: TableLike,
    cov: TableLike | None = None,
    *,
    std: StdLike | None = None,
    corr: TableLike | None = None,
    distribution: DistributionLike = "normal",
    effects: Mapping[str, Effect] | None = None,
    groups: Mapping[str, Iterable[str | int] | str | int] | Literal["effects"] | None = None,
    tolerance: float = 1e-3,
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: Kernel = "auto",
    check: bool = True,
    progress: bool = False,
) -> SobolIndices:
    """Compute the first-order and the total Sobol index of each input, for each point and output.

    The indices are exact for one hidden layer with normal inputs. Anything else is sampled, with
    standard errors.

    Parameters
    ----------
    $model
    $mean
    $uncertainty
    $distribution
    $effects
    groups : dict of str to list, or "effects", optional
        The inputs of each group by its name, or "effects" for a group of each effect. The result
        then has a row for each group. Inputs may be correlated only inside a group.
    tolerance : float, default 1e-3
        A point stops drawing once the standard error of every index is within this.
    $draw_limits
    $seed
    $kernel
    $check
    $progress

    Returns
    -------
    SobolIndices
        ``first_order`` and ``total_order``, shape (..., m, q), with their standard errors.

    Raises
    ------
    $invalid
    ValueError
        If an input is correlated with one outside its group.

    Warns
    -----
    $not_converged

    See Also
    --------
    budget : The linear shares, which allow correlated inputs.

    References
    ----------
    Saltelli, Annoni, Azzini, Campolongo, Ratto and Tarantola (2010). Variance based sensitivity
    analysis of model output. Computer Physics Communications 181, 259. Table 2, (b) and (f).

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1, 0, 0], [0, 0, 1, -1]], [0] * 4), ([1, 1, 0.3, -0.3], 0)])
    >>> rg.sobol_indices(model, [0, 0], std=1).first_order[:, 0].round(4)  # |x| + 0.3 y
    array([0.8015, 0.1985])
    """
    batch, frame = points_for(model, mean, GivenUncertainty(cov, std, corr, distribution, effects))
    members: tuple[tuple[int, ...], ...] | None
    if groups is None:
        names = None
        members = tuple((n,) for n in range(batch.prototype.shape[-1]))
    elif isinstance(groups, str) and groups == "effects":
        names = tuple(term.name for term in terms_of(batch))
        members = None
    else:
        members = _groups_of_inputs(groups, places_of_inputs(model, mean, frame))
        names = tuple(map(str, groups))
    statistic = SobolStatistic(len(names or members or ()))
    plan = plan_for(statistic, tolerance, None, min_draws, max_draws, seed)
    call = _SobolCall(model, plan, kernel, check, members)
    result = SobolIndices(**call.results(batch, frame, progress))
    return remember(result, input_names(model), groups=names)
