"""How the command computes: on which arrays, and exactly or by sampling."""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._budget import budget
from .._calls.functions import RowFunction
from .._calls.predictors import Predictor
from .._core.ops import Array
from .._estimate import estimate
from .._libraries import library_of
from .._libraries.extras import require
from .._libraries.numpy import NUMPY
from .._model.mlp import MLP, exact_activations, why_inexact, widths
from .._probability import probability
from .._propagate import propagate
from .._results.columns import BUDGET_ERRORS, INDICES, OF_EACH_EFFECT, OF_EACH_INPUT
from .._sampler.marginals import NORMAL
from .._sampler.scipy_distributions import Distribution
from .._sampler.sobol import REPLICATES
from .._sampler.status import NotConverged, Status
from .._sobol_indices import sobol_indices

BACKENDS = ("numpy", "jax", "torch", "cupy")
_ENTRIES = 2**21  # The covariances of one block of rows have at most this many entries.
_PAIRS = 2**27  # One block has at most so many pairs of units, so that the progress bar moves.
_SAMPLED_ROWS = 256  # One block has at most this many rows if they are sampled.
_ROWS_WITH_LIMITS = 4096


def _converter(backend: str) -> Callable[[Array], Array]:
    if backend == "numpy":
        return np.asarray
    library = require(backend, backend, f"--backend {backend}")
    if backend == "jax":
        library.config.update("jax_enable_x64", True)
        return library.numpy.asarray
    if backend == "torch":
        return lambda x: library.tensor(x, device="cuda" if library.cuda.is_available() else "cpu")
    try:
        library.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise ValueError(f"--backend cupy needs a CUDA device, and found none ({error})") from error
    return library.asarray


def _in_numpy(x: Array) -> Array:
    return (library_of(x) or NUMPY).to_numpy(x)


def _fraction(option: str, text: str, example: str) -> float:
    try:
        value = float(text.strip().replace("%", "e-2"))
    except ValueError:
        value = math.nan
    if not 0 < value < 1:
        raise ValueError(
            f"{option} is {text!r}; expected a number between 0 and 1 or a percentage, "
            f"as in {example}"
        )
    return value


