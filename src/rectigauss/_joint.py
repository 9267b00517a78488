"""The covariance between points that share an error, or the moments of their combinations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arguments.batch import Batch
from ._arguments.frames import Frame
from ._arguments.functions import on_host
from ._arguments.groups import checked_weights, group_size, grouped, validate_shared
from ._arguments.keywords import explaining_keywords
from ._arguments.progress import progress_bar
from ._arguments.uncertainty import argument_names
from ._core.ops import Array, Arrays
from ._engines.joint import ExactJoint
from ._model import MLP, exact_activations, working_layers
from ._predictors import input_names, input_order, numbers_of, points_for, rows_for
from ._results import Estimate, remember
from ._sampler.call import SampledCall, exact_moments, plan_for
from ._sampler.loop import Plan
from ._sampler.statistics.base import Results, Shapes
from ._sampler.statistics.moments import MeanAndCovariance
from ._sampler.tasks import GroupSampling

_MOST_PAIRS = 2**31  # of units in one group, beyond which its combinations are sampled


def _arguments(groups: Batch) -> list[str | None]:
    """The names of the arrays of `Groups`."""
    rest = (name if name in groups.arrays else None for name in ("shared_corr", "weights"))
    return [*argument_names(groups), "shared", *rest]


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

    def validate(self, batch: Batch) -> None:
        super().validate(batch)
        with batch.library.scope(batch.inputs.like):
            if self.check:
                validate_shared(batch, self.kernel)

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        wide = batch.in_float64()
        with wide.library.scope(wide.inputs.like):
            layers, _ = working_layers(model, wide.inputs)
            units = self.n * layers[0][0].shape[1] * (len(layers) - 1)
            if self.weights is not None and units**2 > 2 * _MOST_PAIRS:
                return {}
            groups = grouped(
                wide, None if self.weights is None else wide.inputs.adopt(self.weights)
            )
            groups.reserve(list(self.shapes(0, layers[-1][0].shape[1]).values()))
            with progress_bar(batch.size, progress) as advance:
                task = ExactJoint(exact_activations(model), self.combinations, advance)
                mean, cov = groups.run(task, _arguments(groups), self.kernel, layers)
            return exact_moments(batch, batch.inputs.adopt(mean), batch.inputs.adopt(cov))

    @np.errstate(all="ignore")
    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        self.warn_if_fused()
        like = batch.inputs.like
        host = on_host(batch, frame)
        f = rows_for(self.model, like, host, frame, self.distributions, self.host_kernel)
        groups = grouped(host, self.weights)
        arguments = [*_arguments(groups), "row_index" if "row_index" in host.arrays else None]
        with progress_bar(batch.size, progress) as advance:
            task = GroupSampling(plan, f, self.distributions, self.combinations, advance)
            groups.reserve(task.shapes((), like))
            results = groups.run(task, arguments, self.host_kernel)
        return tuple(batch.library.beside(x, like) for x in results)


@explaining_keywords
def joint(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    shared: Any,
    shared_corr: Any = None,
    weights: Any = None,
    tolerance: float = 1e-3,
    coverage: float | None = None,
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: str = "auto",
    check: bool = True,
    progress: bool = False,
) -> Estimate:
    """The moments of the outputs of n points that share an error, or of their combinations.

    They are exact for one hidden layer, and otherwise sampled with standard errors. The result
    holds r q numbers for each group: the q outputs of the first combination, then of the next.
    The other arguments are those of `estimate`.

    Args:
        mean: The points, (..., n, m). The leading axes count groups, which are independent.
        cov: With `std` and `corr`, the error that each point has for itself. It may be left out.
        shared: One number, (m,) or (..., n, m). A point also has the error `shared * z`, and all
            points of a group have the same standard normal z. It has a sign, so a gain error of
            1 % is `0.01 * mean`.
        shared_corr: The correlations of z between the inputs, (m, m).
        weights: (n,) or (r, n), for r weighted sums of the points' outputs. Without them the
            result is for the n points themselves.

    >>> import rectigauss as rg
    >>> model, points = rg.MLP([([[1]], [0]), ([1], 0)]), [[5.0]] * 100
    >>> rg.joint(model, points, std=0.3, shared=0.1, weights=[0.01] * 100).std.round(4)
    array([0.1044])
    >>> rg.joint(model, points[:2], std=0.3, shared=0.1).corr.round(4)
    array([[1. , 0.1],
           [0.1, 1. ]])
    """
    if shared is None:
        raise ValueError("shared is None; for points that share no error, pass 0 or use estimate")
    std = 0.0 if cov is None and std is None and corr is None else std
    batch, frame = points_for(model, mean, cov, std, corr, shared=shared, shared_corr=shared_corr)
    plan = plan_for(MeanAndCovariance(), tolerance, coverage, min_draws, max_draws, seed)
    n = group_size(batch)
    given_weights = weights
    if weights is not None:
        weights = checked_weights(weights, numbers_of(mean, frame), input_order(model), n)
    call = _Joint(model, plan, None, kernel, check, n, weights)
    results = tuple(x for x in Estimate(**call.results(batch, frame, progress)) if x is not None)
    result = Estimate(*batch.library.refusing_gradients("joint", results, [given_weights]))
    return remember(
        result, input_names(model), sums=call.combinations, weighted=weights is not None
    )
