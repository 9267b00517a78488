"""Plain Monte Carlo, in float64 on the host. It shares no formula with the exact calls."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ._arguments.batch.batch import Batch
from ._arguments.batch.effects import Reduced, is_normal
from ._arguments.check.values import validate
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.read.options import whole_number
from ._arguments.read.uncertainty import GivenUncertainty
from ._arguments.types import DistributionLike, FunctionOfRows, StdLike, TableLike
from ._calls.host_problem import host_problem
from ._calls.keywords import explaining_keywords
from ._calls.predictors import (
    Predictor,
    deferred,
    host_layers,
    input_names,
    places_of_outputs,
    points_for,
    refusing_gradients,
    with_predictions,
)
from ._calls.shared_docs import with_shared_docs
from ._core.activations.base import Function
from ._core.exact.validity import EPSILON
from ._core.ops import Affine, Array, Results
from ._core.uncertainty import Loading, UncertainPoints, Uncertainty
from ._libraries.caller import warn
from ._libraries.numpy import NUMPY
from ._model.mlp import MLP, nonlinear_functions, widths
from ._results.attributes import remember
from ._results.tuples import Moments
from ._sampler.inputs import ByScores, standardised, total_std
from ._sampler.models.base import HostFunction, rows_at_once, with_ones
from ._sampler.status import overflowing, underflowing

_BLOCK = 2**17  # A working array of a network has about this many entries.
_NEGLIGIBLE = 1e-6  # This share of the draws may be left out if not finite, as in `estimate`.


class _MonteCarloOptions(NamedTuple):
    draws: int
    seed: int
    check: bool


class _CentredOutputs(NamedTuple):
    """The outputs of n points, as a `centre`, (n, q), and the deviations from it.

    `at` takes standard normal draws, (n, draws, k), to those deviations.
    """

    centre: Array
    at: Callable[[Array], Array]


class _SampleMoments(NamedTuple):
    moments: Moments
    nonfinite: Array  # the fraction of the draws at which each output was not finite


def _common_root(points: Reduced) -> Array | None:
    """Return the root of the correlations if all points have the same matrix, and else None."""
    matrix = points.points().uncertainties[0].matrix
    if matrix is None or matrix.size > matrix.shape[-1] ** 2:
        return None
    return (
        Uncertainty(None, matrix.reshape(1, *matrix.shape[-2:]).astype(float)).loading(NUMPY).root
    )


def _of_network(
    functions: Sequence[Function], layers: Sequence[Affine], root: Array | None, x: UncertainPoints
) -> _CentredOutputs:
    """Pass the draws as deviations from the forward pass, so that a large mean costs no digits."""
    (uncertainty,) = x.uncertainties
    error = uncertainty.loading(NUMPY) if root is None else Loading(uncertainty.scale, root)
    loading = error.through(NUMPY, layers[0][0])
    centres = [x.mean[:, None] @ layers[0][0] + layers[0][1]]
    for function, (a, c) in zip(functions, layers[1:], strict=True):
        centres.append(function.value(NUMPY, centres[-1]) @ a + c)

    def deviations(z: Array) -> Array:
        y = z @ loading
        for function, centre, (a, _) in zip(functions, centres, layers[1:], strict=False):
            y = function.change(NUMPY, centre, y) @ a
        return y

    return _CentredOutputs(centres[-1][:, 0], deviations)


def _of_function(f: HostFunction, reduction: ByScores, points: UncertainPoints) -> _CentredOutputs:
    x = reduction.inputs(NUMPY, points)

    def values(z: Array) -> Array:
        rows = x.rows(NUMPY, with_ones(z.mT))
        row_index = None if x.row_index is None else np.repeat(x.row_index, z.shape[1])
        return f(rows.reshape(-1, f.inputs), row_index).reshape(*z.shape[:2], -1)

    return _CentredOutputs(np.zeros((len(x.mean), f.outputs)), values)


def _sample(
    outputs: _CentredOutputs,
    generators: Sequence[np.random.Generator],
    k: int,
    draws: int,
    size: int,
) -> _SampleMoments:
    """Take this many draws of k components for each point, `size` at a time."""
    n, q = outputs.centre.shape
    average = np.zeros((n, 1, q))
    squares = np.zeros((n, q, q))
    nonfinite = np.zeros((n, q))
    for start in range(0, draws, size):
        z = np.empty((n, min(size, draws - start), k))
        for generator, own in zip(generators, z, strict=True):
            generator.standard_normal(out=own)
        y = outputs.at(z)
        count = z.shape[1]
        if not np.isfinite(y.sum()):
            # Such a value becomes its output's mean, so that the draw still serves the others.
            kept = np.isfinite(y)
            nonfinite += np.count_nonzero(~kept, axis=1)
            total = start * average + y.sum(axis=1, keepdims=True, where=kept)
            y = np.where(kept, y, total / np.maximum(start + kept.sum(axis=1, keepdims=True), 1))
        # This joins the centred sums of two samples, by the pairwise update of Chan, Golub and
        # LeVeque (1983), "Algorithms for computing the sample variance".
        middle = y.sum(axis=1, keepdims=True) / count
        y = y - middle
        shift = middle - average
        share = count / (start + count)
        squares += y.mT @ y + shift.mT * shift * (start * share)
        average = average + shift * share
    nans = np.where(nonfinite / draws < _NEGLIGIBLE, 0.0, np.nan)
    cov = (squares + squares.mT) / (2 * (draws - 1)) + nans[:, :, None] + nans[:, None, :]
    return _SampleMoments(Moments(outputs.centre + average[:, 0] + nans, cov), nonfinite / draws)


def _warn(nonfinite: Array, rounded: int, beyond_range: int) -> None:
    lines = []
    size = nonfinite.size
    nonfinite = nonfinite[nonfinite >= _NEGLIGIBLE]
    if len(nonfinite):
        lines.append(
            f"{len(nonfinite)} of {size} points have draws at which the model gives NaN or "
            f"infinity, with a probability of up to {nonfinite.max():.2g}. Their results are NaN "
            "for each such output"
        )
    if rounded:
        lines.append(
            f"{rounded} of {size} points have a spread that is near the rounding of the function, "
            "as happens in float32, so their covariance may be far off"
        )
    if beyond_range:
        lines.append(
            f"{beyond_range} of {size} points have a variance that underflows or overflows in "
            "float32: compute in float64, or in another unit of the output"
        )
    if lines:
        warn(". ".join(lines), RuntimeWarning)


def _near_rounding(epsilon: float, mean: Array, std: Array, found: Moments) -> Array:
    """Flag the points at which an uncertain input, or a float32 output, takes only a few values."""
    inputs = (std > 0) & (std < 8 * epsilon * abs(mean))
    outputs = (found.std < 8 * epsilon * abs(found.mean)) & (epsilon >= EPSILON)
    return inputs.any(axis=1) | (outputs.any(axis=1) & std.any(axis=1))


def _run(
    model: Predictor, options: _MonteCarloOptions, batch: Batch, frame: Frame | None, places: Array
) -> Results:
    prototype = batch.prototype
    draws, seed, _ = options
    host, sources, f = host_problem(
        model, batch, frame, "auto", pooled=True, with_output_errors=True
    )
    reduction = ByScores(sources)
    q = f.outputs
    if (
        isinstance(model, MLP)
        and is_normal(batch)
        and len(sources) == 1
        and reduction.k == f.inputs
    ):
        network = nonlinear_functions(model), host_layers(model), _common_root(host)
        outputs = functools.partial(_of_network, *network)
        size = max(16, _BLOCK // max(widths(model)))
        points = 1
        epsilon = 0.0
    else:
        outputs = functools.partial(_of_function, f, reduction)
        size = rows_at_once(max(reduction.k, f.inputs, q))
        points = max(1, size // max(draws, reduction.k, f.inputs, q))
        epsilon = f.epsilon
    batch.reserve({"mean": (q,), "cov": (q, q)})
    mean = np.full((batch.size, q), np.nan)
    cov = np.full((batch.size, q, q), np.nan)
    nonfinite = np.zeros(batch.size)
    rounded = 0
    for start in range(0, batch.size, points):
        index = np.arange(start, min(batch.size, start + points))
        x = standardised(NUMPY, host.at(index))
        if (finite := np.isfinite(x.mean).all(axis=1)).any():
            keys = index if places is None else places.ravel()[index]
            seeds = (np.random.SeedSequence(seed, spawn_key=[int(key)]) for key in keys)
            generators = [*map(np.random.default_rng, seeds)]
            found, share = _sample(outputs(x), generators, reduction.k, draws, size)
            nonfinite[index] = finite * share.max(axis=1)
            mean[index[finite]] = found.mean[finite]
            cov[index[finite]] = found.cov[finite]
            rounded += np.sum(finite & _near_rounding(epsilon, x.mean, total_std(x), found))
    variance = np.linalg.diagonal(cov)
    beyond_range = np.count_nonzero(underflowing(variance) | overflowing(variance))
    _warn(nonfinite, rounded, int(beyond_range) if batch.library.is_float32(prototype) else 0)
    return {
        "mean": batch.library.beside(mean.reshape(*batch.shape, q), prototype),
        "cov": batch.library.beside(cov.reshape(*batch.shape, q, q), prototype),
    }


@np.errstate(all="ignore")
def _monte_carlo(
    model: Predictor, options: _MonteCarloOptions, frame: Frame | None, batch: Batch, places: Array
) -> Results:
    """Sample a batch. For a block of a lazy batch, `places` has each point's index in the whole."""
    if batch.library.lazy:
        q = places_of_outputs(model, batch, frame).count
        of_block = functools.partial(_monte_carlo, model, options, None)
        return deferred(model, batch, of_block, {"mean": (q,), "cov": (q, q)})
    if any(map(batch.library.traced, batch.arrays.values())):
        raise TypeError("monte_carlo samples on the host, so it cannot run under jit, vmap or grad")
    batch = with_predictions(model, batch, frame)
    with batch.library.scope(batch.prototype):
        if options.check:
            validate(batch, "portable")
    return _run(model, options, batch, frame, places)


