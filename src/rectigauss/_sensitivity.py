"""Sobol indices: the part of an output's variance that each input causes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ._arguments.batch import Batch
from ._arguments.distributions import check_uncorrelated
from ._arguments.frames import Frame
from ._arguments.keywords import explaining_keywords
from ._core.ops import Arrays
from ._engines.sensitivity import ExactIndices
from ._model import MLP, exact_activations
from ._predictors import distributions_for, input_names, points_for
from ._propagation import run_model
from ._results import SobolIndices, remember
from ._sampler.call import SampledCall, plan_for
from ._sampler.loop import Plan
from ._sampler.models.pick_freeze import PickFreeze
from ._sampler.statistics.base import Results
from ._sampler.statistics.indices import Indices
from ._sampler.status import Status

INDEPENDENT = (
    "Sobol indices are defined only for independent inputs. A budget takes correlated ones"
)


class _Indices(SampledCall):
    name = "sobol_indices"

    def validate(self, batch: Batch) -> None:
        super().validate(batch)
        check_uncorrelated(batch, [True] * batch.inputs.like.shape[-1], INDEPENDENT)

    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        task = ExactIndices(exact_activations(model))
        results = run_model(task, model, batch.in_float64(), self.kernel, False, progress)
        xp = batch.library.xp
        with batch.library.scope(batch.inputs.like):
            first, total, error, status = map(batch.inputs.adopt, results)
            faint = xp.any(error > self.plan.stopping.tolerance, axis=(-2, -1))
            status = xp.where(faint, float(Status.FAINT), status)
            errors = {"first_order_error": error, "total_order_error": 1.0 * error}
            counts = {name: xp.zeros_like(status) for name in ("draws", "nonfinite")}
        return {"first_order": first, "total_order": total, "status": status} | errors | counts

    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        names = self.distributions or ("normal",) * batch.inputs.like.shape[-1]
        return self.as_function(PickFreeze, names, batch, frame, progress)


@explaining_keywords
def sobol_indices(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    distribution: str | Sequence[str] | Mapping[Any, str] = "normal",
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

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1, 0, 0], [0, 0, 1, -1]], [0] * 4), ([1, 1, 0.3, -0.3], 0)])
    >>> rg.sobol_indices(model, [0, 0], std=1).first_order[:, 0].round(4)  # |x| + 0.3 y
    array([0.8015, 0.1985])
    """
    batch, frame = points_for(model, mean, cov, std, corr)
    plan = plan_for(Indices(), tolerance, None, min_draws, max_draws, seed)
    names = distributions_for(model, distribution, mean, batch, frame)
    call = _Indices(model, plan, names, kernel, check)
    return remember(SobolIndices(**call.results(batch, frame, progress)), input_names(model))
