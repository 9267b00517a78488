"""What the sampling functions take for a model: an `MLP`, or any function of rows."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ._arguments.batch import Batch
from ._arguments.distributions import check_distributions, distribution_names
from ._arguments.frames import Frame
from ._arguments.functions import RowFunction, function_points
from ._arguments.inputs import gather
from ._arguments.labels import InputOrder
from ._arguments.unused import unused_inputs
from ._core.exact.layer import Affine
from ._core.exact.validity import DOUBLE_EPSILON
from ._core.ops import Array, Arrays
from ._engines.points import PerPoint, Points
from ._engines.tasks import ForwardPass
from ._libraries import library_of
from ._libraries.numpy import NUMPY
from ._model import MLP, batch_for, nonlinear_functions, widths, working_layers
from ._sampler.models.base import HostFunction

Predictor: TypeAlias = MLP | Callable[[Any], Any]


def host_layers(model: MLP) -> list[Affine]:
    """Its working layers, as NumPy arrays in float64."""
    return working_layers(model, gather({"like": np.empty(0)}))[0]


class NetworkRows:
    """A network as a function of rows, in float64 on the host whatever the points are."""

    epsilon = DOUBLE_EPSILON
    trusted = True

    def __init__(self, model: MLP, kernel: str) -> None:
        self.inputs, *_, self.outputs = widths(model)
        self._layers = tuple(host_layers(model))
        self._task = ForwardPass(nonlinear_functions(model))
        self._kernel = kernel

    def __call__(self, rows: Array, row_index: Array | None) -> Array:
        return NUMPY.run(self._task, Points((PerPoint(rows),), self._layers), self._kernel)[0]


def points_for(
    model: Predictor, mean: Any, cov: Any = None, std: Any = None, corr: Any = None, **shared: Any
) -> tuple[Batch, Frame | None]:
    """The uncertain inputs, and for a function the frame that they came in, if any."""
    if isinstance(model, MLP):
        return batch_for(model, mean, cov, std, corr, **shared), None
    return function_points(model, mean, cov, std, corr, **shared)


def differentiable_arrays(model: Predictor, batch: Batch) -> list[Array]:
    """List the arrays of a call by which its caller may want a gradient."""
    weights = sum(model.layers, ()) if isinstance(model, MLP) else ()
    return [*batch.arrays.values(), *weights]


def refusing_gradients(call: str, model: Predictor, batch: Batch, results: Arrays) -> Arrays:
    """Return results that have no gradient in a form that raises if one is asked of them."""
    return batch.library.refusing_gradients(call, results, differentiable_arrays(model, batch))


def input_names(model: Predictor) -> tuple[str, ...] | None:
    return model.input_names if isinstance(model, MLP) else None


def input_order(model: Predictor) -> InputOrder:
    unused = unused_inputs(model.layers) if isinstance(model, MLP) else ()
    return InputOrder(input_names(model), unused)


def numbers_of(mean: Any, frame: Frame | None) -> Any:
    return frame.numbers if frame else mean


def distributions_for(
    model: Predictor, given: Any, mean: Any, batch: Batch, frame: Frame | None
) -> tuple[str, ...] | None:
    """The name of each input's distribution, or None if all are normal."""
    if isinstance(given, str) and given == "normal":
        return None
    m = batch.inputs.like.shape[-1]
    names = distribution_names(given, numbers_of(mean, frame), input_order(model), m)
    return None if names.count("normal") == m else names


def rows_for(
    model: Predictor,
    like: Array,
    host: Batch,
    frame: Frame | None,
    distributions: Sequence[str] | None,
    kernel: str,
) -> HostFunction:
    """The model as the sampler calls it, once it and the distributions are found fit for that."""
    if distributions:
        check_distributions(host, distributions)
    if isinstance(model, MLP):
        return NetworkRows(model, kernel)
    rows = RowFunction(model, like, frame)
    rows.try_on(host, distributions or ["normal"])
    return rows


def lazy_outputs(model: Predictor, batch: Batch, frame: Frame | None) -> int:
    """The number of outputs. Only if a function refuses rows of ones is one point computed."""
    if isinstance(model, MLP):
        return widths(model)[-1]
    if frame and frame.size is not None:
        raise TypeError("the points are a frame and their uncertainty is lazy; compute it first")
    mean = batch.inputs.like
    ones = (library_of(mean._meta) or NUMPY).beside(np.ones(mean.shape[-1]), mean._meta)
    try:
        return RowFunction(model, ones).count_outputs(ones)
    except Exception:
        if not mean.size:
            raise
    first = mean[(0,) * (mean.ndim - 1)].compute()
    return RowFunction(model, first).count_outputs(first)
