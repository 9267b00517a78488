"""Monte Carlo on the model itself, in float64 on the host. It shares no moment formula."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._arguments.batch import Batch
from ._arguments.inputs import gather
from ._arguments.scalars import whole_number
from ._arguments.uncertainty import argument_names, validate
from ._core.activations.base import Function
from ._core.exact.layer import Affine
from ._core.ops import Array
from ._core.sampling import roots
from ._libraries.numpy import NUMPY
from ._model import MLP, batch_for, nonlinear_functions, widths, working_layers
from ._results import Moments

_BLOCK = 2**17  # entries in a working array


def _root(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    return roots.root(NUMPY, matrix[None])[0]


def _sample(
    functions: Sequence[Function],
    layers: Sequence[Affine],
    mean: Array,
    spread: Array,
    draws: int,
    generator: np.random.Generator,
) -> Moments:
    """`spread` takes standard normal draws to deviations of the first layer's output.

    Draws travel as deviations from the forward pass at the mean, so a large mean costs no digits.
    """
    ops, centres = NUMPY, [mean @ layers[0][0] + layers[0][1]]
    for function, (a, c) in zip(functions, layers[1:], strict=True):
        centres.append(function.value(ops, centres[-1]) @ a + c)
    q = len(centres[-1])
    if not (np.isfinite(centres[0]).all() and np.isfinite(spread).all()):
        return Moments(np.full(q, np.nan), np.full((q, q), np.nan))
    size = max(16, _BLOCK // max(len(mean), *map(len, centres)))
    average, squares = np.zeros(q), np.zeros((q, q))
    for done in range(0, draws, size):
        count = min(size, draws - done)
        y = generator.standard_normal((count, len(mean))) @ spread
        for function, centre, (a, _) in zip(functions, centres, layers[1:], strict=False):
            y = function.change(ops, centre, y) @ a
        # Chan, Golub and LeVeque's update joins the centred sums of two samples.
        centre = y.mean(axis=0)
        y, shift = y - centre, centre - average
        squares += y.T @ y + np.outer(shift, shift) * (done * count / (done + count))
        average += shift * (count / (done + count))
    return Moments(centres[-1] + average, (squares + squares.T) / (2 * (draws - 1)))


def _run(model: MLP, batch: Batch, draws: int, seed: int, check: bool, numbers: Array) -> Moments:
    library, q = batch.library, widths(model)[-1]
    if any(map(library.traced, batch.arrays.values())):
        raise TypeError("monte_carlo samples on the host, so it cannot run under jit, vmap or grad")
    batch.reserve([(q,), (q, q)])
    with library.scope(batch.inputs.like):
        if check:
            validate(batch, "portable")

    def on_host(name: str | None) -> Array:
        if name is None:
            return None
        x = library.to_numpy(batch.distinct(name))
        return np.broadcast_to(x, batch.shape + x.shape[x.ndim - batch.ranks[name] :])

    means, scales, matrices = map(on_host, argument_names(batch))
    functions = nonlinear_functions(model)
    layers, _ = working_layers(model, gather({"like": np.empty(0)}))
    out = Moments(np.empty((*batch.shape, q)), np.empty((*batch.shape, q, q)))
    shared, root = matrices is not None and not any(matrices.strides[:-2]), None
    for point in np.ndindex(batch.shape):
        spread = layers[0][0] if scales is None else scales[point][:, None] * layers[0][0]
        if matrices is not None:
            root = root if shared and root is not None else _root(matrices[point].astype(float))
            spread = root @ spread
        number = np.ravel_multi_index(point, batch.shape) if numbers is None else numbers[point]
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[int(number)]))
        result = _sample(functions, layers, means[point], spread, draws, generator)
        out.mean[point], out.cov[point] = result
    return Moments(*map(batch.inputs.adopt, out))


@np.errstate(all="ignore")
def _monte_carlo(
    model: MLP,
    draws: int,
    seed: int,
    check: bool,
    numbers: Array,
    mean: Any,
    cov: Any = None,
    std: Any = None,
    corr: Any = None,
) -> Moments:
    """`numbers` places each point in a larger batch, or is None."""
    batch = batch_for(model, mean, cov, std, corr)
    if not batch.library.lazy:
        return _run(model, batch, draws, seed, check, numbers)
    q, task = widths(model)[-1], functools.partial(_monte_carlo, model, draws, seed, check)
    return Moments(*batch.defer(task, [(q,), (q, q)]))


def monte_carlo(
    model: MLP,
    mean: Any,
    cov: Any = None,
    *,
    std: Any = None,
    corr: Any = None,
    draws: int = 10**6,
    seed: int = 0,
    check: bool = True,
) -> Moments:
    """The sample mean and covariance of any network's output, for Gaussian inputs.

    The arguments are those of `propagate`. Each point gets `draws` draws of its own, which depend
    only on `seed` and on its place in the batch. Memory does not grow with `draws`.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> rg.monte_carlo(model, [0], std=1).mean.round(2)
    array([0.8])
    """
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed, 0)
    return _monte_carlo(model, draws, seed, check, None, mean, cov, std, corr)