@explaining_keywords
@with_shared_docs
def monte_carlo(
    model: MLP | FunctionOfRows,
    mean: TableLike,
    cov: TableLike | None = None,
    *,
    std: StdLike | None = None,
    corr: TableLike | None = None,
    distribution: DistributionLike = "normal",
    effects: Mapping[str, Effect] | None = None,
    draws: int = 10**6,
    seed: int = 0,
    check: bool = True,
) -> Moments:
    """Compute the sample mean and covariance of any model's output, by plain Monte Carlo.

    This is the independent check on the other calls, and is far slower than they are. It samples in
    float64 on the host, and its memory does not grow with `draws`.

    Parameters
    ----------
    $model
    $mean
    $uncertainty
    $distribution
    $effects
    draws : int, default 10**6
        The number of draws for each point.
    seed : int, default 0
        The seed. A point's draws depend only on it and on the point's place in the batch.
    $check

    Returns
    -------
    Moments
        The sample ``mean``, shape (..., q), and ``cov``, shape (..., q, q). No error is stated.

    Raises
    ------
    $invalid
    TypeError
        If the call is traced.

    Warns
    -----
    RuntimeWarning
        If the model gives NaN or infinity at over 1e-6 of a point's draws, or if float32 is too
        coarse for the result.

    See Also
    --------
    estimate : The same moments from far fewer draws, with standard errors.

    References
    ----------
    $supplement

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> rg.monte_carlo(model, [0], std=1).mean.round(2)
    array([0.8])
    """
    draws = whole_number("draws", draws, 2)
    seed = whole_number("seed", seed, 0)
    batch, frame = points_for(model, mean, GivenUncertainty(cov, std, corr, distribution, effects))
    results = _monte_carlo(model, _MonteCarloOptions(draws, seed, check), frame, batch, None)
    moments = Moments(**refusing_gradients("monte_carlo", model, batch, results))
    return remember(moments, input_names(model))
