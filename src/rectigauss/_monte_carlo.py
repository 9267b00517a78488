"""Monte Carlo on the model itself, in float64 on the host. It shares no moment formula."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ._arguments.batch import Batch
from ._arguments.frames import Frame
from ._arguments.functions import on_host
from ._arguments.keywords import explaining_keywords
from ._arguments.scalars import whole_number
from ._arguments.uncertainty import argument_names, validate
from ._core import roots
from ._core.activations.base import Function
from ._core.exact.layer import Affine
from ._core.exact.validity import EPSILON
from ._core.ops import Array
from ._libraries.caller import warn
from ._libraries.numpy import NUMPY
from ._model import MLP, nonlinear_functions, widths
from ._predictors import (
    Predictor,
    distributions_for,
    host_layers,
    input_names,
    lazy_outputs,
    points_for,
    refusing_gradients,
    rows_for,
)
from ._results import Moments, remember
from ._sampler.marginals import Axes
from ._sampler.models.function import Rows, rows_at_once
from ._sampler.narrowing import overflowing, underflowing

_BLOCK = 2**17  # entries in a working array of a network
_NEGLIGIBLE = 1e-6  # a share of the draws that may be left out, as at estimate's own tolerance


class _Options(NamedTuple):
    draws: int
    seed: int
    check: bool
    distributions: tuple[str, ...] | None


class _Inputs(NamedTuple):
    """Of a few points. They are mean + scale * (z @ root)."""

    mean: Array  # (n, 1, m)
    scale: Array  # (n, 1, m)
    root: Array | None  # (n or 1, m, m)
    numbers: Array | None  # of their rows in a frame

    @property
    def std(self) -> Array:
        return self.scale[:, 0] * (1 if self.root is None else np.linalg.norm(self.root, axis=1))


# A centre (n, q), and what takes z, (n, draws, m), to the outputs less that centre.
_Outputs: TypeAlias = tuple[Array, Callable[[Array], Array]]


def _of_network(functions: Sequence[Function], layers: Sequence[Affine], x: _Inputs) -> _Outputs:
    """Draws travel as deviations from the forward pass, so a large mean costs no digits."""
    centres, spread = [x.mean @ layers[0][0] + layers[0][1]], x.scale.mT * layers[0][0]
    spread = spread if x.root is None else x.root @ spread
    for function, (a, c) in zip(functions, layers[1:], strict=True):
        centres.append(function.value(NUMPY, centres[-1]) @ a + c)

    def deviations(z: Array) -> Array:
        y = z @ spread
        for function, centre, (a, _) in zip(functions, centres, layers[1:], strict=False):
            y = function.change(NUMPY, centre, y) @ a
        return y

    return centres[-1][:, 0], deviations


def _of_function(f: Rows, axes: Axes, x: _Inputs) -> _Outputs:
    def values(z: Array) -> Array:
        z = axes.standardised(NUMPY, z.mT).mT
        rows = x.mean + x.scale * (z if x.root is None else z @ x.root)
        axes.write_lognormal(NUMPY, rows, x.mean, x.std[:, None], z.mT)
        numbers = None if x.numbers is None else np.repeat(x.numbers, z.shape[1])
        return f(rows.reshape(-1, f.inputs), numbers).reshape(*z.shape[:2], -1)

    return np.zeros((len(x.mean), f.outputs)), values


def _sample(
    outputs: _Outputs, generators: Sequence[np.random.Generator], m: int, draws: int, size: int
) -> tuple[Moments, Array]:
    """Return the moments, and the share of the draws at which each output was not finite."""
    (centre, at), (n, q) = outputs, outputs[0].shape
    average = np.zeros((n, 1, q))
    squares = np.zeros((n, q, q))
    lost = np.zeros((n, q))
    for start in range(0, draws, size):
        z = np.empty((n, min(size, draws - start), m))
        for generator, own in zip(generators, z, strict=True):
            generator.standard_normal(out=own)
        y = at(z)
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
    return Moments(centre + average[:, 0] + void, cov), lost / draws


def _roots(matrices: Array) -> Array:
    finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    return np.where(finite, roots.root(NUMPY, np.where(finite, matrices, 0.0)), np.nan)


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


def _in_blocks(host: Batch, size: int) -> Iterator[tuple[Array, _Inputs]]:
    """The points, `size` at a time, and their places in the flattened batch."""
    (_, std, matrix), shape, root = argument_names(host), host.shape or (1,), None

    def of(name: str) -> Array:
        x = host.arrays[name]
        whole = np.broadcast_to(x, shape + x.shape[x.ndim - host.ranks[name] :])
        return whole[np.unravel_index(index, shape)]

    for start in range(0, host.size, size):
        index = np.arange(start, min(host.size, start + size))
        mean = of("mean")[:, None].astype(float)
        if matrix and math.prod(host.arrays[matrix].shape[:-2]) > 1:
            root = _roots(of(matrix).astype(float))
        elif matrix and root is None:
            root = _roots(of(matrix)[:1].astype(float))
        scale = of(std)[:, None].astype(float) if std else np.ones_like(mean)
        yield index, _Inputs(mean, scale, root, of("numbers") if "numbers" in host.arrays else None)


def _near_rounding(epsilon: float, x: _Inputs, found: Moments) -> Array:
    """Whether an uncertain input, or an output in a narrow dtype, takes only a few values."""
    inputs = (x.std > 0) & (x.std < 8 * epsilon * abs(x.mean[:, 0]))
    outputs = (found.std < 8 * epsilon * abs(found.mean)) & (epsilon >= EPSILON)
    return inputs.any(axis=1) | (outputs.any(axis=1) & x.std.any(axis=1))


def _run(
    model: Predictor, options: _Options, batch: Batch, frame: Frame | None, numbers: Array
) -> Moments:
    host, like = on_host(batch, frame), batch.inputs.like
    (draws, seed, _, distributions), axes = options, Axes.of(options.distributions or ())
    if isinstance(model, MLP) and not distributions:
        outputs = functools.partial(_of_network, nonlinear_functions(model), host_layers(model))
        m, *_, q = sizes = widths(model)
        size, points, epsilon = max(16, _BLOCK // max(sizes)), 1, 0.0
    else:
        f = rows_for(model, like, host, frame, distributions)
        outputs, epsilon = functools.partial(_of_function, f, axes), f.epsilon
        m, q = f.inputs, f.outputs
        size = rows_at_once(max(m, q))
        points = max(1, size // max(draws, m, q))
    batch.reserve([(q,), (q, q)])
    mean, cov = np.full((batch.size, q), np.nan), np.full((batch.size, q, q), np.nan)
    lost, rounded = np.zeros(batch.size), 0
    for index, x in _in_blocks(host, points):
        if (finite := np.isfinite(x.mean[:, 0] + x.std).all(axis=1)).any():
            keys = index if numbers is None else numbers.ravel()[index]
            seeds = (np.random.SeedSequence(seed, spawn_key=[int(key)]) for key in keys)
            found, share = _sample(outputs(x), [*map(np.random.default_rng, seeds)], m, draws, size)
            lost[index] = finite * share.max(axis=1)
            mean[index[finite]] = found.mean[finite]
            cov[index[finite]] = found.cov[finite]
            rounded += np.sum(finite & _near_rounding(epsilon, x, found))
    beyond_range = np.count_nonzero(underflowing(cov) | overflowing(cov))
    _warn(lost, rounded, int(beyond_range) if batch.library.is_float32(like) else 0)
    arrays = mean.reshape(*batch.shape, q), cov.reshape(*batch.shape, q, q)
    return Moments(*(batch.library.beside(x, like) for x in arrays))


@np.errstate(all="ignore")
def _monte_carlo(
    model: Predictor, options: _Options, batch: Batch, frame: Frame | None, numbers: Array
) -> Moments:
    """`numbers` places each point in a larger batch, or is None."""
    if batch.library.lazy:
        q = lazy_outputs(model, batch, frame)
        return Moments(*batch.defer(functools.partial(_block, model, options), [(q,), (q, q)]))
    if any(map(batch.library.traced, batch.arrays.values())):
        raise TypeError("monte_carlo samples on the host, so it cannot run under jit, vmap or grad")
    with batch.library.scope(batch.inputs.like):
        if options.check:
            validate(batch, "portable")
    return _run(model, options, batch, frame, numbers)


def _block(model: Predictor, options: _Options, numbers: Array, **arrays: Array) -> Moments:
    return _monte_carlo(model, options, *points_for(model, **arrays), numbers)


@explaining_keywords
def monte_carlo(
    model: MLP | Callable[[Any], Any],
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    distribution: str | Sequence[str] | Mapping[Any, str] = "normal",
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
    batch, frame = points_for(model, mean, cov, std, corr)
    names = distributions_for(model, distribution, mean, batch, frame)
    results = _monte_carlo(model, _Options(draws, seed, check, names), batch, frame, None)
    results = Moments(*refusing_gradients("monte_carlo", model, batch, results))
    return remember(results, input_names(model))
