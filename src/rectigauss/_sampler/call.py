"""What `estimate`, `joint` and `sobol_indices` share: each is exact or sampled to a tolerance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._arguments.batch import Batch, blockwise, check_kernel
from .._arguments.frames import Frame
from .._arguments.functions import on_host
from .._arguments.scalars import fraction, whole_number
from .._arguments.uncertainty import argument_names, validate
from .._core.ops import Array, Arrays
from .._engines.tasks import Shape
from .._libraries import library_of
from .._libraries.caller import warn
from .._model import MLP, why_inexact
from .._predictors import Predictor, lazy_outputs, points_for, refusing_gradients, rows_for
from .._underflow import ADVICE, underflows
from .draws import MOST_DRAWS, RUNS
from .loop import DRAWS, LOST, STATUS
from .stopping import Status, Stopping
from .tasks import FunctionEstimation


class NotConverged(RuntimeWarning):
    """Some points have no result within the tolerance."""

    causes: dict[Status, str]  # what is said of the points that have each status


def stopping_for(tolerance: Any, coverage: Any, min_draws: Any, max_draws: Any) -> Stopping:
    tolerance = fraction("tolerance", tolerance, 0.001)
    coverage = None if coverage is None else fraction("coverage", coverage, 0.95)
    least = 0 if min_draws is None else whole_number("min_draws", min_draws, 0)
    if least > (most := whole_number("max_draws", max_draws, RUNS)):
        raise ValueError(f"min_draws is {least}, and max_draws only {most}; raise max_draws too")
    return Stopping(tolerance, coverage, min(least, MOST_DRAWS), min(most, MOST_DRAWS))


def _causes(stopping: Stopping, status: Array, lost: Array) -> dict[Status, str]:
    reached, tolerance = f"reached max_draws={stopping.max_draws}", stopping.tolerance
    lost = lost[status == Status.UNDEFINED]
    least, most = (f"{x:.2g}" for x in (lost.min(initial=1), lost.max(initial=0)))
    causes = {
        Status.SLOW: f"{reached} before their errors were within tolerance={tolerance:g}. They "
        "have converged=False, and state their errors like the others",
        Status.SEARCHING: f"{reached} with an output that was the same in every draw. It counts "
        f"as constant only after 16 / tolerance = {stopping.search:.0f} draws, so they have "
        "converged=False, and may have missed a rare event",
        Status.UNDEFINED: "have draws at which the function gives NaN or infinity, with a "
        f"probability of {least if least == most else f'{least} to {most}'}. Their results are NaN "
        "for each such output",
        Status.ROUNDED: "have a spread that is near the rounding of the function or of its "
        "inputs, as happens in float32. They have converged=False: compute in float64, or take "
        "off a large offset",
        Status.OVERFLOWED: "have a variance that overflows. They have converged=False",
        Status.UNDERFLOWED: "have a variance that underflows in float32, so it is 0 or has few "
        f"digits. They have converged=False: {ADVICE}",
        Status.FAINT: "have an output that is constant to within rounding, so its indices are not "
        "known. They have converged=False, and state their errors",
    }
    return {cause: text for cause, text in causes.items() if (status == cause).any()}


@dataclass(frozen=True)
class SampledCall(ABC):
    """The options of one call. It holds none of the points, so it can go to a Dask worker."""

    model: Predictor
    stopping: Stopping
    seed: int
    kernel: str
    check: bool

    name: ClassVar[str]
    items: ClassVar[str] = "points"  # what has a status
    has_moments: ClassVar[bool] = True  # whether the first two results are a mean and a covariance

    def __post_init__(self) -> None:
        check_kernel(self.kernel)
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))

    @property
    def exact_model(self) -> MLP | None:
        """The model, if it has an exact answer for normal inputs."""
        return self.model if isinstance(self.model, MLP) and not why_inexact(self.model) else None

    @abstractmethod
    def shapes(self, m: int, q: int) -> list[Shape]:
        """Those of the results for one item."""

    @abstractmethod
    def compute(self, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        """The results for points that are neither lazy nor traced."""

    def of_items(self, batch: Batch) -> Batch:
        return batch

    def results(self, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        """Those of `compute`, with whole draws, `converged` for the status, and no loss."""
        library, like = batch.library, batch.inputs.like
        if library.lazy:
            if progress:
                warn("progress has no effect on lazy arrays; use Dask's own bar")
            shapes = self.shapes(like.shape[-1], lazy_outputs(self.model, batch, frame))
            results = self.of_items(batch).defer(blockwise(self._block), shapes)
        else:
            self._check_untraced(batch)
            results = self._with_warning(batch, frame, progress)
        with library.scope(like):
            counts = library.as_integers(results[DRAWS]), results[STATUS] == float(Status.CONVERGED)
        return self.guarding_gradients(batch, (*results[:DRAWS], *counts, *results[LOST + 1 :]))

    def guarding_gradients(self, batch: Batch, results: Arrays) -> Arrays:
        """See that no gradient which the arguments ask for is dropped without a word."""
        return refusing_gradients(self.name, self.model, batch, results)

    def validate(self, batch: Batch) -> None:
        with batch.library.scope(batch.inputs.like):
            if self.check:
                validate(batch, self.kernel)

    def warn_if_fused(self) -> None:
        """Tell a caller who has asked for a fused kernel that the portable sampler will draw."""
        if self.kernel == "fused":
            warn(
                f"kernel='fused' was asked for, but this call of {self.name} has no fused kernel, "
                "and the portable sampler draws for it. The fused one serves estimate of an MLP "
                "with normal inputs. Leave out kernel=",
                RuntimeWarning,
            )

    def as_function(
        self,
        kind: type[FunctionEstimation],
        distributions: tuple[str, ...] | None,
        batch: Batch,
        frame: Frame | None,
        progress: bool,
    ) -> Arrays:
        """Samples the model on the host, a point at a time."""
        self.warn_if_fused()
        like, host, names = batch.inputs.like, on_host(batch, frame), argument_names(batch)
        with np.errstate(all="ignore"):
            rows = rows_for(self.model, like, host, frame, distributions)
            task = kind(self.stopping, self.seed, rows, names[2] is not None, distributions)
            host.reserve(task.shapes((), like))
            arguments = [*names, "numbers" if "numbers" in host.arrays else None]
            results = host.run(task, arguments, "portable", progress=progress)
        return tuple(batch.library.beside(x, like) for x in results)

    def _check_untraced(self, batch: Batch) -> None:
        # Under jax.jit even a constant is traced, once anything is done with it.
        arrays, model = [*batch.arrays.values(), batch.inputs.like[..., :0] + 0], self.model
        arrays += [x for layer in model.layers for x in layer] if isinstance(model, MLP) else []
        if any((library := library_of(x)) and library.traced(x) for x in arrays):
            raise TypeError(
                f"{self.name} looks at its results to decide how to go on, so it cannot be "
                "traced: call it outside jit, vmap, grad, torch.compile and torch.func"
            )

    def _block(self, **arrays: Array) -> Arrays:
        return self._with_warning(points_for(self.model, **arrays)[0], None, progress=False)

    def _status_on_host(self, batch: Batch, results: Arrays) -> Array:
        """Fetch each item's status, and mark those of a network whose variances underflow."""
        library, cov = batch.library, results[1]
        if not (self.has_moments and isinstance(self.model, MLP) and library.is_float32(cov)):
            return library.to_numpy(results[STATUS])
        with library.scope(cov):  # One transfer serves both, so a device is waited for once.
            parts = [results[STATUS][..., None], library.diagonal(cov)]
            both = library.to_numpy(library.xp.concat(parts, axis=-1))
        flags = underflows(self.model, batch, both[..., 1:])
        return both[..., 0] if flags is None else np.where(flags, Status.UNDERFLOWED, both[..., 0])

    def _with_warning(self, batch: Batch, frame: Frame | None, progress: bool) -> Arrays:
        """There is one for all items that fall short."""
        results = self.compute(batch, frame, progress)
        status = self._status_on_host(batch, results)
        if (status == Status.UNDERFLOWED).any():
            marked = batch.library.beside(status, results[STATUS])
            results = *results[:STATUS], marked, *results[STATUS + 1 :]
        if (status > Status.CONVERGED).any():
            causes = _causes(self.stopping, status, batch.library.to_numpy(results[LOST]))
            lines = (
                f"{np.sum(status == x)} of {status.size} {self.items} {causes[x]}" for x in causes
            )
            warning = NotConverged(". ".join(lines))
            warning.causes = causes
            warn(warning)
        return results


def exact_results(batch: Batch, mean: Array, cov: Array, sampled: Arrays | None) -> Arrays:
    """Those of the sampler for exact moments, with its draws and interval if there are any."""
    xp = batch.library.xp
    with batch.library.scope(mean):
        finite = xp.isfinite(mean) & xp.isfinite(batch.library.diagonal(cov))
        errors = [xp.where(finite, xp.zeros_like(mean), xp.nan) for _ in range(2)]
        if sampled:
            return mean, cov, *errors, *sampled[DRAWS:]
        status = xp.astype(xp.all(finite, axis=-1), mean.dtype)
        return mean, cov, *errors, xp.zeros_like(status), status, xp.zeros_like(status)
