"""The moments of any network or function to a tolerance, with their standard errors."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._arguments.batch import Batch, blockwise, check_kernel
from ._arguments.frames import Frame
from ._arguments.functions import RowFunction, on_host
from ._arguments.scalars import fraction, whole_number
from ._arguments.uncertainty import argument_names, validate
from ._core.ops import Array, Arrays
from ._core.sampling.draws import MOST_DRAWS, RUNS
from ._core.sampling.rounds import result_shapes
from ._core.sampling.stopping import Status, Stopping
from ._engines.estimation import FunctionEstimation, NetworkEstimation
from ._engines.tasks import Propagation
from ._libraries import library_of
from ._model import MLP, exact_activations, nonlinear_functions, why_inexact
from ._predictors import Predictor, lazy_outputs, points_for
from ._propagation import run_model
from ._results import Estimate

_STATUS, _LOST = 5, 6  # among the sampler's results


class NotConverged(RuntimeWarning):
    """Some points have no result within the tolerance."""

    causes: dict[Status, str]  # what is said of the points that have each status


class _Options(NamedTuple):
    stopping: Stopping
    seed: int
    kernel: str
    check: bool


def _stopping(
    model: Predictor, tolerance: Any, coverage: Any, min_draws: Any, max_draws: Any
) -> Stopping:
    tolerance = fraction("tolerance", tolerance, 0.001)
    coverage = None if coverage is None else fraction("coverage", coverage, 0.95)
    least = 0 if min_draws is None else whole_number("min_draws", min_draws, 0)
    if least > (most := whole_number("max_draws", max_draws, RUNS)):
        raise ValueError(f"min_draws is {least}, and max_draws only {most}; raise max_draws too")
    exact = isinstance(model, MLP) and not why_inexact(model)
    return Stopping(tolerance, coverage, min(least, MOST_DRAWS), min(most, MOST_DRAWS), exact)


def _check_untraced(model: Predictor, batch: Batch) -> None:
    # Under jax.jit even a constant is traced, once anything is done with it.
    arrays = [*batch.arrays.values(), batch.inputs.like[..., :0] + 0]
    arrays += [x for layer in model.layers for x in layer] if isinstance(model, MLP) else []
    if any((library := library_of(x)) and library.traced(x) for x in arrays):
        raise TypeError(
            "estimate looks at its results to decide how many draws to take, so it cannot be "
            "traced: call it outside jit, vmap, grad, torch.compile and torch.func"
        )


def _of_network(model: MLP, batch: Batch, options: _Options, progress: bool) -> Arrays:
    (stopping, seed, kernel, check), xp = options, batch.library.xp
    task = NetworkEstimation(stopping, seed, nonlinear_functions(model))
    if not stopping.interval_only:
        return run_model(task, model, batch, kernel, check, progress)
    exact = Propagation(exact_activations(model), budget=False)
    mean, cov = run_model(exact, model, batch, kernel, check, progress and not stopping.coverage)
    with batch.library.scope(mean):
        finite = xp.isfinite(mean) & xp.isfinite(batch.library.diagonal(cov))
        errors = [xp.where(finite, xp.zeros_like(mean), xp.nan) for _ in range(2)]
        if stopping.coverage:
            return mean, cov, *errors, *run_model(task, model, batch, kernel, False, progress)[4:]
        status = xp.astype(xp.all(finite, axis=-1), mean.dtype)
        return mean, cov, *errors, xp.zeros_like(status), status, xp.zeros_like(status)


def _of_function(
    f: Callable[[Any], Any], batch: Batch, frame: Frame | None, options: _Options, progress: bool
) -> Arrays:
    like, host = batch.inputs.like, on_host(batch, frame)
    with batch.library.scope(like):
        if options.check:
            validate(batch, options.kernel)
    with np.errstate(all="ignore"):
        rows, names = RowFunction(f, like, frame), argument_names(batch)
        rows.try_on(host)
        task = FunctionEstimation(options.stopping, options.seed, rows, names[2] is not None)
        host.reserve(task.shapes((), like))
        results = host.run(
            task, [*names, "numbers" if frame else None], "portable", progress=progress
        )
    return tuple(batch.library.beside(x, like) for x in results)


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
        f"probability of {least if least == most else f'{least} to {most}'}. Their results are NaN",
        Status.ROUNDED: "have a spread that is near the rounding of the function or of its "
        "inputs, as happens in float32. They have converged=False: compute in float64, or take "
        "off a large offset",
        Status.OVERFLOWED: "have a variance that overflows. They have converged=False",
    }
    return {cause: text for cause, text in causes.items() if (status == cause).any()}


def _sampled(
    model: Predictor, batch: Batch, frame: Frame | None, options: _Options, progress: bool
) -> Arrays:
    """The sampler's results, after one warning for all points that fall short."""
    if isinstance(model, MLP):
        results = _of_network(model, batch, options, progress)
    else:
        results = _of_function(model, batch, frame, options, progress)
    status = batch.library.to_numpy(results[_STATUS])
    if (status > Status.CONVERGED).any():
        causes = _causes(options.stopping, status, batch.library.to_numpy(results[_LOST]))
        lines = (f"{np.sum(status == x)} of {batch.size} points {causes[x]}" for x in causes)
        warning = NotConverged(". ".join(lines))
        warning.causes = causes
        warnings.warn(warning, stacklevel=3)
    return results


def _block(model: Predictor, options: _Options, **arrays: Array) -> Arrays:
    """One block of a lazy call."""
    batch, _ = points_for(model, *map(arrays.get, ("mean", "cov", "std", "corr")))
    return _sampled(model, batch, None, options, progress=False)


def estimate(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    tolerance: float = 1e-3,
    coverage: float | None = None,
    min_draws: int | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: str = "auto",
    check: bool = True,
    progress: bool = False,
) -> Estimate:
    """The mean and covariance of any network's or function's output, with standard errors.

    A network with an exact answer gets it, with errors of 0. Anything else is sampled, beside a
    simpler model of it whose moments are exact. The errors cannot show an event that is much rarer
    than one in the draws. The other arguments are those of `propagate`.

    Args:
        model: An `MLP`, or any function from rows (N, m) to (N,) or (N, q). It is given many rows
            at once, in the library, dtype and device of `mean`, or as a frame if `mean` is one.
        tolerance: A point stops drawing once the standard errors of the mean and of the std are
            within this times the std, for every output.
        coverage: A probability, such as 0.95, for which to find the probabilistically symmetric
            coverage interval. Its standard error must be within ten tolerances.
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
    check_kernel(kernel)
    batch, frame = points_for(model, mean, cov, std, corr)
    stopping, library = _stopping(model, tolerance, coverage, min_draws, max_draws), batch.library
    options = _Options(stopping, whole_number("seed", seed, 0), kernel, check)
    if library.lazy:
        if progress:
            warnings.warn("progress has no effect on lazy arrays; use Dask's own bar", stacklevel=2)
        shapes = result_shapes(lazy_outputs(model, batch, frame), stopping.coverage)
        results = batch.defer(blockwise(_block, model, options), shapes)
    else:
        _check_untraced(model, batch)
        results = _sampled(model, batch, frame, options, progress)
    with library.scope(batch.inputs.like):
        counts = library.as_integers(results[4]), results[_STATUS] == float(Status.CONVERGED)
    return Estimate(*(*results[:4], *counts, *results[_LOST + 1 :]))
