"""The budget of an output's variance, by input and by effect."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._arguments.batch.batch import Batch
from ._arguments.batch.effects import output_variances, terms_of, uncertainty_of
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.read.uncertainty import GivenUncertainty
from ._arguments.types import DistributionLike, FunctionOfRows, Kernel, StdLike, TableLike
from ._calls.exact import may_look, run_model
from ._calls.keywords import explaining_keywords
from ._calls.predictors import NetworkRows, deferred, input_names, points_for, with_predictions
from ._calls.sampled import SampledCall, plan_for
from ._calls.shared_docs import with_shared_docs
from ._calls.underflow import warn_of_underflow
from ._core.exact.layer import Wanted
from ._core.ops import Array, Results
from ._engines.tasks import Propagation
from ._libraries.caller import warn
from ._model.mlp import MLP, exact_activations
from ._results.attributes import remember
from ._results.tuples import Budget
from ._sampler.inputs import Partition
from ._sampler.loop import Plan
from ._sampler.models.base import HostFunction
from ._sampler.models.regression import Regression
from ._sampler.statistics.slopes import Slopes
from ._sampler.status import Status


def _regression(f: HostFunction, partition: Partition) -> Regression:
    jacobians = f.jacobians if isinstance(f, NetworkRows) and f.is_continuous else None
    return Regression(f, partition.marginals, jacobians=jacobians, parts=partition.parts)


@dataclass(frozen=True)
class _Budgeting(SampledCall):
    name = "budget"

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        """Return nothing, since `budget` takes an exact model to `_exact` itself."""
        return {}

    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        problem = self.problem(plan, batch, frame).with_parts(batch)
        return self.as_function(plan, batch, problem, progress, _regression)

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        library = batch.library
        xp = library.xp
        with library.scope(batch.prototype):
            zeros = xp.zeros_like(found["nonlinear"])
            own = xp.stack(output_variances(batch, zeros), axis=-2)
            is_invalid = xp.any(~xp.isfinite(own), axis=(-2, -1))
            is_invalid = is_invalid & (found["status"] == float(Status.CONVERGED))
            return found | {
                "effects": found["effects"] + own,
                "effects_error": found["effects_error"] + 0.0 * own,
                "status": xp.where(is_invalid, float(Status.NOT_FINITE), found["status"]),
            }


class _BudgetResults(NamedTuple):
    """A budget, and the attributes that it cannot derive from its fields."""

    budget: Budget
    attributes: Results


def _exact(call: _Budgeting, model: MLP, batch: Batch, progress: bool) -> _BudgetResults:
    """Compute the budget of one hidden layer with normal inputs."""
    library = batch.library
    if library.lazy:
        return _exact_lazily(call, model, batch, progress)
    batch = with_predictions(model, batch, None)
    task = Propagation(exact_activations(model), Wanted.BUDGET)
    parts = Budget(**run_model(task, model, batch, call.kernel, call.check, progress))
    attributes: Results = {}
    if may_look(batch, parts.nonlinear):
        linear, rest = map(library.to_numpy, (parts.contribution, parts.nonlinear))
        if (flags := warn_of_underflow(model, batch, linear.sum(axis=-2) + rest)) is not None:
            fits = np.isfinite(rest).all(axis=-1) & ~flags
            attributes["converged"] = library.beside(fits, parts.nonlinear) > 0
    for term in batch.effects:
        with library.scope(parts.nonlinear):
            uncertainty = uncertainty_of(batch, term)
            if term.on_output:
                share = 0.0 * parts.nonlinear + library.diagonal(uncertainty.covariance(library))
            else:
                share = uncertainty.variance_through(library, parts.sensitivity)
        attributes.setdefault("effects", {})[term.name] = share
    return _BudgetResults(parts, attributes)


def _exact_lazily(call: _Budgeting, model: MLP, batch: Batch, progress: bool) -> _BudgetResults:
    if progress:
        warn("progress has no effect on lazy arrays; use Dask's own bar")
    names = [term.name for term in terms_of(batch)]
    shapes = Propagation((), Wanted.BUDGET).shapes(model.layers, batch.prototype)
    shapes |= {"converged": ()} | {f"effect {name}": shapes["nonlinear"] for name in names}
    found = deferred(model, batch, functools.partial(_of_block, call, model), shapes)
    shares = {name: found.pop(f"effect {name}") for name in names}
    attributes = {"converged": found.pop("converged") > 0, "effects": shares}
    return _BudgetResults(Budget(**found), attributes)


def _of_block(call: _Budgeting, model: MLP, batch: Batch, row_index: Array) -> Results:
    parts, attributes = _exact(call, model, batch, progress=False)
    parts = remember(parts, None, sources=_sources(batch), **attributes)
    converged = batch.library.xp.astype(parts.converged, parts.nonlinear.dtype)
    shares = {f"effect {name}": x for name, x in parts.effects.items()}
    return parts._asdict() | {"converged": converged} | shares


def _sampled(call: _Budgeting, batch: Batch, frame: Frame | None, progress: bool) -> _BudgetResults:
    found = call.results(batch, frame, progress)
    for name in ("effects", "effects_error"):
        found[name] = {x.name: found[name][..., n, :] for n, x in enumerate(terms_of(batch))}
    return _BudgetResults(Budget(*map(found.pop, Budget._fields)), found)


def _sources(batch: Batch) -> dict[str, dict[str, Any]]:
    """Describe each effect for `to_frame`, in plain containers that any release can unpickle."""
    library = batch.library
    sources = {}
    for term in terms_of(batch):
        source: dict[str, Any] = {"distribution": term.distribution, "on_output": term.on_output}
        if batch.effects and not term.on_output:
            with library.scope(batch.prototype):
                source["std"] = library.detach(uncertainty_of(batch, term).std(library))
        # On a device this would add launches to a call that may never be shown as a table.
        elif not batch.effects and library.on_host(batch.prototype):
            given = library.detach(batch.distinct("std" if term.std else "cov"))
            source["std"] = abs(given) if term.std else abs(library.diagonal(given)) ** 0.5
        sources[term.name] = source
    return sources


@explaining_keywords
@with_shared_docs
def budget(
    model: MLP | FunctionOfRows,
    mean: TableLike,
    cov: TableLike | None = None,
    *,
    std: StdLike | None = None,
    corr: TableLike | None = None,
    distribution: DistributionLike = "normal",
    effects: Mapping[str, Effect] | None = None,
    tolerance: float = 1e-3,
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: Kernel = "auto",
    check: bool = True,
    progress: bool = False,
) -> Budget:
    """Split the variance of each output among the inputs, and among the effects.

    The budget is exact for one hidden layer with normal inputs. Anything else is sampled, with
    standard errors.

    Parameters
    ----------
    $model
    $mean
    $uncertainty
    $distribution
    $effects
    tolerance : float, default 1e-3
        A point stops drawing once the standard error of each sensitivity, times its input's std, is
        within this times the output's std.
    $draw_limits
    $seed
    $kernel
    $check
    $progress

    Returns
    -------
    Budget
        Each input's ``sensitivity`` and ``contribution``, shape (..., m, q), and the ``nonlinear``
        rest of the variance, shape (..., q). The attribute ``effects`` has each effect's share.

    Raises
    ------
    $invalid
    $mixed

    Warns
    -----
    $not_converged

    See Also
    --------
    sobol_indices : Shares that include the nonlinear part.
    to_frame : The budget as the table of a report, with ``by="effect"`` or ``by="input"``.

    Notes
    -----
    Draws say nothing of the slope along an input that has no uncertainty of its own. A network is
    differentiated there, and a function gets a sensitivity of NaN.

    References
    ----------
    JCGM 100:2008. Guide to the expression of uncertainty in measurement. Clauses 5.1 and 5.2,
    equations (10) and (13).

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1], [2]], [0]), ([1], 0)])  # relu(x + 2 y)
    >>> parts = rg.budget(model, [0, 0], std=1)
    >>> parts.sensitivity[:, 0], parts.contribution[:, 0], parts.nonlinear
    (array([0.5, 1. ]), array([0.25, 1.  ]), array([0.45422528]))
    >>> effects = {"noise": rg.Effect(std=0.1), "gain": rg.Effect(std="1%", corr=1)}
    >>> parts = rg.budget(lambda x: x[:, 0] * x[:, 1], [3, 4], effects=effects)
    >>> {name: share.round(3) for name, share in parts.effects.items()}
    {'noise': array([0.25]), 'gain': array([0.058])}
    """
    batch, frame = points_for(model, mean, GivenUncertainty(cov, std, corr, distribution, effects))
    plan = plan_for(
        Slopes(tuple(term.name for term in terms_of(batch))),
        tolerance,
        None,
        min_draws,
        max_draws,
        seed,
    )
    call = _Budgeting(model, plan, kernel, check)
    if network := call.exact_model(batch):
        result, attributes = _exact(call, network, batch, progress)
    else:
        result, attributes = _sampled(call, batch, frame, progress)
    return remember(result, input_names(model), sources=_sources(batch), **attributes)
