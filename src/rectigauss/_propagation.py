"""The moments of a network's output, and the budget of its variance."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

from . import _shortcut
from ._activations import NAMED
from ._backends import check_kernel
from ._backends.base import Backend, Job
from ._batch import Batch, Shape, blockwise
from ._core.activation import Activation
from ._core.layer import Affine
from ._core.ops import Array, Arrays
from ._model import MLP, merged, nonlinear_layers, widths
from ._results import Budget, Moments
from ._uncertainty import argument_names, uncertain_points, validate

_NO_EXACT_ANSWER = (
    "the model has {} nonlinear layers, so there is no exact answer: what enters the second is "
    "no longer Gaussian. "
)


def _block(
    backend: Backend,
    settings: tuple[Sequence[Activation], bool],
    layers: Sequence[Affine],
    mean: Array,
    scale: Array | None,
    matrix: Array | None,
) -> Arrays:
    functions, as_budget = settings

    def identity(size: int) -> Affine:
        eye = backend.eye(size, mean)
        return eye, backend.xp.zeros_like(eye[0, :])

    if not functions:
        # An affine model is a hidden layer that changes nothing, on the narrower side.
        m, q = layers[0][0].shape
        functions = [NAMED["identity"]]
        layers = [layers[0], identity(q)] if q <= m else [identity(m), layers[0]]
    results = backend.network(functions[0], layers[0], layers[1], mean, scale, matrix, as_budget)
    for function, last in zip(functions[1:], layers[2:], strict=True):
        first = identity(last[0].shape[0])
        results = backend.network(function, first, last, results[0], None, results[1], False)
    return results


def _run(
    model: MLP, batch: Batch, shapes: Sequence[Shape], kernel: str, check: bool, progress: bool
) -> Arrays:
    with batch.backend.scope(batch.inputs.like):
        batch.reserve(shapes)
        functions, layers = merged(model, batch.inputs)
        batch.choose_kernel(kernel, [x for layer in layers for x in layer])
        valid = validate(batch) if check else None
        sizes = [layers[0][0].shape[0], *(a.shape[1] for a, _ in layers)]
        passed = max(sizes[0], *sizes[2:], sizes[-1]) ** 2
        entries = max(passed, *(a * b for a, b in itertools.pairwise(sizes)))
        settings, units = (functions, len(shapes) == 3), max(sizes[1:-1], default=min(sizes))
        job = Job(_block, settings, layers, functions, units, entries, passed)
        return batch.voided(batch.run(job, argument_names(batch), shapes, progress), valid)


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
            as Gaussian. The result is then not exact.
        progress: Whether to show a progress bar.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> out = rg.propagate(model, [[0], [5]], std=1)
    >>> out.mean[:, 0], out.std[:, 0]
    (array([0.79788456, 5.00000011]), array([0.60281027, 0.99999947]))
    """
    check_kernel(kernel)
    plain = corr is None and kernel != "portable" and not progress
    if plain and (results := _shortcut.propagate(model, mean, cov, std, check)):
        return Moments(*results)
    batch = uncertain_points(model, mean, cov, std, corr)
    if not approximate and (depth := nonlinear_layers(model)) > 1:
        raise ValueError(
            _NO_EXACT_ANSWER.format(depth) + "Pass approximate=True to match moments layer by "
            "layer, or sample the model with rectigauss.monte_carlo"
        )
    q = widths(model)[-1]
    shapes = [(q,), (q, q)]
    if not batch.backend.lazy:
        return Moments(*_run(model, batch, shapes, kernel, check, progress))
    if progress:
        warnings.warn("progress has no effect on lazy arrays; use Dask's own bar", stacklevel=2)
    task = blockwise(propagate, model, kernel=kernel, check=check, approximate=approximate)
    return Moments(*batch.defer(task, shapes))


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
    batch = uncertain_points(model, mean, cov, std, corr)
    if (depth := nonlinear_layers(model)) > 1:
        raise ValueError(_NO_EXACT_ANSWER.format(depth) + "A budget needs a single hidden layer")
    m, *_, q = widths(model)
    shapes = [(m, q), (m, q), (q,)]
    if batch.backend.lazy:
        return Budget(*batch.defer(blockwise(budget, model, kernel=kernel, check=check), shapes))
    return Budget(*_run(model, batch, shapes, kernel, check, False))
