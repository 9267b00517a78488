"""The moments of any network or function to a tolerance, with their standard errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ._arguments.batch.batch import Batch
from ._arguments.batch.effects import is_normal, output_terms
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.read.options import whole_number
from ._arguments.read.uncertainty import GivenUncertainty
from ._arguments.types import (
    DistributionLike,
    DomainLike,
    FunctionOfRows,
    IntervalKind,
    Kernel,
    StdLike,
    TableLike,
)
from ._calls.domain import Domain, domain_for
from ._calls.exact import plus_output_errors, run_model
from ._calls.fixed_draws import sampled_with_fixed_draws
from ._calls.keywords import explaining_keywords
from ._calls.predictors import differentiable_arrays, input_names, points_for, with_predictions
from ._calls.sampled import SampledCall, exact_moments, plan_for, with_covariance
from ._calls.shared_docs import with_shared_docs
from ._calls.traced_functions import FIXED_DRAWS, TracedResult
from ._core.exact.layer import Wanted
from ._core.ops import Array, Results
from ._engines.tasks import Propagation
from ._libraries.caller import warn
from ._model.mlp import MLP, exact_activations, nonlinear_functions
from ._results.attributes import remember, with_cross
from ._results.tuples import Estimate
from ._sampler.fixed.task import FixedRequest
from ._sampler.inputs import Partition
from ._sampler.loop import Plan
from ._sampler.models.base import HostFunction
from ._sampler.models.regression import Regression
from ._sampler.sobol import REPLICATES
from ._sampler.statistics.moments import MeanAndCovariance
from ._sampler.statistics.shortest import ShortestInterval
from ._sampler.statistics.slopes import CrossCovariance
from ._sampler.status import Status
from ._sampler.tasks import NetworkSampling

_MAX_DRAWS = 2**20


def _regression(f: HostFunction, partition: Partition) -> Regression:
    return Regression(f, partition.marginals)


@dataclass(frozen=True)
class _Estimation(SampledCall):
    domain: Domain | None
    cross: bool

    name = "estimate"

    def _network(self, batch: Batch) -> MLP | None:
        """Return the model if it can be sampled as a network, and else None."""
        draws_output_errors = self.plan.draws_output_errors and output_terms(batch)
        needs_host = draws_output_errors or isinstance(self.plan.statistics[-1], ShortestInterval)
        needs_host = needs_host or (self.cross and not self.exact_model(batch))
        if isinstance(self.model, MLP) and is_normal(batch) and not needs_host:
            return self.model
        return None

    def validated(self, batch: Batch) -> Batch:
        """Check the batch, unless a network's kernel will. That saves a wait for a device."""
        return batch if self._network(batch) else super().validated(batch)

    def guarding_gradients(self, batch: Batch, results: Results) -> Results:
        """Warn of a lost gradient. Earlier releases accepted such a call, so it must not raise."""
        if any(map(batch.library.wants_gradient, differentiable_arrays(self.model, batch))):
            warn(
                "the sampled results of estimate carry no gradient, though its arguments require "
                f"one. If you need none, call it under torch.no_grad(). {FIXED_DRAWS}"
            )
        return results

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        task = Propagation(exact_activations(model), Wanted.CROSS if self.cross else Wanted.MOMENTS)
        exact = run_model(task, model, batch, self.kernel, self.check, progress)
        found = exact_moments(batch, exact["mean"], exact["cov"])
        if self.cross:
            cross_cov = exact["cross_cov"]
            with batch.library.scope(cross_cov):
                error = 0.0 * abs(batch.library.detach(cross_cov))
            found = found | {"cross_cov": cross_cov, "cross_cov_error": error}
        return found

    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        if not (model := self._network(batch)):
            return self._as_function(plan, batch, frame, progress)
        task = NetworkSampling(plan, nonlinear_functions(model))
        check = self.check and not self.exact_model(batch)
        return run_model(task, model, batch, self.kernel, check, progress)

    def _as_function(
        self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool
    ) -> Results:
        problem = self.problem(plan, batch, frame)
        if "cross_cov" not in plan.shapes(0, 0):
            return self.as_function(plan, batch, problem, progress)
        results = self.as_function(plan, batch, problem, progress, _regression)
        m = batch.prototype.shape[-1]  # Any later inputs stand for effects on the output.
        return {
            name: x[..., :m, :] if name.startswith("cross") else x for name, x in results.items()
        }

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        cov = plus_output_errors(batch, found["cov"])
        # The sampled term has no gradient, so that of the added term alone would mislead.
        cov = cov if self.exact_model(batch) else batch.library.detach(cov)
        return with_covariance(batch, found, cov)

    def finished(self, batch: Batch, found: Results) -> Results:
        if self.domain:
            self.domain.warn_of(batch)
        return super().finished(batch, found)


@dataclass(frozen=True)
class _FixedEstimation(_Estimation):
    """The call with a fixed number of `draws`. It can be traced, and has gradients."""

    draws: int
    coverage: float | None

    def check_untraced(self, batch: Batch) -> None:
        pass

    def guarding_gradients(self, batch: Batch, results: Results) -> Results:
        return results

    def validated(self, batch: Batch) -> Batch:
        if self.exact_model(batch) and not self.coverage:
            return batch  # It is checked as it runs.
        # In a compiled program, a call to a kernel would take longer than one point's draws.
        return self.validated_on("portable" if self.is_traced(batch) else self.kernel, batch)

    def with_predictions(self, batch: Batch, frame: Frame | None) -> Batch:
        return with_predictions(self.model, batch, frame, differentiable=True)

    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        self.warn_if_fused()
        request = FixedRequest(plan, self.draws, self.coverage)
        with batch.library.scope(batch.prototype):
            return sampled_with_fixed_draws(
                self.model, request, batch, frame, self.kernel, self.check, progress
            )

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        return with_covariance(batch, found, plus_output_errors(batch, found["cov"]))

    def causes(self, batch: Batch, found: Results, status: Array) -> dict[Status, str]:
        """Leave out the warning for large errors, since the caller chose the draws."""
        causes = super().causes(batch, found, status)
        return {cause: text for cause, text in causes.items() if cause != Status.SLOW}


