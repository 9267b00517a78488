"""What the sampling functions take for a model: an `MLP`, or any function of rows."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ._arguments.batch import Batch
from ._arguments.frames import Frame
from ._arguments.functions import RowFunction, function_points, output_places
from ._arguments.inputs import gather
from ._arguments.labels import InputOrder
from ._arguments.places import Places
from ._arguments.reduction import output_terms
from ._arguments.terms import PREDICTION, Term
from ._arguments.traced_functions import outputs_of
from ._arguments.uncertainty import batch_of_blocks, input_places
from ._arguments.unused import unused_inputs
from ._core.exact.layer import Affine
from ._core.exact.validity import DOUBLE_EPSILON
from ._core.ops import Array, Arrays
from ._engines.points import PerPoint, Points
from ._engines.tasks import ForwardPass, Shape
from ._libraries.numpy import NUMPY
from ._model import MLP, batch_for, nonlinear_functions, widths, working_layers

_TINY_STEP = 2.0**-200  # An activation's `change` keeps the digits of any step.
_JACOBIAN_ENTRIES = 2**18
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

    @property
    def is_continuous(self) -> bool:
        return all(f.is_continuous for f in self._task.activations)

    def jacobians(self, rows: Array) -> Array:
        """Return the derivatives at rows (N, m), as (N, m, q). A kink gets its mean slope."""
        widest = max(a.shape[1] for a, _ in self._layers) * min(self.inputs, self.outputs)
        size = max(1, _JACOBIAN_ENTRIES // widest)
        return np.concatenate(
            [self._jacobians(rows[n : n + size]) for n in range(0, len(rows), size)]
        )

    def _jacobians(self, x: Array) -> Array:
        count = len(x)
        slopes = []
        for f, (a, c) in zip(self._task.activations, self._layers, strict=False):
            x = x @ a + c
            step = np.full(x.shape, _TINY_STEP)
            slopes.append((f.change(NUMPY, x, step) - f.change(NUMPY, x, -step)) / (2 * _TINY_STEP))
            x = f.value(NUMPY, x)
        # We multiply from the narrower end of the network.
        weights = [a for a, _ in self._layers]
        backward = self.outputs < self.inputs
        if backward:
            weights = [a.T for a in reversed(weights)]
            slopes.reverse()
        product = np.broadcast_to(weights[0], (count, *weights[0].shape))
        for slope, a in zip(slopes, weights[1:], strict=True):
            product = ((product * slope[:, None]).reshape(-1, len(a)) @ a).reshape(
                count, -1, a.shape[1]
            )
        return product.mT if backward else product


def points_for(
    model: Predictor, mean: Any, cov: Any, std: Any, corr: Any, **more: Any
) -> tuple[Batch, Frame | None]:
    """The uncertain inputs, and for a function the frame that they came in, if any."""
    if isinstance(model, MLP):
        return batch_for(model, mean, cov, std, corr, **more), None
    return function_points(model, mean, cov, std, corr, **more)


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


def places_of_inputs(model: Predictor, mean: Any, frame: Frame | None) -> Places:
    """Return the inputs, for arguments that name them. `mean` is as the caller gave it."""
    layers = model.layers if isinstance(model, MLP) else ()
    return input_places(layers, input_names(model), numbers_of(mean, frame))


def places_of_outputs(model: Predictor, batch: Batch, frame: Frame | None) -> Places:
    """Return the outputs. A function shows them at one of the points."""
    if isinstance(model, MLP):
        return Places.named("output", widths(model)[-1], None)
    return output_places(model, batch.inputs.like, frame)


def with_predictions(
    model: Predictor, batch: Batch, frame: Frame | None, differentiable: bool = False
) -> Batch:
    """Add the model's outputs at the points, if an effect on the output depends on them.

    Those of a function carry a gradient only if they must be `differentiable`.
    """
    needing = [term for term in output_terms(batch) if term.depends_on_levels]
    if not needing:
        return batch
    mean = batch.arrays["mean"]
    if isinstance(model, MLP):
        return batch.with_array(PREDICTION, model(mean), 1)
    if differentiable and batch.library is not NUMPY and batch.size:
        xp = batch.library.xp
        rows = xp.reshape(mean, (-1, mean.shape[-1]))
        # Many functions drop the axis of a single row.
        y = outputs_of(model, xp.concat([rows, rows[:1, :]])).y[:-1, :]
        return batch.with_array(PREDICTION, xp.reshape(y, (*mean.shape[:-1], y.shape[1])), 1)
    f = RowFunction(model, mean, frame)
    f.outputs = batch.arrays[str(needing[0].std or needing[0].cov)].shape[-1]
    rows = batch.library.to_numpy(mean).reshape(-1, f.inputs)
    y = f.at_points(rows, np.arange(len(rows))) if len(rows) else np.empty(0)
    y = y.reshape(*mean.shape[:-1], f.outputs)
    return batch.with_array(PREDICTION, batch.library.beside(y, mean), 1)


def deferred(
    model: Predictor, batch: Batch, of_block: Callable[..., Arrays], shapes: Sequence[Shape]
) -> Arrays:
    """Return lazy results of `of_block(batch, numbers)`, for each block as a batch of its own.

    `numbers` places each point of the block in the whole batch.
    """
    layers = model.layers if isinstance(model, MLP) else ()
    return batch.defer(functools.partial(_on_block, layers, batch.effects, of_block), shapes)


def _on_block(
    layers: Sequence[Affine],
    terms: tuple[Term, ...],
    of_block: Callable[..., Arrays],
    numbers: Array,
    **blocks: Array,
) -> Arrays:
    return tuple(of_block(batch_of_blocks(layers, terms, blocks), numbers))
