"""Monte Carlo on the model itself, in float64 on the host. It shares no moment formula."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._arguments.batch import Batch
from ._arguments.effect import Effect
from ._arguments.frames import Frame
from ._arguments.keywords import explaining_keywords
from ._arguments.reduction import Reduced, is_normal
from ._arguments.scalars import whole_number
from ._arguments.uncertainty import validate
from ._core.activations.base import Function
from ._core.exact.layer import Affine
from ._core.exact.validity import EPSILON
from ._core.ops import Array
from ._core.spreads import Loading, Spread, UncertainPoints
from ._libraries.caller import warn
from ._libraries.numpy import NUMPY
from ._model import MLP, nonlinear_functions, widths
from ._predictors import (
    Predictor,
    deferred,
    host_layers,
    input_names,
    places_of_outputs,
    points_for,
    refusing_gradients,
    with_predictions,
)
from ._problems import host_problem
from ._results import Moments, remember
from ._sampler.inputs import ByScores, standardised, total_std
from ._sampler.models.base import HostFunction, rows_at_once, with_ones
from ._sampler.status import overflowing, underflowing

_BLOCK = 2**17  # entries in a working array of a network
_NEGLIGIBLE = 1e-6  # a share of the draws that may be left out, as at estimate's own tolerance


class _Options(NamedTuple):
    draws: int
    seed: int
    check: bool


class _Outputs(NamedTuple):
    """A `centre`, (n, q), and what takes z, (n, draws, k), to the outputs less that centre."""

    centre: Array
    at: Callable[[Array], Array]


def _common_root(points: Reduced) -> Array | None:
    """Return the root of the correlations if all points have the same matrix, and else None."""
    matrix = points.points().spreads[0].matrix
    if matrix is None or matrix.size > matrix.shape[-1] ** 2:
        return None
    return Spread(None, matrix.reshape(1, *matrix.shape[-2:]).astype(float)).loading(NUMPY).root


def _of_network(
    functions: Sequence[Function], layers: Sequence[Affine], root: Array | None, x: UncertainPoints
) -> _Outputs:
    """Draws travel as deviations from the forward pass, so a large mean costs no digits."""
    (spread,) = x.spreads
    error = spread.loading(NUMPY) if root is None else Loading(spread.scale, root)
    loading = error.through(NUMPY, layers[0][0])
    centres = [x.mean[:, None] @ layers[0][0] + layers[0][1]]
    for function, (a, c) in zip(functions, layers[1:], strict=True):
        centres.append(function.value(NUMPY, centres[-1]) @ a + c)

    def deviations(z: Array) -> Array:
        y = z @ loading
        for function, centre, (a, _) in zip(functions, centres, layers[1:], strict=False):
            y = function.change(NUMPY, centre, y) @ a
        return y

    return _Outputs(centres[-1][:, 0], deviations)


def _of_function(f: HostFunction, reduction: ByScores, points: UncertainPoints) -> _Outputs:
    x = reduction.inputs(NUMPY, points)

    def values(z: Array) -> Array:
        rows = x.rows(NUMPY, with_ones(z.mT))
        row_index = None if x.row_index is None else np.repeat(x.row_index, z.shape[1])
        return f(rows.reshape(-1, f.inputs), row_index).reshape(*z.shape[:2], -1)

    return _Outputs(np.zeros((len(x.mean), f.outputs)), values)


def _sample(
    outputs: _Outputs, generators: Sequence[np.random.Generator], k: int, draws: int, size: int
) -> tuple[Moments, Array]:
    """Return the moments, and the share of the draws at which each output was not finite."""
    n, q = outputs.centre.shape
    average = np.zeros((n, 1, q))
    squares = np.zeros((n, q, q))
    lost = np.zeros((n, q))
    for start in range(0, draws, size):
        z = np.empty((n, min(size, draws - start), k))
        for generator, own in zip(generators, z, strict=True):
            generator.standard_normal(out=own)
        y = outputs.at(z)
        count = z.shape[1]
        if not np.isfinite(y.sum()):
            # Such a value becomes its output's mean, so that the draw still serves the others.
            kept = np.isfinite(y)
            lost += np.count_nonzero(~kept, axis=1)
            total = start * average + y.sum(axis=1, keepdims=True, where=kept)
            y = np.where(kept, y, total / np.maximum(start + kept.sum(axis=1, keepdims=True), 1))
        # Chan, Golub and LeVeque's update joins the centred sums of two samples.
        middle = y.sum(axis=1, keepdims=True) / count
        y = y - middle
        shift = middle - average
        share = count / (start + count)
        squares += y.mT @ y + shift.mT * shift * (start * share)
        average = average + shift * share
    void = np.where(lost / draws < _NEGLIGIBLE, 0.0, np.nan)
    cov = (squares + squares.mT) / (2 * (draws - 1)) + void[:, :, None] + void[:, None, :]
    return Moments(outputs.centre + average[:, 0] + void, cov), lost / draws


def _warn(lost: Array, rounded: int, beyond_range: int) -> None:
    lost, size, lines = lost[lost >= _NEGLIGIBLE], lost.size, []
    if len(lost):
        lines.append(
            f"{len(lost)} of {size} points have draws at which the model gives NaN or infinity, "
            f"with a probability of up to {lost.max():.2g}. Their results are NaN for each such "
            "output"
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
    """Whether an uncertain input, or an output in a narrow dtype, takes only a few values."""
    inputs = (std > 0) & (std < 8 * epsilon * abs(mean))
    outputs = (found.std < 8 * epsilon * abs(found.mean)) & (epsilon >= EPSILON)
    return inputs.any(axis=1) | (outputs.any(axis=1) & std.any(axis=1))


def _run(
    model: Predictor, options: _Options, batch: Batch, frame: Frame | None, numbers: Array
) -> Moments:
    like = batch.inputs.like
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
    batch.reserve([(q,), (q, q)])
    mean = np.full((batch.size, q), np.nan)
    cov = np.full((batch.size, q, q), np.nan)
    lost = np.zeros(batch.size)
    rounded = 0
    for start in range(0, batch.size, points):
        index = np.arange(start, min(batch.size, start + points))
        x = standardised(NUMPY, host.at(index))
        if (finite := np.isfinite(x.mean).all(axis=1)).any():
            keys = index if numbers is None else numbers.ravel()[index]
            seeds = (np.random.SeedSequence(seed, spawn_key=[int(key)]) for key in keys)
            generators = [*map(np.random.default_rng, seeds)]
            found, share = _sample(outputs(x), generators, reduction.k, draws, size)
            lost[index] = finite * share.max(axis=1)
            mean[index[finite]] = found.mean[finite]
            cov[index[finite]] = found.cov[finite]
            rounded += np.sum(finite & _near_rounding(epsilon, x.mean, total_std(x), found))
    variance = np.linalg.diagonal(cov)
    beyond_range = np.count_nonzero(underflowing(variance) | overflowing(variance))
    _warn(lost, rounded, int(beyond_range) if batch.library.is_float32(like) else 0)
    arrays = mean.reshape(*batch.shape, q), cov.reshape(*batch.shape, q, q)
    return Moments(*(batch.library.beside(x, like) for x in arrays))


@np.errstate(all="ignore")
def _monte_carlo(
    model: Predictor, options: _Options, frame: Frame | None, batch: Batch, numbers: Array
) -> Moments:
    """`numbers` places each point in a larger batch, or is None."""
    if batch.library.lazy:
        q = places_of_outputs(model, batch, frame).count
        of_block = functools.partial(_monte_carlo, model, options, None)
        return Moments(*deferred(model, batch, of_block, [(q,), (q, q)]))
    if any(map(batch.library.traced, batch.arrays.values())):
        raise TypeError("monte_carlo samples on the host, so it cannot run under jit, vmap or grad")
    batch = with_predictions(model, batch, frame)
    with batch.library.scope(batch.inputs.like):
        if options.check:
            validate(batch, "portable")
    return _run(model, options, batch, frame, numbers)


@explaining_keywords
def monte_carlo(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    distribution: Any = "normal",
    effects: Mapping[str, Effect] | None = None,
    draws: int = 10**6,
    seed: int = 0,
    check: bool = True,
) -> Moments:
    """The sample mean and covariance of any network's or function's output, by plain sampling.

    The arguments are those of `estimate`. Each point gets `draws` draws of its own, which depend
    only on `seed` and on its place in the batch. Memory does not grow with `draws`.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> rg.monte_carlo(model, [0], std=1).mean.round(2)
    array([0.8])
    """
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
    batch, frame = points_for(
        model, mean, cov, std, corr, distribution=distribution, effects=effects
    )
    results = _monte_carlo(model, _Options(draws, seed, check), frame, batch, None)
    results = Moments(*refusing_gradients("monte_carlo", model, batch, results))
    return remember(results, input_names(model))