def _fixed_number(draws: Any, min_draws: Any, max_draws: Any, interval: Any) -> int:
    """Check `draws`, and the options that cannot go with it."""
    if min_draws is not None or max_draws != _MAX_DRAWS:
        raise ValueError("draws fixes the number of draws, so leave out min_draws and max_draws")
    if interval == "shortest":
        raise ValueError(
            "the shortest interval takes as many draws as it needs, so leave out draws, or ask for "
            "interval='symmetric'"
        )
    return whole_number("draws", draws, REPLICATES)


@explaining_keywords
@with_shared_docs
def estimate(
    model: MLP | FunctionOfRows,
    mean: TableLike,
    cov: TableLike | None = None,
    *,
    std: StdLike | None = None,
    corr: TableLike | None = None,
    distribution: DistributionLike = "normal",
    effects: Mapping[str, Effect] | None = None,
    domain: DomainLike | None = None,
    tolerance: float = 1e-3,
    coverage: float | None = None,
    interval: IntervalKind = "symmetric",
    min_draws: int | None = None,
    max_draws: int = _MAX_DRAWS,
    draws: int | None = None,
    cross: bool = False,
    seed: int = 0,
    kernel: Kernel = "auto",
    check: bool = True,
    progress: bool = False,
) -> Estimate:
    """Estimate the mean and covariance of any network's or function's output, with their errors.

    A network that has an exact answer gets it, with errors of 0. Anything else is sampled until
    its standard errors are within the tolerance.

    Parameters
    ----------
    $model
    $mean
    $uncertainty
    $distribution
    $effects
    $domain
    tolerance : float, default 1e-3
        A point stops drawing once the standard errors of every output's mean and std are within
        this times that std.
    $interval
    $draw_limits
    draws : int, optional
        Take exactly this many draws, such as 256, whatever the errors. The result is then as smooth
        as the model. It has gradients, and works under JAX's transformations, ``torch.func`` and
        ``torch.compile``. ``converged`` says whether `tolerance` was met.
    cross : bool, default False
        Whether to give the result the attributes ``cross_cov`` and ``cross_cov_error``, shape
        (..., m, q). The first is the covariance of the inputs with the outputs.
    $seed
    $kernel
    $check
    $progress

    Returns
    -------
    Estimate
        The ``mean``, shape (..., q), and ``cov``, shape (..., q, q), the standard errors
        ``mean_error`` and ``std_error``, and each point's ``draws`` and ``converged``. With
        `coverage` it also has the interval's ends, ``low`` and ``high``.

    Raises
    ------
    $invalid
    ValueError
        If a function is random, mixes its rows, or returns the wrong number of them.
    TypeError
        If the call is traced and must sample, and `draws` is not given.

    Warns
    -----
    $not_converged

    See Also
    --------
    propagate : The exact moments alone.
    probability : How likely an output is to cross a limit.

    Notes
    -----
    The draws are scrambled Sobol points in 16 independent replicates, whose scatter gives the
    standard errors. A simpler model with exact moments serves as a control variate. The errors
    cannot show an event that is rarer than about 3 in the draws and lies along no input's axis.

    References
    ----------
    Owen (2013). Monte Carlo theory, methods and examples. Sections 8.9 and 9.1.

    $supplement

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], -1), ([1], 0)], ["relu", "tanh"])
    >>> out = rg.estimate(model, [0], std=1, coverage=0.95)  # tanh(|x| - 1)
    >>> print(out.mean.round(2), out.std.round(2), out.low.round(2), out.high.round(1))
    [-0.19] [0.47] [-0.75] [0.8]
    >>> print(out.converged, out.mean_error < 0.001 * out.std)
    True [ True]
    >>> rg.estimate(lambda x: 10 ** model(x), [0], std=1).mean.round(1)
    array([1.3])
    """
    batch, frame = points_for(model, mean, GivenUncertainty(cov, std, corr, distribution, effects))
    plan = plan_for(MeanAndCovariance(), tolerance, coverage, min_draws, max_draws, seed, interval)
    if cross:
        first, *rest = plan.statistics
        plan = Plan((first, CrossCovariance(()), *rest), plan.stopping, plan.seed)
    options = model, plan, kernel, check, domain_for(domain, model, mean, frame), bool(cross)
    if draws is None:
        found = _Estimation(*options).results(batch, frame, progress)
    else:
        count = _fixed_number(draws, min_draws, max_draws, interval)
        call = _FixedEstimation(*options, count, coverage and float(coverage))
        try:
            found = call.results(batch, frame, progress)
        except TracedResult as error:  # The points follow what the function has closed over.
            if frame:
                raise
            found = call.results(batch.beside(error.result), None, progress)
    if not cross:
        return remember(Estimate(**found), input_names(model))
    attributes = found.pop("cross_cov"), found.pop("cross_cov_error")
    return remember(with_cross(Estimate(**found), *attributes), input_names(model))
