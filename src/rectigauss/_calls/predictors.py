"""Treats an `MLP` and a function of rows alike, for the calls that take either."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._arguments.align.order import InputOrder
from .._arguments.align.places import Places
from .._arguments.align.unused import ModelInputs
from .._arguments.batch.batch import Batch
from .._arguments.batch.effects import output_terms
from .._arguments.convert.arrays import gather
from .._arguments.frames import Frame
from .._arguments.read.terms import PREDICTION, EffectTerm
from .._arguments.read.uncertainty import GivenUncertainty
from .._arguments.stages import batch_of_blocks, input_places
from .._core.exact.validity import DOUBLE_EPSILON
from .._core.ops import Affine, Array, Results
from .._engines.points import PerPoint, Points
from .._engines.tasks import ForwardPass, Shapes
from .._libraries.numpy import NUMPY
from .._model.mlp import MLP, batch_for, inputs_of, nonlinear_functions, widths, working_layers
from .functions import CallPoints, RowFunction, function_points, output_places
from .traced_functions import outputs_of

_TINY_STEP = 2.0**-200  # An activation's `change` keeps the digits of any step.
_JACOBIAN_ENTRIES = 2**18
Predictor: TypeAlias = MLP | Callable[[Any], Any]


def host_layers(model: MLP) -> list[Affine]:
    """Return a network's working layers, as NumPy arrays in float64."""
    return working_layers(model, gather({"prototype": np.empty(0)})).layers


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
        # We multiply from the end of the network that has fewer units.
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


def points_for(model: Predictor, mean: Any, given: GivenUncertainty) -> CallPoints:
    """Return the uncertain points of any model, from the caller's arguments."""
    if isinstance(model, MLP):
        return CallPoints(batch_for(model, mean, given), None)
    return function_points(model, mean, given)


def differentiable_arrays(model: Predictor, batch: Batch) -> list[Array]:
    """List the arrays of a call by which its caller may want a gradient."""
    weights = sum(model.layers, ()) if isinstance(model, MLP) else ()
    return [*batch.arrays.values(), *weights]


def refusing_gradients(call: str, model: Predictor, batch: Batch, results: Results) -> Results:
    """Return results that have no gradient in a form that raises if one is asked of them."""
    return batch.library.refusing_gradients(call, results, differentiable_arrays(model, batch))


def input_names(model: Predictor) -> tuple[str, ...] | None:
    return model.input_names if isinstance(model, MLP) else None


def model_inputs(model: Predictor) -> ModelInputs:
    """Describe the inputs of a model. Nothing is known of those of a function."""
    return inputs_of(model) if isinstance(model, MLP) else ModelInputs()


def input_order(model: Predictor) -> InputOrder:
    inputs = model_inputs(model)
    return InputOrder(inputs.names, inputs.unused)


def numbers_of(mean: Any, frame: Frame | None) -> Any:
    return frame.numbers if frame else mean


def places_of_inputs(model: Predictor, mean: Any, frame: Frame | None) -> Places:
    """Return the inputs, for arguments that name them. `mean` is as the caller gave it."""
    return input_places(model_inputs(model), numbers_of(mean, frame))


def places_of_outputs(model: Predictor, batch: Batch, frame: Frame | None) -> Places:
    """Return the outputs. A function shows them at one of the points."""
    if isinstance(model, MLP):
        return Places.named("output", widths(model)[-1], None)
    return output_places(model, batch.prototype, frame)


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
    model: Predictor, batch: Batch, of_block: Callable[..., Results], shapes: Shapes
) -> Results:
    """Return lazy results of `of_block(batch, row_index)`, for each block as a batch of its own.

    `row_index` places each point of the block in the whole batch.
    """
    return batch.defer(
        functools.partial(_on_block, model_inputs(model), batch.effects, of_block), shapes
    )


def _on_block(
    model: ModelInputs,
    terms: tuple[EffectTerm, ...],
    of_block: Callable[..., Results],
    row_index: Array,
    **blocks: Array,
) -> Results:
    return of_block(batch_of_blocks(model, terms, blocks), row_index)
