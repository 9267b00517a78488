"""The covariance between points that share an error, or the moments of their combinations."""

from collections.abc import Callable, Mapping, Sequence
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
from ._core.activations.smooth import Smooth
from ._core.groups import Groups
from ._core.ops import Array, Arrays
from ._engines.joint import ExactJoint, slow_share
from ._libraries.caller import warn
from ._libraries.numpy import NUMPY
from ._model import MLP, exact_activations, working_layers
from ._predictors import (
    distributions_for,
    host_layers,
    input_names,
    input_order,
    numbers_of,
    points_for,
    rows_for,
)
from ._results import Estimate, remember
from ._sampler.call import SampledCall, exact_moments, plan_for
from ._sampler.loop import Plan
from ._sampler.statistics.base import Results, Shapes
from ._sampler.statistics.between_points import CovarianceBetweenPoints
from ._sampler.statistics.moments import MeanAndCovariance
from ._sampler.tasks import GroupSampling

_MOST_PAIRS = 2**31  # of units in one group, beyond which its combinations are sampled
# This many pairs of the slowest kind take a few seconds. A group with more is sampled too.
_MOST_SLOW_PAIRS = 2**19
_FINEST_SAMPLED = 1e-5  # Sampling to a finer tolerance would be slow as well.
_SURVEYED_POINTS = 8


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
            weights = None if self.weights is None else wide.inputs.adopt(self.weights)
            groups = grouped(wide, weights)
            groups.reserve(list(self.shapes(0, layers[-1][0].shape[1]).values()))
            pairs = (self.n * layers[0][0].shape[1] * (len(layers) - 1)) ** 2 / 2
            if (weights is not None and pairs > _MOST_PAIRS) or self._is_slow(model, wide, pairs):
                return {}
            with progress_bar(batch.size, progress) as advance:
                task = ExactJoint(exact_activations(model), self.combinations, advance)
                mean, cov = groups.run(task, _arguments(groups), self.kernel, layers)
            return exact_moments(batch, batch.inputs.adopt(mean), batch.inputs.adopt(cov))

    @np.errstate(all="ignore")
    def _is_slow(self, model: MLP, batch: Batch, pairs: float) -> bool:
        """Return whether wide smooth units make the exact route too slow, and say so if they do."""
        if pairs <= _MOST_SLOW_PAIRS or self.plan.stopping.tolerance < _FINEST_SAMPLED:
            return False
        (f,) = exact_activations(model)
        if not (batch.size and isinstance(f, Smooth) and f.mixture.logistic):
            return False
        groups = grouped(on_host(batch, None))
        chosen = np.linspace(0, self.n - 1, _SURVEYED_POINTS).astype(int)

        def of_first_group(name: str) -> Array:
            x = groups.arrays[name]
            x = x[(0,) * (x.ndim - groups.ranks[name])]
            return (x if name == "shared_corr" else x[chosen % len(x)])[None]

        survey = Groups._make(name and of_first_group(name) for name in _arguments(groups))
        if pairs * slow_share(NUMPY, f.mixture, survey, host_layers(model)[0]) <= _MOST_SLOW_PAIRS:
            return False
        warn(
            "joint has sampled its result, with stated errors, since the exact one is slow for so "
            "many points whose smooth units are this uncertain. To wait for the exact one, pass a "
            f"tolerance under {_FINEST_SAMPLED:g}"
        )
        return True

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
    distribution: str | Sequence[str] | Mapping[Any, str] = "normal",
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

    They are exact for one hidden layer with normal errors, unless that would take too long, and
    otherwise sampled with standard errors. `draws` is 0 for an exact result. The result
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
        distribution: That of each input's own error, as in `estimate`. The shared one is normal.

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
    has_own_error = not (cov is None and std is None and corr is None)
    std = std if has_own_error else 0.0
    batch, frame = points_for(model, mean, cov, std, corr, shared=shared, shared_corr=shared_corr)
    statistic = CovarianceBetweenPoints() if weights is None else MeanAndCovariance()
    plan = plan_for(statistic, tolerance, coverage, min_draws, max_draws, seed)
    n = group_size(batch)
    given_weights = weights
    if weights is not None:
        weights = checked_weights(weights, numbers_of(mean, frame), input_order(model), n)
    names = distributions_for(model, distribution, mean, batch, frame)
    if names and not has_own_error:
        raise ValueError(
            "distribution is that of the error which each point has for itself, and neither std "
            "nor cov gives one. The shared error is always normal"
        )
    call = _Joint(model, plan, names, kernel, check, n, weights)
    results = tuple(x for x in Estimate(**call.results(batch, frame, progress)) if x is not None)
    result = Estimate(*batch.library.refusing_gradients("joint", results, [given_weights]))
    return remember(
        result, input_names(model), sums=call.combinations, weighted=weights is not None
    )
