"""What the calls that may sample share: the choice of a route, Dask, and the warning.

A call takes the exact route where there is one. Whatever that leaves is sampled.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._arguments.batch.batch import Batch
from .._arguments.batch.effects import Reduced, is_normal, output_terms
from .._arguments.check.values import validate
from .._arguments.frames import Frame
from .._arguments.read.options import check_kernel, fraction, whole_number
from .._core.ops import Array, Results
from .._engines.in_float64 import InFloat64
from .._engines.tasks import Shapes, Task
from .._libraries.caller import warn
from .._libraries.numpy import cpu_engine
from .._model.mlp import MLP, why_inexact, working_layers
from .._sampler.inputs import Partition
from .._sampler.loop import Plan
from .._sampler.models.base import HostFunction
from .._sampler.models.function import FunctionModel
from .._sampler.sobol import MAX_DRAWS, REPLICATES
from .._sampler.statistics.base import Statistic
from .._sampler.statistics.interval import Interval
from .._sampler.statistics.shortest import ShortestInterval
from .._sampler.status import NotConverged, Status, explained
from .._sampler.stopping import Stopping
from .._sampler.tasks import FunctionSampling
from .host_problem import HostProblem, host_problem
from .predictors import (
    Predictor,
    deferred,
    differentiable_arrays,
    places_of_outputs,
    with_predictions,
)
from .traced_functions import FIXED_DRAWS
from .underflow import underflows

_INTERVALS = {"symmetric": Interval, "shortest": ShortestInterval}


def plan_for(
    statistic: Statistic,
    tolerance: Any,
    coverage: Any,
    min_draws: Any,
    max_draws: Any,
    seed: Any,
    interval: Any = "symmetric",
) -> Plan:
    """Check the caller's options. A `coverage` adds an interval to the call's own statistic."""
    tolerance = fraction("tolerance", tolerance, 0.001)
    if not isinstance(interval, str) or interval not in _INTERVALS:
        raise ValueError(f"interval is {interval!r}; expected 'symmetric' or 'shortest'")
    if coverage is None and interval != "symmetric":
        raise ValueError(f"interval is {interval!r}, which needs a coverage, such as 0.95")
    intervals = (
        () if coverage is None else (_INTERVALS[interval](fraction("coverage", coverage, 0.95)),)
    )
    least = 0 if min_draws is None else whole_number("min_draws", min_draws, 0)
    if least > (most := whole_number("max_draws", max_draws, REPLICATES)):
        raise ValueError(f"min_draws is {least}, and max_draws only {most}; raise max_draws too")
    stopping = Stopping(tolerance, min(least, MAX_DRAWS), min(most, MAX_DRAWS))
    return Plan((statistic, *intervals), stopping, whole_number("seed", seed, 0))


@dataclass(frozen=True)
class SampledCall(ABC):
    """The options of one call. It holds none of the points, so it can go to a Dask worker.

    Attributes:
        name: The public name of the call.
        items: What has a status, as the warning calls it.
    """

    model: Predictor
    plan: Plan
    kernel: str
    check: bool

    name: ClassVar[str]
    items: ClassVar[str] = "points"

    def __post_init__(self) -> None:
        check_kernel(self.kernel)

    def exact_model(self, batch: Batch) -> MLP | None:
        """Return the model, if it has an exact answer for these inputs."""
        if isinstance(self.model, MLP) and is_normal(batch) and not why_inexact(self.model):
            return self.model
        return None

    @property
    def host_kernel(self) -> str:
        """The kernel for the loop, which uses the CPU kernels only if they exist."""
        return "portable" if self.kernel == "portable" or isinstance(cpu_engine(), str) else "fused"

    @abstractmethod
    def exact(self, model: MLP, batch: Batch, progress: bool) -> Results:
        """Return the call's own statistic exactly, or nothing if that would take too long."""

    @abstractmethod
    def sampled(self, plan: Plan, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        """Return the results of the plan's statistics, by sampling."""

    @abstractmethod
    def plus_output_errors(self, batch: Batch, found: Results) -> Results:
        """Add the effects on the output to the call's own statistic, which lacked them."""

    def shapes(self, m: int, q: int) -> Shapes:
        return self.plan.shapes(m, q)

    def of_items(self, batch: Batch) -> Batch:
        """Return the batch in which each point is one of the `items`."""
        return batch

    def validated(self, batch: Batch) -> Batch:
        return self.validated_on(self.kernel, batch)

    def validated_on(self, kernel: str, batch: Batch) -> Batch:
        """Raise if the uncertainty is not valid. Under tracing, make the mean NaN there instead."""
        with batch.library.scope(batch.prototype):
            if not self.check or (valid := validate(batch, kernel)) is None:
                return batch
            return batch.only_where(valid)

    def with_predictions(self, batch: Batch, frame: Frame | None) -> Batch:
        return with_predictions(self.model, batch, frame)

    def sources(self, batch: Batch) -> list[Array]:
        """List the arrays by which the caller may want a gradient."""
        return differentiable_arrays(self.model, batch)

    def is_traced(self, batch: Batch) -> bool:
        return batch.library.is_tracing(self.sources(batch))

    def may_differentiate(self, batch: Batch) -> bool:
        return self.is_traced(batch) or any(map(batch.library.wants_gradient, self.sources(batch)))

    def most_precise(self, batch: Batch) -> Batch:
        """Return the batch in float64, unless a move to the host would lose a gradient."""
        library = batch.library
        has_float64 = library.has_float64(library.device(batch.prototype))
        stays = not has_float64 and self.may_differentiate(batch)
        return batch if stays else batch.in_float64()

    def run_exactly(
        self, task: Task, model: MLP, points: Reduced, progress: bool = False
    ) -> Results:
        """Run a task that wants float64, on points that have been through `most_precise`."""
        batch, names = points
        batch.reserve(task.shapes(model.layers, batch.prototype))
        layers, low_parts = working_layers(model, batch.common, precise=2)
        task = InFloat64(task) if low_parts else task
        return batch.run(task, names, self.kernel, layers, low_parts, progress)

    def guarding_gradients(self, batch: Batch, results: Results) -> Results:
        """Make sure that sampled results do not silently drop a gradient of the arguments."""
        return batch.library.refusing_gradients(self.name, results, self.sources(batch))

    def results(self, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        """Return the fields of the public result."""
        if batch.library.lazy:
            if progress:
                warn("progress has no effect on lazy arrays; use Dask's own bar")
            q = places_of_outputs(self.model, batch, frame).count
            shapes = self.shapes(batch.prototype.shape[-1], q)
            found = deferred(self.model, self.of_items(batch), self._of_block, shapes)
        else:
            found = self._computed(batch, frame, progress)
        del found["nonfinite"]
        with batch.library.scope(batch.prototype):
            found["draws"] = batch.library.as_integers(found["draws"])
            found["converged"] = found.pop("status") == float(Status.CONVERGED.value)
        return found

    def _of_block(self, batch: Batch, row_index: Array) -> Results:
        return self._computed(batch, None, progress=False)

    def _computed(self, batch: Batch, frame: Frame | None, progress: bool) -> Results:
        """Choose the route, for points that are not lazy."""
        if not self.exact_model(batch):
            self.check_untraced(batch)
        batch = self.validated(self.with_predictions(batch, frame))
        plan = self.plan
        has_output_errors = len(output_terms(batch)) > 0
        found: Results = {}
        if model := self.exact_model(batch):
            found = self.exact(model, batch, progress and "low" not in plan.shapes(0, 0))
        if found:
            found = self.plus_output_errors(batch, found) if has_output_errors else found
            left = [x for x in plan.statistics if next(iter(x.shapes(0, 0))) not in found]
            plan = Plan(tuple(left), plan.stopping, plan.seed)
        if plan.statistics:
            self.check_untraced(batch)
            sampled = self.guarding_gradients(batch, self.sampled(plan, batch, frame, progress))
            found = found | sampled
            if has_output_errors and not plan.draws_output_errors:
                found = self.plus_output_errors(batch, found)
        return self.finished(batch, found)

    def warn_if_fused(self) -> None:
        """Tell a caller who has asked for a fused kernel that the portable sampler will draw."""
        if self.kernel == "fused":
            warn(
                f"kernel='fused' was asked for, but this call of {self.name} has no fused kernel, "
                "and the portable sampler draws for it. The fused one serves estimate of an MLP "
                "with normal inputs. Leave out kernel=",
                RuntimeWarning,
            )

    @np.errstate(all="ignore")
    def problem(
        self, plan: Plan, batch: Batch, frame: Frame | None, pooled: bool = True
    ) -> HostProblem:
        """Bring the call to the host for the loop. See `uncertain_inputs` for `pooled`."""
        self.warn_if_fused()
        return host_problem(
            self.model,
            batch,
            frame,
            self.host_kernel,
            pooled=pooled,
            with_output_errors=plan.draws_output_errors,
        )

    @np.errstate(all="ignore")
    def as_function(
        self,
        plan: Plan,
        batch: Batch,
        problem: HostProblem,
        progress: bool,
        model_for: Callable[[HostFunction, Partition], FunctionModel] | None = None,
    ) -> Results:
        """Sample the model in NumPy as a function of rows. `model_for` is `FunctionSampling`'s."""
        prototype = batch.prototype
        task = FunctionSampling(plan, problem.f, problem.sources, problem.is_correlated, model_for)
        host, names = problem.points
        host.reserve(task.shapes((), prototype))
        results = host.run(task, names, self.host_kernel, progress=progress)
        return {name: batch.library.beside(x, prototype) for name, x in results.items()}

    def check_untraced(self, batch: Batch) -> None:
        if self.is_traced(batch):
            raise TypeError(
                f"{self.name} must sample here, and looks at its results to decide how to go on. "
                "So it cannot be traced: call it outside jit, vmap, grad, torch.compile and "
                f"torch.func. {FIXED_DRAWS}"
            )

    def finished(self, batch: Batch, found: Results) -> Results:
        """Mark the items whose variances underflow, and warn once for all that fall short."""
        library = batch.library
        if [x for x in found.values() if library.traced(x)]:
            return found
        if "cov" in found and isinstance(self.model, MLP) and library.is_float32(found["cov"]):
            with library.scope(found["cov"]):  # One transfer serves both, so we wait only once.
                parts = [found["status"][..., None], library.diagonal(found["cov"])]
                both = library.to_numpy(library.xp.concat(parts, axis=-1))
            status = both[..., 0]
            if (flags := underflows(self.model, batch, both[..., 1:])) is not None:
                status = np.where(flags, Status.UNDERFLOWED, status)
                found["status"] = library.beside(status, found["status"])
        else:
            status = library.to_numpy(found["status"])
        if np.count_nonzero(status > float(Status.CONVERGED.value)) and (
            causes := self.causes(batch, found, status)
        ):
            lines = (
                f"{np.sum(status == x)} of {status.size} {self.items} {causes[x]}" for x in causes
            )
            warning = NotConverged(". ".join(lines))
            warning.causes = causes
            warn(warning)
        return found

    def causes(self, batch: Batch, found: Results, status: Array) -> dict[Status, str]:
        """Return what the warning says of the items that have each status."""
        stopping = self.plan.stopping
        nonfinite = batch.library.to_numpy(found["nonfinite"])
        return explained(status, nonfinite, stopping.tolerance, stopping.max_draws)


def with_covariance(batch: Batch, found: Results, cov: Array) -> Results:
    """Return moments whose covariance has had an exact term added, which shrinks `std_error`."""
    library = batch.library
    xp = library.xp
    with library.scope(cov):
        before = xp.sqrt(library.detach(library.diagonal(found["cov"])))
        after = xp.sqrt(library.detach(library.diagonal(cov)))
        variance_error = found["std_error"] * (2.0 * before + found["std_error"])
        std_error = variance_error / library.nonzero(after + xp.sqrt(after**2 + variance_error))
        is_invalid = xp.any(xp.isfinite(before) & ~xp.isfinite(after), axis=-1)
        status = xp.where(is_invalid, float(Status.NOT_FINITE.value), found["status"])
    return found | {"cov": cov, "std_error": std_error, "status": status}


def exact_moments(batch: Batch, mean: Array, cov: Array) -> Results:
    """Return exact moments as the sampler's results, with errors of 0 and no draws."""
    xp = batch.library.xp
    with batch.library.scope(mean):
        finite = xp.isfinite(mean) & xp.isfinite(batch.library.diagonal(cov))
        status = xp.astype(xp.all(finite, axis=-1), mean.dtype)
        errors = {
            x: xp.where(finite, xp.zeros_like(mean), xp.nan) for x in ("mean_error", "std_error")
        }
        counts = {x: xp.zeros_like(status) for x in ("draws", "nonfinite")}
    return {"mean": mean, "cov": cov, "status": status} | errors | counts
