"""The probability that an output crosses a limit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ._arguments.batch.batch import Batch
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.limits import limits_of, with_limits
from ._arguments.read.options import fraction, whole_number
from ._arguments.read.uncertainty import GivenUncertainty
from ._arguments.types import DistributionLike, FunctionOfRows, Kernel, StdLike, TableLike
from ._calls.keywords import explaining_keywords
from ._calls.predictors import (
    host_layers,
    input_names,
    model_inputs,
    numbers_of,
    places_of_outputs,
    points_for,
)
from ._calls.sampled import SampledCall, plan_for
from ._calls.shared_docs import with_shared_docs
from ._core.ops import Results
from ._model.mlp import MLP, nonlinear_functions
from ._results.attributes import remember
from ._results.tuples import Probability
from ._sampler.limits.proof import NetworkLayers
from ._sampler.limits.task import LimitSampling
from ._sampler.loop import Plan
from ._sampler.sobol import REPLICATES
from ._sampler.statistics.exceedance import Exceedance

# Under these fractions of the resolution, a probability is only bounded. A network's is the larger,
# since its weights can prove that bound for most points, with no draws.
_NEGLIGIBLE_FOR_A_NETWORK = 1e-5
_NEGLIGIBLE_FOR_A_FUNCTION = 1e-14


@dataclass(frozen=True)
class _Crossing(SampledCall):
    name = "probability"

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        """Return nothing, since even one hidden layer has no closed form."""
        return {}

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        """Return the results unchanged, since the effects on the output were drawn too."""
        return found

    @np.errstate(all="ignore")
    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        limits = limits_of(batch)
        problem = self.problem(plan, batch, frame)
        network = None
        if isinstance(self.model, MLP):
            network = NetworkLayers(nonlinear_functions(self.model), host_layers(self.model))
        host, names = problem.points
        for name, limit in limits.items():
            host = host.with_array(name, limit, 1)
        task = LimitSampling(plan, problem.f, problem.sources, network)
        found = host.run(task, [*names, *limits], self.host_kernel, progress=progress)
        # An error that is too small for float32 must not come out as 0.
        least = np.finfo(host.prototype.dtype).tiny
        found["error"] = np.maximum(found["error"], least * (found["error"] > 0))
        return {
            name: batch.library.beside(np.asarray(x), batch.prototype) for name, x in found.items()
        }


@explaining_keywords
@with_shared_docs
def probability(
    model: MLP | FunctionOfRows,
    mean: TableLike,
    cov: TableLike | None = None,
    *,
    std: StdLike | None = None,
    corr: TableLike | None = None,
    distribution: DistributionLike = "normal",
    effects: Mapping[str, Effect] | None = None,
    lower: TableLike | None = None,
    upper: TableLike | None = None,
    tolerance: float = 0.01,
    resolution: float = 1e-4,
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: Kernel = "auto",
    check: bool = True,
    progress: bool = False,
) -> Probability:
    """Estimate the probability that any output lies below `lower` or above `upper`.

    The call searches for the regions in which a limit is crossed, and draws mostly there. So a
    probability of 1e-9 costs little more than one of 1e-3.

    Parameters
    ----------
    $model
    $mean
    $uncertainty
    $distribution
    $effects
    lower, upper : float, array_like or dict, optional
        The limits, which broadcast against (..., q). A dictionary gives them by the position or
        the name of an output. None or an infinity means no limit. A value on a limit is inside.
    tolerance : float, default 0.01
        A point has converged when its standard error is within this times the smaller of the
        probabilities outside and inside.
    resolution : float, default 1e-4
        A point at which no crossing is found has converged once three errors are within this. A
        probability that is plainly under 1e-5 times this for a network, or 1e-14 times this for a
        function, gets that bound as its error.
    $draw_limits
    $seed
    $kernel
    $check
    $progress

    Returns
    -------
    Probability
        ``outside``, ``inside``, their standard ``error``, ``draws`` and ``converged``, each with
        the shape (...) of the points. The search counts among the draws, and may take half.

    Raises
    ------
    $invalid
    TypeError
        If the call is traced, since it samples on the host.

    Warns
    -----
    $not_converged

    See Also
    --------
    estimate : The coverage interval for a given probability.

    Notes
    -----
    No error covers a region that the search never found, such as a narrow resonance far out.

    References
    ----------
    Hasofer and Lind (1974). Exact and invariant second-moment code format. Journal of the
    Engineering Mechanics Division 100, 111.

    JCGM 106:2012. The role of measurement uncertainty in conformity assessment. Clause 7.

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> out = rg.probability(model, [0], std=1, upper=5)
    >>> print(f"{out.outside:.0e}", out.error < 0.01 * out.outside, out.converged)
    6e-07 True True
    """
    batch, frame = points_for(model, mean, GivenUncertainty(cov, std, corr, distribution, effects))
    resolution = fraction("resolution", resolution, 1e-4)
    negligible = _NEGLIGIBLE_FOR_A_NETWORK if isinstance(model, MLP) else _NEGLIGIBLE_FOR_A_FUNCTION
    statistic = Exceedance(resolution, negligible * resolution)
    max_draws = whole_number("max_draws", max_draws, 2 * REPLICATES)  # The search may take half.
    plan = plan_for(statistic, tolerance, None, min_draws, max_draws, seed)
    call = _Crossing(model, plan, kernel, check)
    call.check_untraced(batch)
    outputs = places_of_outputs(model, batch, frame)
    batch = with_limits(batch, lower, upper, outputs, numbers_of(mean, frame), model_inputs(model))
    results = call.results(batch, frame, progress)
    limits = [y for x in (lower, upper) for y in (x.values() if isinstance(x, Mapping) else [x])]
    result = Probability(**batch.library.refusing_gradients("probability", results, limits))
    return remember(result, input_names(model))