class Method:
    """Gives the results for a block of rows, as NumPy arrays under the names in `fields`."""

    def __init__(self, model: Predictor, arguments: argparse.Namespace) -> None:
        self.model = model
        self._convert = _converter(arguments.backend)
        self._arguments = arguments
        self._approximate = arguments.approximate
        coverage = arguments.coverage
        if isinstance(model, MLP) and self._approximate:
            exact_activations(model)
            if coverage is not None:
                raise ValueError("--approximate gives no interval; leave it out to use --coverage")
        if arguments.max_draws < REPLICATES:
            raise ValueError(
                f"--max-draws is {arguments.max_draws}; expected at least {REPLICATES}"
            )
        if (arguments.min_draws or 0) > arguments.max_draws:
            raise ValueError(
                f"--min-draws is {arguments.min_draws}, and --max-draws only {arguments.max_draws}"
            )
        self.coverage = None
        if coverage is not None:
            self.coverage = _fraction("--coverage", coverage, "0.95 or 95%")
        self._options = dict(
            tolerance=_fraction("--tolerance", arguments.tolerance, "0.001 or 0.1%"),
            min_draws=arguments.min_draws,
            max_draws=arguments.max_draws,
            seed=arguments.seed,
        )
        if arguments.interval != "symmetric" and coverage is None:
            raise ValueError(f"--interval {arguments.interval} needs --coverage, as in 95%")
        self.limits: dict[str, Array] = {}  # The limits are set once the outputs are known.
        self._has_limits = arguments.lower is not None or arguments.upper is not None
        self._for_limits = {"tolerance": 0.01}
        for keyword, option in (("tolerance", "limit-tolerance"), ("resolution", "resolution")):
            if (text := getattr(arguments, option.replace("-", "_"))) is not None:
                if not self._has_limits:
                    raise ValueError(f"--{option} needs --lower or --upper")
                self._for_limits[keyword] = _fraction(f"--{option}", text, "0.01 or 1%")
        self.reason = ""
        self.causes = dict[Status, str]()
        self.unconverged = 0
        # This holds the keyword `distribution`, if any input is not normal.
        self.distribution: dict[str, Any] = {}
        self._budget = arguments.budget or (arguments.effects and not self._approximate)
        if not isinstance(model, MLP):
            self.reason = f"{arguments.model} is a function"
        elif (why := why_inexact(model)) and not self._approximate:
            self.reason = f"{arguments.model} has {why}"
        elif why and arguments.budget:
            raise ValueError("--approximate gives no budget; leave it out to use --budget")

    def distribute(self, each: tuple[Distribution, ...], normal_effects: bool) -> None:
        """Take the distribution of each input, once the inputs are known."""
        if any(x.marginal != NORMAL for x in each):
            self.distribution = {"distribution": each}
        if self.distribution or not normal_effects:
            if self._approximate:
                raise ValueError("--approximate is for normal inputs; leave it out")
            self.reason = self.reason or "not all inputs are normal"

    @property
    def _sampled(self) -> bool:
        return bool(self.reason or self.coverage)

    @property
    def fields(self) -> list[str]:
        asked = self._arguments
        interval = ["low", "high", "interval_error"] * bool(self.coverage)
        by_effect = bool(asked.effects)
        errors = [*BUDGET_ERRORS, *["effects_error"] * by_effect] * bool(self.reason)
        return [
            *("mean", "cov", *["prediction"] * asked.prediction),
            *["contribution", "nonlinear", *["effects"] * by_effect, *errors] * bool(self._budget),
            *("mean_error", "std_error", *interval) * self._sampled,
            *INDICES * asked.sobol,
            *["outside", "inside", "error"] * self._has_limits,
            *["converged"] * (self._sampled or asked.sobol or self._has_limits),
        ]

    def outputs(self, row: Array) -> int:
        """Return the number of outputs. A function shows it on one of the points."""
        if isinstance(self.model, MLP):
            return widths(self.model)[-1]
        return RowFunction(self.model, x := self._convert(row)).count_outputs(x)

    def rows_at_once(self, m: int, q: int) -> int:
        hidden = widths(self.model)[1:-1] if isinstance(self.model, MLP) else ()
        most = _SAMPLED_ROWS if self._sampled else max(8, _PAIRS // max(hidden, default=1) ** 2)
        most = min(most, _SAMPLED_ROWS) if self._arguments.sobol else most
        most = min(most, _ROWS_WITH_LIMITS) if self._has_limits else most
        entries = q * (q + m * sum(field in OF_EACH_INPUT for field in self.fields))
        return max(1, min(_ENTRIES // entries, most))

    def __call__(self, mean: Array, uncertainty: dict[str, Any]) -> dict[str, Array]:
        model = self.model
        arrays = {
            name: x if name == "effects" else self._convert(np.ascontiguousarray(x))
            for name, x in {"mean": mean, **uncertainty}.items()
        }
        if isinstance(model, MLP) and not self._sampled:
            found = propagate(model, **arrays, check=False, approximate=self._approximate)._asdict()
        else:
            interval = {"coverage": self.coverage, "interval": self._arguments.interval}
            found = self._to_tolerance(estimate, **arrays, **interval)._asdict()
        others = []
        if self._arguments.sobol:
            groups = "effects" if "effects" in arrays else None
            others.append(self._to_tolerance(sobol_indices, **arrays, groups=groups))
        if self._budget:
            others.append(self._to_tolerance(budget, **arrays))
        if self.limits:
            others.append(
                self._to_tolerance(probability, **arrays, **self.limits, **self._for_limits)
            )
        for result in others:
            converged = result.converged & found.get("converged", True)
            found |= {x: getattr(result, x) for x in self.fields if hasattr(result, x)}
            found["converged"] = converged
        for field in found.keys() & OF_EACH_EFFECT:
            found[field] = np.stack([_in_numpy(x) for x in found[field].values()], axis=-2)
        if isinstance(model, MLP) and "prediction" in self.fields:
            found["prediction"] = model(arrays["mean"])
        elif "prediction" in self.fields:
            (f := RowFunction(model, arrays["mean"])).outputs = found["mean"].shape[-1]
            found["prediction"] = f(mean.copy(), None)
        results = {x: _in_numpy(found[x]) for x in self.fields}
        if "converged" in results:
            self.unconverged += int(np.sum(~results["converged"] & ~np.isnan(mean[:, 0])))
        return results

    def _to_tolerance(self, function: Callable[..., Any], **given: Any) -> Any:
        """Make a sampled call. The causes of its warning are kept, to be said once in all."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NotConverged)
            found = function(self.model, **self.distribution | self._options | given, check=False)
        for x in caught:
            if isinstance(x.message, NotConverged):
                self.causes |= x.message.causes
            else:
                warnings.showwarning(x.message, x.category, x.filename, x.lineno)
        return found
