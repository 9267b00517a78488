"""Sobol indices: the part of an output's variance that each input causes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ._arguments.batch import Batch
from ._arguments.distributions import check_uncorrelated
from ._arguments.frames import Frame
from ._arguments.keywords import explaining_keywords
from ._core.ops import Arrays
from ._engines.sensitivity import ExactIndices, SampledIndices
from ._engines.tasks import Shape
from ._model import MLP, exact_activations
from ._predictors import distributions_for, input_names, points_for
from ._propagation import run_model
from ._results import SobolIndices, remember
from ._sampler.call import SampledCall, stopping_for
from ._sampler.statistics.indices import result_shapes

INDEPENDENT = (
    "Sobol indices are defined only for independent inputs. A budget takes correlated ones"
)


@dataclass(frozen=True)
class _Indices(SampledCall):
    distributions: tuple[str, ...] | None

    name = "sobol_indices"
    has_moments = False

    def shapes(self, m: int, q: int) -> list[Shape]:
        return result_shapes(m, q)

    def compute(self, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        self.validate(batch)
        check_uncorrelated(batch, [True] * (m := batch.inputs.like.shape[-1]), INDEPENDENT)
        if self.distributions or not (model := self.exact_model):
            names = self.distributions or ("normal",) * m
            return self.as_function(SampledIndices, names, batch, frame, progress)
        task = ExactIndices(exact_activations(model), self.stopping.tolerance)
        results = run_model(task, model, batch.in_float64(), self.kernel, False, progress)
        with batch.library.scope(batch.inputs.like):
            return tuple(map(batch.inputs.adopt, results))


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
    stopping = stopping_for(tolerance, None, min_draws, max_draws)
    names = distributions_for(model, distribution, mean, batch, frame)
    call = _Indices(model, stopping, seed, kernel, check, names)
    return remember(SobolIndices(*call.results(batch, frame, progress)), input_names(model))
