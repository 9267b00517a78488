"""Sobol indices: the part of an output's variance that each input, group or effect causes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arguments.batch import Batch
from ._arguments.effect import Effect
from ._arguments.feasibility import are_independent, check_independent
from ._arguments.frames import Frame
from ._arguments.functions import on_host
from ._arguments.keywords import explaining_keywords
from ._arguments.places import Places
from ._arguments.reduction import (
    input_terms,
    output_terms,
    output_variances,
    reduced,
    spread_of,
    sum_of,
)
from ._arguments.uncertainty import terms_of
from ._core.ops import Arrays
from ._engines.sensitivity import ExactIndices
from ._model import MLP, exact_activations
from ._predictors import input_names, places_of_inputs, points_for
from ._results import SobolIndices, remember
from ._sampler.call import SampledCall, plan_for
from ._sampler.inputs import Partition
from ._sampler.loop import Plan
from ._sampler.models.base import HostFunction
from ._sampler.models.pick_freeze import PickFreeze
from ._sampler.statistics.base import Results
from ._sampler.statistics.indices import Indices
from ._sampler.status import Status


@dataclass(frozen=True)
class _Indices(SampledCall):
    """`groups` lists the inputs of each group. If it is None, each effect is a group."""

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
        wide = self.widest(batch)
        terms = input_terms(wide)
        m = wide.inputs.like.shape[-1]
        with wide.library.scope(wide.inputs.like):
            groups = self.groups
            spreads = [spread_of(wide, term) for term in terms if groups is None]
            spreads = spreads or [sum_of(wide, terms)]
            if groups is None:
                owned = {x.name: tuple(range(n * m, (n + 1) * m)) for n, x in enumerate(terms)}
                groups = tuple([owned.get(term.name, ()) for term in terms_of(wide)])
            task = ExactIndices(exact_activations(model), len(spreads), groups)
            *results, variance = self.run_exactly(task, model, reduced(wide, spreads), progress)
            finite = wide.library.xp.all(wide.library.xp.isfinite(variance), axis=-1)
            status = wide.library.xp.astype(finite, variance.dtype)
        xp = batch.library.xp
        with batch.library.scope(batch.inputs.like):
            first, total, error, status = map(batch.inputs.adopt, (*results, status))
            faint = xp.any(error > self.plan.stopping.tolerance, axis=(-2, -1))
            status = xp.where(faint, float(Status.FAINT.value), status)
            errors = {"first_order_error": error, "total_order_error": 1.0 * error}
            counts = {name: xp.zeros_like(status) for name in ("draws", "nonfinite")}
        found = {"first_order": first, "total_order": total, "status": status} | errors | counts
        return found | ({"variance": batch.inputs.adopt(variance)} if output_terms(batch) else {})

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        """An effect on the output adds to the variance, and interacts with nothing."""
        library = batch.library
        xp = library.xp
        found = dict(found)
        with library.scope(batch.inputs.like):
            variance = found.pop("variance")
            own = output_variances(batch, xp.zeros_like(variance))
            total = (variance + sum(own))[..., None, :]
            variance = variance[..., None, :]
            for name in Indices(0).shapes(0, 0):
                part = xp.where(variance == 0, 0.0, found[name]) * variance
                if self.groups is None and not name.endswith("_error"):
                    part = part + xp.stack(own, axis=-2)
                found[name] = (
                    library.detach(part / total) if name.endswith("_error") else part / total
                )
            error = xp.max(found["first_order_error"], axis=-2)
            faint = xp.any(error > self.plan.stopping.tolerance, axis=-1)
            status = xp.astype(xp.all(xp.isfinite(total), axis=(-2, -1)), total.dtype)
            return found | {"status": xp.where(faint, float(Status.FAINT.value), status)}

    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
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
def sobol_indices(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    distribution: Any = "normal",
    effects: Mapping[str, Effect] | None = None,
    groups: Mapping[str, Any] | str | None = None,
    tolerance: float = 1e-3,
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: str = "auto",
    check: bool = True,
    progress: bool = False,
) -> SobolIndices:
    """The first-order and the total Sobol index of each input, for each point and output.

    They are exact for one hidden layer with normal inputs, and otherwise sampled with standard
    errors. The arguments are those of `estimate`, but the inputs must be independent, and
    `tolerance` is the standard error of an index. `SobolIndices` describes the result.

    Args:
        groups: A dictionary with a list of inputs under each name, or "effects" for a group of each
            effect. The result then has a row for each group. Inputs may be correlated inside one.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1, 0, 0], [0, 0, 1, -1]], [0] * 4), ([1, 1, 0.3, -0.3], 0)])
    >>> rg.sobol_indices(model, [0, 0], std=1).first_order[:, 0].round(4)  # |x| + 0.3 y
    array([0.8015, 0.1985])
    """
    batch, frame = points_for(
        model, mean, cov, std, corr, distribution=distribution, effects=effects
    )
    members: tuple[tuple[int, ...], ...] | None
    if groups is None:
        names = None
        members = tuple((n,) for n in range(batch.inputs.like.shape[-1]))
    elif isinstance(groups, str) and groups == "effects":
        names = tuple(term.name for term in terms_of(batch))
        members = None
    else:
        members = _groups_of_inputs(groups, places_of_inputs(model, mean, frame))
        names = tuple(map(str, groups))
    statistic = Indices(len(names or members or ()))
    plan = plan_for(statistic, tolerance, None, min_draws, max_draws, seed)
    call = _Indices(model, plan, kernel, check, members)
    result = SobolIndices(**call.results(batch, frame, progress))
    return remember(result, input_names(model), groups=names)
