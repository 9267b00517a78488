"""Runs a task on a network with Gaussian inputs, and keeps the digits that float32 would lose."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._arguments.batch.batch import Batch
from .._arguments.batch.effects import (
    argument_names,
    as_gaussian,
    loses_an_effect,
    output_terms,
    uncertainty_of,
)
from .._arguments.check.values import validities
from .._core.ops import Affine, Array, Results
from .._engines.tasks import Propagation, Task
from .._libraries.numpy import cpu_engine
from .._model.mlp import MLP, working_layers


def run_model(
    task: Task, model: MLP, batch: Batch, kernel: str, check: bool, progress: bool
) -> Results:
    """Check the uncertainty, and run a task that takes a model and the arrays of a `Gaussian`.

    That Gaussian is the sum of the effects on the inputs.
    """
    library = batch.library
    prototype = batch.prototype
    with library.scope(prototype):
        batch.reserve(task.shapes(model.layers, prototype))
        if batch.effects and _needs_float64(model, batch, check):
            in_float64 = run_model(task, model, batch.in_float64(), kernel, check, progress)
            return {name: batch.adopt(x) for name, x in in_float64.items()}
        pending = validities(batch, kernel) if check else []
        gaussian = as_gaussian(batch)
        layers, low_parts = working_layers(model, batch.common, _precise_layers(task, model))
        arguments = argument_names(gaussian), kernel, layers, low_parts, progress
        if not (isinstance(task, Propagation) and _must_recompute(batch, layers, kernel, check)):
            valid = batch.raise_if_invalid(pending)
            return batch.nan_if_invalid(gaussian.run(task, *arguments), valid)
        if library.on_host(prototype):  # On a device we wait only once, below.
            batch.raise_if_invalid(pending)
        results = gaussian.run(dataclasses.replace(task, flags_precision=True), *arguments)
        is_precise = results.pop("is_precise")
        if library.traced(is_precise):
            return batch.nan_if_invalid(results, batch.raise_if_invalid(pending))
        if library.all_true([is_precise, *(validity.valid for validity in pending)]):
            return results
        batch.raise_if_invalid(pending)
        return _recomputed(task, model, batch, kernel, results, is_precise)


def _needs_float64(model: MLP, batch: Batch, check: bool) -> bool:
    """Return whether float32 would lose a small effect in the sum of all effects.

    The answer is False under tracing, and on a device if the caller has turned the checks off.
    """
    library = batch.library
    if not library.is_float32(batch.prototype):
        return False
    flag = loses_an_effect(batch) if check or library.on_host(batch.prototype) else None
    if flag is None or any(map(library.traced, [flag, *batch.arrays.values()])):
        return False
    weights = [x for x in sum(model.layers, ()) if type(x) is not np.ndarray]
    return not any(map(library.traced, weights)) and bool(flag)


def plus_output_errors(batch: Batch, cov: Array) -> Array:
    """Return the covariance of the outputs with that of every effect on the output added."""
    for term in output_terms(batch):
        with batch.library.scope(cov):
            cov = cov + uncertainty_of(batch, term).covariance(batch.library)
    return cov


def _precise_layers(task: Task, model: MLP) -> int:
    """Count the leading layers whose low parts a task needs in float32."""
    if not isinstance(task, Propagation):
        return len(model.layers)
    return 2 if len(task.activations) == 1 else 1


def may_look(batch: Batch, result: Array) -> bool:
    """Return whether a result is in float32, and can be read without a wait for a device."""
    library = batch.library
    return library.is_float32(result) and library.on_host(result) and not library.traced(result)


def _must_recompute(batch: Batch, layers: Sequence[Affine], kernel: str, check: bool) -> bool:
    """Return whether we must look for points that float32 cannot give, and compute them again.

    The CPU kernels do that themselves, and a traced call cannot.
    """
    library = batch.library
    prototype = batch.prototype
    if not library.is_float32(prototype) or library.traced(prototype) or batch.size == 0:
        return False
    fused = kernel != "portable" and not isinstance(cpu_engine(), str)
    if fused and library.takes_cpu_kernel([*batch.arrays.values(), *sum(layers, ())]):
        return False
    return check or library.on_host(prototype)


def _recomputed(
    task: Task, model: MLP, batch: Batch, kernel: str, results: Results, is_precise: Array
) -> Results:
    """Compute each imprecise point again in float64, on the host if its device has no float64."""
    library = batch.library
    doubtful = ~batch.library.to_numpy(is_precise).reshape(-1)
    in_float64 = batch.in_float64().chosen(np.flatnonzero(doubtful))
    row_index = np.maximum(np.cumsum(doubtful) - 1, 0) % in_float64.size
    places = in_float64.library.indices(row_index, in_float64.prototype)
    again = run_model(task, model, in_float64, kernel, check=False, progress=False)
    xp = in_float64.library.xp
    merged = {}
    for name, x in results.items():
        better = batch.adopt(xp.reshape(xp.take(again[name], places, axis=0), x.shape))
        better = better if in_float64.library is library else library.repair(x, better)
        keep = library.xp.reshape(
            is_precise, (*is_precise.shape, *[1] * (x.ndim - is_precise.ndim))
        )
        merged[name] = library.xp.where(keep, x, better)
    return merged
