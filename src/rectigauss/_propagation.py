"""The moments of a network's output, and the budget of its variance."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._arguments.batch import Batch, blockwise, check_kernel
from ._arguments.keywords import explaining_keywords
from ._arguments.uncertainty import argument_names, verdicts
from ._core.exact.layer import Affine
from ._core.ops import Array, Arrays
from ._engines.tasks import Propagation, Task
from ._libraries.caller import warn
from ._libraries.numpy import cpu_engine
from ._model import MLP, batch_for, exact_activations, working_layers
from ._results import Budget, Moments, remember
from ._underflow import warn_of_underflow

_NO_EXACT_ANSWER = (
    "the model has {} nonlinear layers, so there is no exact answer: what enters the second is "
    "no longer Gaussian. "
)


def run_model(
    task: Task, model: MLP, batch: Batch, kernel: str, check: bool, progress: bool
) -> Arrays:
    """Checks the uncertainty, and runs a task that takes a model and the arrays of a `Gaussian`."""
    library, like = batch.library, batch.inputs.like
    with library.scope(like):
        batch.reserve(task.shapes(model.layers, like))
        pending = verdicts(batch, kernel) if check else []
        layers, remainders = working_layers(model, batch.inputs, _precise_layers(task, model))
        arguments = argument_names(batch), kernel, layers, remainders, progress
        if not (isinstance(task, Propagation) and _must_mend(batch, layers, kernel, check)):
            valid = batch.settle(pending)
            return batch.voided(batch.run(task, *arguments), valid)
        if library.on_host(like):  # a device is waited for only once, below
            batch.settle(pending)
        *results, sound = batch.run(dataclasses.replace(task, judged=True), *arguments)
        if library.traced(sound):
            return batch.voided(tuple(results), batch.settle(pending))
        if library.all_true([sound, *(verdict.valid for verdict in pending)]):
            return tuple(results)
        batch.settle(pending)
        return _mended(task, model, batch, kernel, results, sound)


def _precise_layers(task: Task, model: MLP) -> int:
    """Count the leading layers of which a task in float32 needs the digits that it drops."""
    if not isinstance(task, Propagation):
        return len(model.layers)
    return 2 if len(task.activations) == 1 else 1


def _may_look(batch: Batch, result: Array) -> bool:
    """Return whether a result is in float32, and can be read without a wait for a device."""
    library = batch.library
    return library.is_float32(result) and library.on_host(result) and not library.traced(result)


def _must_mend(batch: Batch, layers: Sequence[Affine], kernel: str, check: bool) -> bool:
    """Whether a call in float32 may look at its results, and its engine may not mend them."""
    library, like = batch.library, batch.inputs.like
    if not library.is_float32(like) or library.traced(like) or batch.size == 0:
        return False
    fused = kernel != "portable" and not isinstance(cpu_engine(), str)
    if fused and library.takes_cpu_kernel([*batch.arrays.values(), *sum(layers, ())]):
        return False
    return check or library.on_host(like)


def _mended(
    task: Task, model: MLP, batch: Batch, kernel: str, results: Sequence[Array], sound: Array
) -> Arrays:
    """With each point that is not sound computed again in float64, on the host if need be."""
    library, doubtful = batch.library, ~batch.library.to_numpy(sound).reshape(-1)
    wide = batch.in_float64().chosen(np.flatnonzero(doubtful))
    numbers = np.maximum(np.cumsum(doubtful) - 1, 0) % wide.size
    places = wide.library.indices(numbers, wide.inputs.like)
    mended = []
    for x, few in zip(results, run_model(task, model, wide, kernel, False, False), strict=True):
        xp = wide.library.xp
        better = batch.inputs.adopt(xp.reshape(xp.take(few, places, axis=0), x.shape))
        better = better if wide.library is library else library.repair(x, better)
        keep = library.xp.reshape(sound, (*sound.shape, *[1] * (x.ndim - sound.ndim)))
        mended.append(library.xp.where(keep, x, better))
    return tuple(mended)


@explaining_keywords
def propagate(
    model: MLP,
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    kernel: str = "auto",
    check: bool = True,
    approximate: bool = False,
    progress: bool = False,
) -> Moments:
    """The exact mean and covariance of a network's output, for Gaussian inputs.

    The leading axes of the arrays broadcast, so one uncertainty can serve all points.

    Args:
        model: A network with m inputs and q outputs.
        mean: The test points, (..., m).
        cov: The covariance of the inputs, (..., m, m). Give this or `std`.
        std: The standard deviations of the inputs: one number, or (..., m).
        corr: With `std`, the correlations of the inputs, (..., m, m).
        kernel: "auto", "portable" for the array-API core, or "fused", which raises where there
            is no fused kernel.
        check: Whether to test that the uncertainty is valid. A fault raises ValueError, or under
            tracing gives NaN for its point.
        approximate: Whether to accept two or more nonlinear layers, by treating the input of each
            as Gaussian. The result is then not exact, and its error is unknown: prefer `estimate`.
        progress: Whether to show a progress bar.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> out = rg.propagate(model, [[0], [5]], std=1)
    >>> out.mean[:, 0], out.std[:, 0]
    (array([0.79788456, 5.00000011]), array([0.60281027, 0.99999947]))
    """
    check_kernel(kernel)
    batch = batch_for(model, mean, cov, std, corr)
    task = Propagation(exact_activations(model), budget=False)
    if not approximate and (depth := len(task.activations)) > 1:
        raise ValueError(
            _NO_EXACT_ANSWER.format(depth) + "Use rectigauss.estimate, which states its error. "
            "Or pass approximate=True to match moments layer by layer, which can be far off, or "
            "sample plainly with rectigauss.monte_carlo"
        )
    if not batch.library.lazy:
        moments = Moments(*run_model(task, model, batch, kernel, check, progress))
        if _may_look(batch, moments.cov):
            warn_of_underflow(model, batch, batch.library.to_numpy(moments.cov).diagonal(0, -2, -1))
        return remember(moments, model.input_names)
    if progress:
        warn("progress has no effect on lazy arrays; use Dask's own bar")
    call = blockwise(propagate, model, kernel=kernel, check=check, approximate=approximate)
    return remember(
        Moments(*batch.defer(call, task.shapes(model.layers, batch.inputs.like))), model.input_names
    )


@explaining_keywords
def budget(
    model: MLP,
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    kernel: str = "auto",
    check: bool = True,
) -> Budget:
    """Each input's part of the output's variance, exactly, for one nonlinear layer.

    The arguments are those of `propagate`, and `Budget` describes the result.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1], [2]], [0]), ([1], 0)])  # relu(x + 2 y)
    >>> parts = rg.budget(model, [0, 0], std=1)
    >>> parts.sensitivity[:, 0], parts.contribution[:, 0], parts.nonlinear
    (array([0.5, 1. ]), array([0.25, 1.  ]), array([0.45422528]))
    """
    check_kernel(kernel)
    batch = batch_for(model, mean, cov, std, corr)
    task = Propagation(exact_activations(model), budget=True)
    if (depth := len(task.activations)) > 1:
        raise ValueError(
            _NO_EXACT_ANSWER.format(depth) + "A budget needs a single hidden layer. Use "
            "rectigauss.sobol_indices, which gives each input's part of the variance for any model"
        )
    if not batch.library.lazy:
        parts = Budget(*run_model(task, model, batch, kernel, check, progress=False))
        if _may_look(batch, parts.nonlinear):
            linear, rest = map(batch.library.to_numpy, (parts.contribution, parts.nonlinear))
            warn_of_underflow(model, batch, linear.sum(axis=-2) + rest)
        return remember(parts, model.input_names)
    call = blockwise(budget, model, kernel=kernel, check=check)
    return remember(
        Budget(*batch.defer(call, task.shapes(model.layers, batch.inputs.like))), model.input_names
    )
