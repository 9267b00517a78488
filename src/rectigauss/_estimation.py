"""The moments of any network or function to a tolerance, with their standard errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ._arguments.batch import Batch
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.keywords import explaining_keywords
from ._arguments.reduction import is_normal, output_terms
from ._core.ops import Arrays
from ._domain import Domain, domain_for
from ._engines.tasks import Propagation
from ._libraries.caller import warn
from ._model import MLP, exact_activations, nonlinear_functions
from ._predictors import differentiable_arrays, input_names, points_for
from ._propagation import plus_output_errors, run_model
from ._results import Estimate, remember
from ._sampler.call import SampledCall, exact_moments, plan_for, with_covariance
from ._sampler.loop import Plan
from ._sampler.statistics.base import Results
from ._sampler.statistics.moments import MeanAndCovariance
from ._sampler.statistics.shortest import ShortestInterval
from ._sampler.tasks import NetworkSampling


@dataclass(frozen=True)
class _Estimation(SampledCall):
    domain: Domain | None

    name = "estimate"

    def _network(self, batch: Batch) -> MLP | None:
        """Return the model if it can be sampled as a network, and else None."""
        draws_output_errors = self.plan.draws_output_errors and output_terms(batch)
        needs_host = draws_output_errors or isinstance(self.plan.statistics[-1], ShortestInterval)
        if isinstance(self.model, MLP) and is_normal(batch) and not needs_host:
            return self.model
        return None

    def validate(self, batch: Batch) -> None:
        """A network with normal inputs is checked as it runs, which saves a wait for a device."""
        if not self._network(batch):
            super().validate(batch)

    def guarding_gradients(self, batch: Batch, results: Arrays) -> Arrays:
        """Exact moments keep their gradients. Sampled results have always come detached."""
        wanted = any(map(batch.library.wants_gradient, differentiable_arrays(self.model, batch)))
        if wanted and (self.plan.statistics[1:] or not self.exact_model(batch)):
            warn(
                "the sampled results of estimate carry no gradient, though its arguments require "
                "one. If you need none, call it under torch.no_grad()"
            )
        return results

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        task = Propagation(exact_activations(model), budget=False)
        return exact_moments(
            batch, *run_model(task, model, batch, self.kernel, self.check, progress)
        )

    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        if not (model := self._network(batch)):
            return self.as_function(plan, batch, self.problem(plan, batch, frame), progress)
        task = NetworkSampling(plan, nonlinear_functions(model))
        check = self.check and not self.exact_model(batch)
        return run_model(task, model, batch, self.kernel, check, progress)

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        cov = plus_output_errors(batch, found["cov"])
        # A part of a gradient would pass for the whole.
        cov = cov if self.exact_model(batch) else batch.library.detach(cov)
        return with_covariance(batch, found, cov)

    def finished(self, batch: Batch, found: Results) -> Results:
        if self.domain:
            self.domain.warn_of(batch)
        return super().finished(batch, found)


@explaining_keywords
def estimate(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    distribution: Any = "normal",
    effects: Mapping[str, Effect] | None = None,
    domain: Any = None,
    tolerance: float = 1e-3,
    coverage: float | None = None,
    interval: str = "symmetric",
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: str = "auto",
    check: bool = True,
    progress: bool = False,
) -> Estimate:
    """The mean and covariance of any network's or function's output, with standard errors.

    A network with an exact answer gets it, with errors of 0. Anything else is sampled, beside a
    simpler model of it whose moments are exact. The errors cannot show an event that is rarer than
    about three in the draws and lies along no input's axis. The other arguments are those of
    `propagate`.

    Args:
        model: An `MLP`, or any function from rows (N, m) to (N,) or (N, q). It is given many rows
            at once, in the library, dtype and device of `mean`, or as a frame if `mean` is one.
        distribution: "normal", "rectangular", "triangular", "arcsine", "lognormal", or any
            continuous SciPy distribution: one for all inputs, a sequence with one for each, or a
            dictionary by input name. `mean`, `std` and `corr` stay those of the inputs themselves.
            Without `std` and `cov`, a SciPy distribution keeps its own spread.
        effects: Further independent sources of uncertainty, each an `Effect` under its name.
        tolerance: A point stops drawing once the standard errors of the mean and of the std are
            within this times the std, for every output.
        coverage: A probability, such as 0.95, for which to find a coverage interval. Its
            standard error must be within ten tolerances.
        interval: "symmetric" leaves the same probability on either side, and "shortest" is the
            shortest. For a nearly symmetric output the latter's position is poorly determined.
        min_draws: The fewest draws for a point that is sampled. Raise it to look for rare events.
        max_draws: The most draws for one point. If any stops there, the call warns once.
        seed: Picks the draws, which are the same for all points.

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
    batch, frame = points_for(
        model, mean, cov, std, corr, distribution=distribution, effects=effects
    )
    plan = plan_for(MeanAndCovariance(), tolerance, coverage, min_draws, max_draws, seed, interval)
    call = _Estimation(model, plan, kernel, check, domain_for(domain, model, mean, frame))
    return remember(Estimate(**call.results(batch, frame, progress)), input_names(model))
