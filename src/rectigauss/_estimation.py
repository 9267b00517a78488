"""The moments of any network to a tolerance, with their standard errors."""

import warnings
from typing import Any

from ._arguments.batch import Batch, blockwise, check_kernel
from ._arguments.scalars import fraction, whole_number
from ._core.ops import Array, Arrays
from ._core.sampling.draws import MOST_DRAWS, RUNS
from ._core.sampling.stopping import Status, Stopping
from ._engines.estimation import Estimation, NetworkEstimation
from ._engines.tasks import Propagation
from ._libraries import library_of
from ._model import MLP, batch_for, exact_activations, nonlinear_functions, why_inexact
from ._propagation import run_model
from ._results import Estimate


class NotConverged(RuntimeWarning):
    """Some points reached `max_draws`."""


def estimation(model: MLP, tolerance: Any, coverage: Any, max_draws: Any, seed: Any) -> Estimation:
    """The task for these options of `estimate`, once they are known to be valid."""
    stopping = Stopping(
        fraction("tolerance", tolerance, 0.001),
        None if coverage is None else fraction("coverage", coverage, 0.95),
        min(whole_number("max_draws", max_draws, RUNS), MOST_DRAWS),
        interval_only=not why_inexact(model),
    )
    return NetworkEstimation(stopping, whole_number("seed", seed, 0), nonlinear_functions(model))


def _check_untraced(model: MLP, batch: Batch) -> None:
    # Under jax.jit even a constant is traced, once anything is done with it.
    arrays = [*batch.arrays.values(), batch.inputs.like[..., :0] + 0]
    arrays += [x for layer in model.layers for x in layer]
    if any((library := library_of(x)) and library.traced(x) for x in arrays):
        raise TypeError(
            "estimate looks at its results to decide how many draws to take, so it cannot be "
            "traced: call it outside jit, vmap, grad, torch.compile and torch.func"
        )


def _fields(
    task: Estimation, model: MLP, batch: Batch, kernel: str, check: bool, progress: bool
) -> Arrays:
    """Those of an `Estimate`, all floating."""
    if not task.stopping.interval_only:
        return run_model(task, model, batch, kernel, check, progress)
    exact, xp = Propagation(exact_activations(model), budget=False), batch.library.xp
    mean, cov = run_model(
        exact, model, batch, kernel, check, progress and not task.stopping.coverage
    )
    with batch.library.scope(mean):
        finite = xp.isfinite(mean) & xp.isfinite(batch.library.diagonal(cov))
        errors = [xp.where(finite, xp.zeros_like(mean), xp.nan) for _ in range(2)]
        if task.stopping.coverage:
            return mean, cov, *errors, *run_model(task, model, batch, kernel, False, progress)[4:]
        converged = xp.astype(xp.all(finite, axis=-1), mean.dtype)
        return mean, cov, *errors, xp.zeros_like(converged), converged


def _block(task: Estimation, model: MLP, kernel: str, check: bool, **arrays: Array) -> Arrays:
    """One block of a lazy call."""
    batch = batch_for(model, *map(arrays.get, ("mean", "cov", "std", "corr")))
    fields = _fields(task, model, batch, kernel, check, progress=False)
    _warn(task, batch, fields)
    return fields


def _warn(task: Estimation, batch: Batch, fields: Arrays) -> None:
    with batch.library.scope(status := fields[5]):
        count = int(batch.library.xp.count_nonzero(status == float(Status.SLOW)))
    if count:
        warnings.warn(
            f"{count} of {batch.size} points reached max_draws={task.stopping.max_draws} before "
            f"their errors were within tolerance={task.stopping.tolerance:g}. They have "
            "converged=False, and state their errors like the others",
            NotConverged,
            stacklevel=3,
        )


def estimate(
    model: MLP,
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    tolerance: float = 1e-3,
    coverage: float | None = None,
    max_draws: int = 2**20,
    seed: int = 0,
    kernel: str = "auto",
    check: bool = True,
    progress: bool = False,
) -> Estimate:
    """The mean and covariance of any network's output, for Gaussian inputs, with standard errors.

    A model with an exact answer gets it, with errors of 0. Any other is sampled, with an exact
    one-layer model of it as a control variate. The errors cannot show an event that is much rarer
    than one in the draws. The other arguments are those of `propagate`.

    Args:
        tolerance: A point stops drawing once the standard errors of the mean and of the std are
            within this times the std, for every output.
        coverage: A probability, such as 0.95, for which to find the probabilistically symmetric
            coverage interval. Its standard error must be within ten tolerances.
        max_draws: The most draws for one point. If any stops there, the call warns once.
        seed: Picks the draws, which are the same for all points.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], -1), ([1], 0)], ["relu", "tanh"])
    >>> out = rg.estimate(model, [0], std=1, coverage=0.95)  # tanh(|x| - 1)
    >>> print(out.mean.round(2), out.std.round(2), out.low.round(2), out.high.round(2))
    [-0.19] [0.47] [-0.75] [0.85]
    >>> print(out.converged, out.mean_error < 0.001 * out.std)
    True [ True]
    """
    check_kernel(kernel)
    batch = batch_for(model, mean, cov, std, corr)
    task, library = estimation(model, tolerance, coverage, max_draws, seed), batch.library
    if library.lazy:
        if progress:
            warnings.warn("progress has no effect on lazy arrays; use Dask's own bar", stacklevel=2)
        call = blockwise(_block, task, model, kernel, check)
        fields = batch.defer(call, task.shapes(model.layers, batch.inputs.like))
    else:
        _check_untraced(model, batch)
        fields = _fields(task, model, batch, kernel, check, progress)
        _warn(task, batch, fields)
    with library.scope(batch.inputs.like):
        draws, converged = (
            library.as_integers(fields[4]),
            fields[5] == float(Status.CONVERGED),
        )
    return Estimate(*(*fields[:4], draws, converged, *fields[6:]))
