"""The probability that an output crosses a limit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arguments.batch import Batch
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.keywords import explaining_keywords
from ._arguments.limits import limits_of, with_limits
from ._arguments.scalars import fraction, whole_number
from ._core.ops import Arrays
from ._model import MLP, nonlinear_functions
from ._predictors import (
    host_layers,
    input_names,
    input_order,
    numbers_of,
    places_of_outputs,
    points_for,
)
from ._results import Probability, remember
from ._sampler.call import SampledCall, plan_for
from ._sampler.limits.proof import Network
from ._sampler.limits.task import LimitSampling
from ._sampler.loop import Plan
from ._sampler.sobol import REPLICATES
from ._sampler.statistics.base import Results
from ._sampler.statistics.exceedance import Exceedance

# Under these parts of the resolution, a probability is only bounded. A network's is the larger,
# since its weights can prove that bound for most points, with no draws.
_NEGLIGIBLE_FOR_A_NETWORK = 1e-5
_NEGLIGIBLE_FOR_A_FUNCTION = 1e-14


@dataclass(frozen=True)
class _Crossing(SampledCall):
    name = "probability"

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        """Even one hidden layer has no closed form."""
        return {}

    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        """They have been drawn with the rest."""
        return found

    @np.errstate(all="ignore")
    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        limits = limits_of(batch)
        problem = self.problem(plan, batch, frame)
        network = None
        if isinstance(self.model, MLP):
            network = Network(nonlinear_functions(self.model), host_layers(self.model))
        host, names = problem.points
        for name, limit in limits.items():
            host = host.with_array(name, limit, 1)
        task = LimitSampling(plan, problem.f, problem.sources, network)
        results = host.run(task, [*names, *limits], self.host_kernel, progress=progress)
        found = dict(zip(plan.shapes(0, 0), results, strict=True))
        # An error that is too small for float32 must not come out as 0.
        least = np.finfo(host.inputs.like.dtype).tiny
        found["error"] = np.maximum(found["error"], least * (found["error"] > 0))
        return tuple(batch.library.beside(np.asarray(x), batch.inputs.like) for x in found.values())


@explaining_keywords
def probability(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    distribution: Any = "normal",
    effects: Mapping[str, Effect] | None = None,
    lower: Any = None,
    upper: Any = None,
    tolerance: float = 0.01,
    resolution: float = 1e-4,
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: str = "auto",
    check: bool = True,
    progress: bool = False,
) -> Probability:
    """The probability that any output lies below `lower` or above `upper`, with its standard error.

    We search for the regions in which a limit is crossed, and draw mostly there. So a probability
    of 1e-9 costs little more than one of 1e-3. No error covers a region that was never found. The
    model, the uncertainty and the other arguments are those of `estimate`.

    Args:
        lower, upper: The limits, which broadcast against (..., q), or a dictionary by the name of
            an output. None or an infinity means no limit. A value on a limit is inside.
        tolerance: A point has converged when its error is within this times the smaller of the two
            probabilities.
        resolution: A point at which no crossing is found has converged once three errors are
            within this. A probability that is plainly under 1e-5 times this for a network, or 1e-14
            times this for a function, gets that bound as its error.
        max_draws: The most evaluations for one point, with those of the search.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> out = rg.probability(model, [0], std=1, upper=5)
    >>> print(f"{out.outside:.0e}", out.error < 0.01 * out.outside, out.converged)
    6e-07 True True
    """
    batch, frame = points_for(
        model, mean, cov, std, corr, distribution=distribution, effects=effects
    )
    resolution = fraction("resolution", resolution, 1e-4)
    negligible = _NEGLIGIBLE_FOR_A_NETWORK if isinstance(model, MLP) else _NEGLIGIBLE_FOR_A_FUNCTION
    statistic = Exceedance(resolution, negligible * resolution)
    max_draws = whole_number("max_draws", max_draws, 2 * REPLICATES)  # The search may take half.
    plan = plan_for(statistic, tolerance, None, min_draws, max_draws, seed)
    call = _Crossing(model, plan, kernel, check)
    call.check_untraced(batch)
    outputs = places_of_outputs(model, batch, frame)
    batch = with_limits(batch, lower, upper, outputs, numbers_of(mean, frame), input_order(model))
    results = tuple(Probability(**call.results(batch, frame, progress)))
    limits = [y for x in (lower, upper) for y in (x.values() if isinstance(x, Mapping) else [x])]
    result = Probability(*batch.library.refusing_gradients("probability", results, limits))
    return remember(result, input_names(model))
