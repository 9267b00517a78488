"""The budget of an output's variance, by input and by effect."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arguments.batch import Batch
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.keywords import explaining_keywords
from ._arguments.reduction import output_variances, spread_of
from ._arguments.uncertainty import terms_of
from ._core.exact.layer import Wanted
from ._core.ops import Array, Arrays
from ._engines.tasks import Propagation
from ._libraries.caller import warn
from ._model import MLP, exact_activations
from ._predictors import NetworkRows, deferred, input_names, points_for, with_predictions
from ._propagation import may_look, run_model
from ._results import Budget, remember
from ._sampler.call import SampledCall, plan_for
from ._sampler.inputs import Partition
from ._sampler.loop import Plan
from ._sampler.models.base import HostFunction
from ._sampler.models.regression import Regression
from ._sampler.statistics.base import Results
from ._sampler.statistics.slopes import Slopes
from ._sampler.status import Status
from ._underflow import warn_of_underflow


def _regression(f: HostFunction, partition: Partition) -> Regression:
    jacobians = f.jacobians if isinstance(f, NetworkRows) and f.is_continuous else None
    return Regression(f, partition.marginals, jacobians=jacobians, parts=partition.parts)


@dataclass(frozen=True)
class _Budgeting(SampledCall):
    name = "budget"

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        """An exact budget can be traced, so it does not come this way: see `_exact`."""
        return {}

    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        problem = self.problem(plan, batch, frame).with_parts(batch)
        return self.as_function(plan, batch, problem, progress, _regression)

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        library = batch.library
        xp = library.xp
        with library.scope(batch.inputs.like):
            zeros = xp.zeros_like(found["nonlinear"])
            own = xp.stack(output_variances(batch, zeros), axis=-2)
            spoiled = xp.any(~xp.isfinite(own), axis=(-2, -1))
            spoiled = spoiled & (found["status"] == float(Status.CONVERGED))
            return found | {
                "effects": found["effects"] + own,
                "effects_error": found["effects_error"] + 0.0 * own,
                "status": xp.where(spoiled, float(Status.NOT_FINITE), found["status"]),
            }


def _exact(call: _Budgeting, model: MLP, batch: Batch, progress: bool) -> tuple[Budget, Results]:
    """Return the budget, and the attributes that it cannot derive from its fields."""
    library = batch.library
    if library.lazy:
        return _exact_lazily(call, model, batch, progress)
    batch = with_predictions(model, batch, None)
    task = Propagation(exact_activations(model), Wanted.BUDGET)
    parts = Budget(*run_model(task, model, batch, call.kernel, call.check, progress))
    attributes: Results = {}
    if may_look(batch, parts.nonlinear):
        linear, rest = map(library.to_numpy, (parts.contribution, parts.nonlinear))
        if (flags := warn_of_underflow(model, batch, linear.sum(axis=-2) + rest)) is not None:
            fits = np.isfinite(rest).all(axis=-1) & ~flags
            attributes["converged"] = library.beside(fits, parts.nonlinear) > 0
    for term in batch.effects:
        with library.scope(parts.nonlinear):
            spread = spread_of(batch, term)
            if term.on_output:
                share = 0.0 * parts.nonlinear + library.diagonal(spread.covariance(library))
            else:
                share = spread.variance_through(library, parts.sensitivity)
        attributes.setdefault("effects", {})[term.name] = share
    return parts, attributes


def _exact_lazily(
    call: _Budgeting, model: MLP, batch: Batch, progress: bool
) -> tuple[Budget, Results]:
    if progress:
        warn("progress has no effect on lazy arrays; use Dask's own bar")
    names = [term.name for term in terms_of(batch)]
    shapes = Propagation((), Wanted.BUDGET).shapes(model.layers, batch.inputs.like)
    shapes += [(), *[shapes[-1]] * len(names)]
    arrays = deferred(model, batch, functools.partial(_of_block, call, model), shapes)
    sensitivity, contribution, nonlinear, converged, *shares = arrays
    attributes = {"converged": converged > 0, "effects": dict(zip(names, shares, strict=True))}
    return Budget(sensitivity, contribution, nonlinear), attributes


def _of_block(call: _Budgeting, model: MLP, batch: Batch, numbers: Array) -> Arrays:
    parts, attributes = _exact(call, model, batch, progress=False)
    parts = remember(parts, None, sources=_sources(batch), **attributes)
    converged = batch.library.xp.astype(parts.converged, parts.nonlinear.dtype)
    return *parts, converged, *parts.effects.values()


def _sampled(
    call: _Budgeting, batch: Batch, frame: Frame | None, progress: bool
) -> tuple[Budget, Results]:
    found = call.results(batch, frame, progress)
    for name in ("effects", "effects_error"):
        found[name] = {x.name: found[name][..., n, :] for n, x in enumerate(terms_of(batch))}
    return Budget(*map(found.pop, Budget._fields)), found


def _sources(batch: Batch) -> dict[str, dict[str, Any]]:
    """Describe each effect for `to_frame`, in plain containers that any release can unpickle."""
    library = batch.library
    sources = {}
    for term in terms_of(batch):
        source: dict[str, Any] = {"distribution": term.distribution, "on_output": term.on_output}
        if batch.effects and not term.on_output:
            with library.scope(batch.inputs.like):
                source["std"] = library.detach(spread_of(batch, term).std(library))
        # On a device this would add launches to a call that may never be shown as a table.
        elif not batch.effects and library.on_host(batch.inputs.like):
            given = library.detach(batch.distinct("std" if term.std else "cov"))
            source["std"] = abs(given) if term.std else abs(library.diagonal(given)) ** 0.5
        sources[term.name] = source
    return sources


@explaining_keywords
def budget(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    distribution: Any = "normal",
    effects: Mapping[str, Effect] | None = None,
    tolerance: float = 1e-3,
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: str = "auto",
    check: bool = True,
    progress: bool = False,
) -> Budget:
    """Each input's and each effect's part of the output's variance.

    The budget is exact for one hidden layer with normal inputs, and otherwise sampled with standard
    errors. The arguments are those of `estimate`, and `Budget` describes the result. A point draws
    until the standard error of each slope times its input's std is within `tolerance` times the
    output's std.

    Draws say nothing of the slope along an input that has no uncertainty of its own. A network is
    differentiated there. A function gets a sensitivity of NaN.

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
    batch, frame = points_for(
        model, mean, cov, std, corr, distribution=distribution, effects=effects
    )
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
