"""The exact moments of a network's output."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._arguments.batch import Batch, check_kernel
from ._arguments.carriers import compiling
from ._arguments.effect import Effect
from ._arguments.inputs import Inputs
from ._arguments.keywords import explaining_keywords
from ._arguments.plain import plain_gaussian
from ._arguments.reduction import (
    as_gaussian,
    input_terms,
    loses_an_effect,
    output_terms,
    spread_of,
)
from ._arguments.uncertainty import argument_names, verdicts
from ._arguments.unused import unused_inputs
from ._core.exact.layer import Affine, Gaussian, HiddenLayer, Wanted
from ._core.ops import Array, Arrays
from ._domain import Domain, domain_for
from ._engines.tasks import Propagation, Task
from ._libraries.caller import warn
from ._libraries.numpy import NUMPY, cpu_engine
from ._model import MLP, batch_for, exact_activations, lone_activation, working_layers
from ._predictors import deferred, with_predictions
from ._results import Moments, remember, with_cross
from ._underflow import TINY, warn_of_underflow

_MOST_DIRECT_OUTPUTS = 64  # With more, the result may be too large to go unchecked.


def run_model(
    task: Task, model: MLP, batch: Batch, kernel: str, check: bool, progress: bool
) -> Arrays:
    """Check the uncertainty, and run a task that takes a model and the arrays of a `Gaussian`.

    That Gaussian is the sum of the effects on the inputs.
    """
    library, like = batch.library, batch.inputs.like
    with library.scope(like):
        batch.reserve(task.shapes(model.layers, like))
        if batch.effects and _needs_float64(model, batch, check):
            wide = run_model(task, model, batch.in_float64(), kernel, check, progress)
            return tuple(map(batch.inputs.adopt, wide))
        pending = verdicts(batch, kernel) if check else []
        gaussian = as_gaussian(batch)
        layers, remainders = working_layers(model, batch.inputs, _precise_layers(task, model))
        arguments = argument_names(gaussian), kernel, layers, remainders, progress
        if not (isinstance(task, Propagation) and _must_mend(batch, layers, kernel, check)):
            valid = batch.settle(pending)
            return batch.voided(gaussian.run(task, *arguments), valid)
        if library.on_host(like):  # a device is waited for only once, below
            batch.settle(pending)
        *results, sound = gaussian.run(dataclasses.replace(task, judged=True), *arguments)
        if library.traced(sound):
            return batch.voided(tuple(results), batch.settle(pending))
        if library.all_true([sound, *(verdict.valid for verdict in pending)]):
            return tuple(results)
        batch.settle(pending)
        return _mended(task, model, batch, kernel, results, sound)


def _needs_float64(model: MLP, batch: Batch, check: bool) -> bool:
    """Return whether float32 would lose an effect in the sum, where a call may look at that."""
    library = batch.library
    flag = loses_an_effect(batch) if check or library.on_host(batch.inputs.like) else None
    if flag is None or any(map(library.traced, [flag, *batch.arrays.values()])):
        return False
    weights = [x for x in sum(model.layers, ()) if type(x) is not np.ndarray]
    return not any(map(library.traced, weights)) and bool(flag)


def plus_output_errors(batch: Batch, cov: Array) -> Array:
    """Return the covariance of the outputs with that of every effect on the output added."""
    with batch.library.scope(cov):
        for term in output_terms(batch):
            cov = cov + spread_of(batch, term).covariance(batch.library)
    return cov


def _precise_layers(task: Task, model: MLP) -> int:
    """Count the leading layers of which a task in float32 needs the digits that it drops."""
    if not isinstance(task, Propagation):
        return len(model.layers)
    return 2 if len(task.activations) == 1 else 1


def may_look(batch: Batch, result: Array) -> bool:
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
    effects: Mapping[str, Effect] | None = None,
    domain: Any = None,
    cross: bool = False,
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
        effects: Further independent sources of uncertainty, each an `Effect` under its name.
            Those on the inputs must be normal.
        domain: The range in which the model is valid, as (low, high) by position or by name, or as
            a dictionary of such pairs. One warning counts the points that have over 1 % of their
            probability outside it. It changes no number.
        cross: Whether the result is to have the attribute `cross_cov`. That is the covariance of
            the inputs with the outputs, (..., m, q), which a Gaussian filter needs.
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
    is_bare = corr is None and effects is None and domain is None and not progress
    wanted = Wanted.CROSS if cross else Wanted.MOMENTS
    if (
        is_bare
        and kernel != "portable"
        and (arrays := _directly(model, mean, cov, std, wanted, check))
    ):
        return _result(model, arrays)
    batch = batch_for(model, mean, cov, std, corr, effects=effects)
    task = Propagation(exact_activations(model), wanted)
    if not approximate and (depth := len(task.activations)) > 1:
        raise ValueError(
            f"the model has {depth} nonlinear layers, so there is no exact answer: what enters the "
            "second is no longer Gaussian. Use rectigauss.estimate, which states its error. "
            "Or pass approximate=True to match moments layer by layer, which can be far off, or "
            "sample plainly with rectigauss.monte_carlo"
        )
    for term in input_terms(batch) if batch.effects else ():
        if term.marginals:
            raise ValueError(
                f"effect {term.name!r} is {term.distribution}, and only normal inputs have an "
                "exact answer. Use rectigauss.estimate, which takes the same effects"
            )
    ranges = domain_for(domain, model, mean, None)
    if batch.library.lazy:
        if progress:
            warn("progress has no effect on lazy arrays; use Dask's own bar")
        of_block = functools.partial(_moments, task, model, ranges, kernel, check, False)
        arrays = deferred(model, batch, of_block, task.shapes(model.layers, batch.inputs.like))
    else:
        arrays = _moments(task, model, ranges, kernel, check, progress, batch)
    return _result(model, arrays)


def _result(model: MLP, arrays: Arrays) -> Moments:
    """Return the public result, from the mean, the covariance and any `cross_cov`."""
    moments = Moments(*arrays[:2])
    return remember(with_cross(moments, arrays[2]) if arrays[2:] else moments, model.input_names)


def _directly(
    model: Any, mean: Any, cov: Any, std: Any, wanted: Wanted, check: bool
) -> Arrays | None:
    """Compute a small call on plain NumPy arrays, or return None for any other. See plain.py."""
    if type(mean) is not np.ndarray or type(model) is not MLP or compiling():
        return None
    engine = cpu_engine()
    if isinstance(engine, str) or (activation := lone_activation(model)) is None:
        return None
    (a, c), (b, d) = model.layers
    if not type(a) is type(c) is type(b) is type(d) is np.ndarray or d.size > _MOST_DIRECT_OUTPUTS:
        return None
    inputs = plain_gaussian(engine, len(a), mean, cov, std, check)
    if inputs is None or unused_inputs(model.layers):
        return None
    layers: Sequence[Affine] = model.layers
    if not (
        a.dtype is c.dtype is b.dtype is d.dtype is mean.dtype
        and (a.ndim, c.ndim, b.ndim, d.ndim) == (2, 1, 2, 1)
    ):
        with NUMPY.scope(mean):
            layers, remainders = working_layers(model, Inputs(NUMPY, {}, mean), precise=2)
        inputs = Gaussian(*inputs[:3], *remainders)
    results = engine.network(HiddenLayer(activation, *layers), inputs, wanted, judged=False)
    if mean.itemsize == 4 and not results[1].diagonal(0, 1, 2).min() >= TINY:
        return None  # The general way looks into an underflow.
    return results if mean.ndim == 2 else tuple([x[0] for x in results])


def _moments(
    task: Propagation,
    model: MLP,
    domain: Domain | None,
    kernel: str,
    check: bool,
    progress: bool,
    batch: Batch,
    numbers: Array = None,
) -> Arrays:
    """Compute a batch that is not lazy. The places of a lazy block's points are not needed."""
    if batch.effects:
        batch = with_predictions(model, batch, None)
    mean, cov, *cross_cov = run_model(task, model, batch, kernel, check, progress)
    if batch.effects:
        cov = plus_output_errors(batch, cov)
    if may_look(batch, cov):
        warn_of_underflow(model, batch, batch.library.to_numpy(cov).diagonal(0, -2, -1))
    if domain:
        domain.warn_of(batch)
    return mean, cov, *cross_cov
