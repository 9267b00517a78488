"""The dense network that the exact calls take."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from .._arguments.align.places import Places
from .._arguments.align.unused import ModelInputs, unused_inputs
from .._arguments.batch.batch import Batch
from .._arguments.batch.lazy import blockwise
from .._arguments.convert.arrays import CommonArrays
from .._arguments.read.plain import checked_kind, plain_array, python_numbers
from .._arguments.read.uncertainty import GivenUncertainty
from .._arguments.stages import exact_points, uncertain_points
from .._arguments.types import ArrayLike, Scaling, TableLike
from .._core.activations.base import Activation, Function
from .._core.exact import layer
from .._core.ops import Affine, Array
from .._engines.fused import FUSED_ACTIVATIONS, FusedActivation
from .._engines.tasks import ForwardPass
from .._folding import scaling
from .._libraries import library_of
from .._libraries.imports import when_imported
from .._libraries.numpy import NUMPY, cpu_engine
from . import weights
from .activations import Choice, definition, exact_definition, is_linear


def _parameter(name: str, x: Any) -> Array:
    library = library_of(x)
    if library is not None and library is not NUMPY:
        checked_kind(name, library, x)
        return x
    numbers = python_numbers(x)
    x = plain_array(name, x)
    if numbers is not None and all(map(math.isfinite, numbers)):
        return x  # torch.compile does not know the values of the array, so we leave it alone.
    if not np.isfinite(x).all():
        entry = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(x)))[0]]
        raise ValueError(f"{name} must be finite, and entry {entry} is not")
    return x if x.dtype.kind == "f" else x.astype(np.float64)


def _layers(layers: Iterable[Any]) -> tuple[Affine, ...]:
    results: list[Affine] = []
    for n, pair in enumerate(layers):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"layer {n} is a {type(pair).__name__}; expected a pair (weights, bias)"
            )
        a = _parameter(f"the weights of layer {n}", pair[0])
        c = _parameter(f"the bias of layer {n}", pair[1])
        c = c[0] if c.ndim == 2 and c.shape[0] == 1 else c  # A row broadcasts as a vector does.
        shape = tuple(a.shape)
        if a.ndim not in (1, 2) or 0 in shape:
            raise ValueError(
                f"the weights of layer {n} have shape {shape}; expected (inputs, outputs)"
            )
        if results and shape[0] != (width := layer.widths(results)[-1]):
            raise ValueError(
                f"the weights of layer {n} have shape {shape}; expected ({width}, outputs), since "
                f"layer {n - 1} has {width} outputs and a layer computes x @ weights + bias"
            )
        if (tuple(c.shape) or (1,)) != (outputs := layer.widths([(a, c)])[1:]):
            raise ValueError(
                f"the bias of layer {n} has shape {tuple(c.shape)}; expected {outputs}, since "
                f"its weights have shape {shape} and a layer computes x @ weights + bias"
            )
        results.append((a, c))
    if not results:
        raise ValueError("layers is empty; expected at least one pair (weights, bias)")
    return tuple(results)


class _Structure(NamedTuple):
    """What follows from the activations alone. It holds no weights, which may change in place."""

    nonlinear: tuple[Function, ...]
    exact: bool  # whether all of those have exact moments
    groups: tuple[tuple[int, ...], ...]  # the sequences of layers that those activations separate


def _structure(activations: Sequence[Choice]) -> _Structure:
    nonlinear = []
    groups = [[0]]
    for n, activation in enumerate(activations):
        if not is_linear(function := definition(activation)):
            nonlinear.append(function)
            groups.append([])
        groups[-1].append(n + 1)
    exact = all([isinstance(function, Activation) for function in nonlinear])  # noqa: C419
    return _Structure(tuple(nonlinear), exact, tuple(map(tuple, groups)))


class MLP:
    """A dense network: affine layers ``x @ weights + bias``, with an activation between each two.

    Calling the model gives its plain forward pass. `load` makes one from a file or a fitted model.

    Parameters
    ----------
    layers : list of (weights, bias)
        The arrays of each layer, from any array library, with the shapes (inputs, outputs) and
        (outputs,). A vector of weights means one output, and a bias may be a row, (1, outputs).
        The arrays are kept, not copied.
    activation : str, LeakyReLU, ELU or list, default "relu"
        One activation for all hidden layers, or one for each. These have exact moments: "relu",
        "abs", "relu6", "heaviside", "tanh", "sigmoid", "softplus", "silu", "gelu", "identity" and a
        `LeakyReLU`. These are only sampled: "selu", "softsign", "gelu_tanh" and an `ELU`.
    input_names : list of str, optional
        The names of the inputs, by which the columns of a table are matched.

    Raises
    ------
    ValueError
        If the shapes do not chain, a weight is not finite, or an activation is unknown.
    TypeError
        If a layer is no pair of arrays.

    Notes
    -----
    "silu" is x sigmoid(x). "gelu" is x Phi(x), and "gelu_tanh" is its usual approximation by tanh.
    "heaviside" is 1/2 at 0.

    For an activation on the output, end with a layer that changes nothing:
    ``(np.eye(q), np.zeros(q))``. The model is a JAX pytree, and can be pickled.

    Examples
    --------
    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])
    >>> model([[-2], [3]])
    array([[2.],
           [3.]])
    """

    def __init__(
        self,
        layers: Iterable[Sequence[ArrayLike]],
        activation: Choice | Sequence[Choice] = "relu",
        *,
        input_names: Iterable[str] | None = None,
    ) -> None:
        self._layers = _layers(layers)
        hidden = len(self._layers) - 1
        if isinstance(activation, str) or not isinstance(activation, Sequence):
            definition(activation)
            activation = (activation,) * hidden
        if len(activation) != hidden:
            q = widths(self)[-1]
            advice = (
                ". For an activation on the output, end with a layer that changes nothing: "
                f"layers + [(np.eye({q}), np.zeros({q}))]"
            )
            raise ValueError(
                f"activation has {len(activation)} entries; expected {hidden}, one for each "
                f"hidden layer{advice if len(activation) == hidden + 1 else ''}"
            )
        self._activation = tuple(activation)
        self._structure = _structure(self._activation)
        self._names = None if input_names is None else tuple(map(str, input_names))
        m = widths(self)[0]
        if self._names is not None and not len(self._names) == len(set(self._names)) == m:
            raise ValueError(f"input_names is {self._names}; expected {m} different names")

    @property
    def layers(self) -> tuple[tuple[Array, Array], ...]:
        """The pairs (weights, bias)."""
        return self._layers

    @property
    def activation(self) -> tuple[Choice, ...]:
        """The activation of each hidden layer."""
        return self._activation

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of the inputs, if they are known."""
        return self._names

    def __call__(self, x: TableLike) -> Array:
        """Compute the plain forward pass.

        Parameters
        ----------
        x : array_like or table, shape (..., m)
            The points. Columns that have names are matched to `input_names`.

        Returns
        -------
        array, shape (..., q)
            The outputs, in the library and the dtype of `x`.

        Raises
        ------
        ValueError
            If the shape or the names of `x` do not fit the model.

        Examples
        --------
        >>> import rectigauss as rg
        >>> rg.MLP([([2.0, 1.0], 0.5)], input_names=["T", "p"])({"p": 1.0, "T": 10.0})
        array([21.5])
        """
        batch = Batch(exact_points("x", x, inputs_of(self)), {"x": 1})
        task = ForwardPass(nonlinear_functions(self))
        prototype = batch.prototype
        if batch.library.lazy:
            return batch.defer(blockwise(self), task.shapes(self._layers, prototype))["value"]
        with batch.library.scope(prototype):
            batch.reserve(task.shapes(self._layers, prototype))
            layers, low_parts = working_layers(self, batch.common)
            return batch.run(task, ["x"], forward_kernel(batch), layers, low_parts)["value"]

    def scaled(self, inputs: Scaling | None = None, outputs: Scaling | None = None) -> MLP:
        """Make a model on raw values, from one that was trained on values scaled outside it.

        Parameters
        ----------
        inputs, outputs : tuple or scikit-learn transformer, optional
            The scaling of the inputs, and that of the outputs. Each is a fitted affine transformer,
            or a pair ``(centre, scale)`` with scaled = (raw - centre) / scale. The two parts are
            numbers, or have the shape (m,) for the inputs and (q,) for the outputs.

        Returns
        -------
        MLP
            A new model. The layers that take up the scaling are in float64.

        Raises
        ------
        ValueError
            If a scale is 0, a shape does not fit, or a transformer is not affine.
        TypeError
            If an argument is neither a pair nor a transformer.

        Examples
        --------
        >>> import rectigauss as rg
        >>> model = rg.MLP([([[1]], [0]), ([1], 0)])
        >>> model.scaled(inputs=(20, 5), outputs=(100, 10))([30])
        array([120.])
        """
        layers = list(self._layers)
        names: Sequence[str] | None = self._names
        if inputs is not None:
            layers[0], names = scaling.with_raw_inputs(layers[0], inputs, names)
        if outputs is not None:
            layers[-1] = scaling.with_raw_outputs(layers[-1], outputs)
        return MLP(layers, self._activation, input_names=names)

    def __repr__(self) -> str:
        shape = "-".join(map(str, widths(self)))
        return f"<MLP {shape}, activation={list(self._activation)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle then holds public names alone, and opens in every later release.
        return functools.partial(MLP, input_names=self._names), (self._layers, self._activation)


def forward_kernel(batch: Batch) -> str:
    """Choose the CPU kernel for a forward pass in NumPy. Other libraries fuse their own steps."""
    if batch.library is not NUMPY or isinstance(cpu_engine(), str):
        return "portable"
    return "fused"


def _flatten(model: MLP) -> tuple[Any, Any]:
    return model._layers, (model._activation, model._names)


def _unflatten(static: Any, layers: Any) -> MLP:
    # JAX puts arbitrary objects in the leaves, so nothing is checked.
    model = object.__new__(MLP)
    model._layers = tuple(layers)
    model._activation, model._names = static
    model._structure = _structure(model._activation)
    return model


# JAX flattens the arguments of a transformed function before any code of ours runs. So we register
# the class as soon as JAX is imported.
when_imported("jax", lambda jax: jax.tree_util.register_pytree_node(MLP, _flatten, _unflatten))


def widths(model: MLP) -> tuple[int, ...]:
    """Return the number of inputs, and then the number of outputs of each layer."""
    return layer.widths(model.layers)


def inputs_of(model: MLP) -> ModelInputs:
    """Describe the inputs of a model, for the stages that read the arguments of a call."""
    return ModelInputs(model._layers, model._names, unused_inputs(model._layers))


def batch_for(model: MLP, mean: Any, given: GivenUncertainty) -> Batch:
    """Return the batch of uncertain points for a network, from the caller's arguments."""
    if not isinstance(model, MLP):
        advice = ""
        if callable(model) or hasattr(model, "predict"):
            f = "model" if callable(model) else "model.predict"
            advice = (
                ". Any other function has no exact answer, and is sampled with stated errors: "
                f"rectigauss.estimate({f}, mean, std=std)"
            )
        raise TypeError(
            f"model is a {type(model).__name__}; expected an MLP, which rectigauss.load makes "
            f"from a file or a fitted model{advice}"
        )

    def find_outputs() -> Places:
        return Places.named("output", widths(model)[-1], None)

    return uncertain_points(inputs_of(model), find_outputs, mean, given)


def nonlinear_functions(model: MLP) -> tuple[Function, ...]:
    """Return the activations that are not linear, in order."""
    return model._structure.nonlinear


def exact_activations(model: MLP) -> tuple[Activation, ...]:
    """Return the activations that are not linear, or raise if one has no exact moments."""
    if not model._structure.exact:
        for activation in model.activation:
            exact_definition(activation)
    return cast("tuple[Activation, ...]", model._structure.nonlinear)


def lone_activation(model: MLP) -> FusedActivation | None:
    """Return the activation of a model that has just two layers, if the kernels take it whole."""
    functions = model._structure.nonlinear
    if len(model._layers) == 2 and functions and isinstance(functions[0], FUSED_ACTIVATIONS):
        return functions[0]
    return None


def why_inexact(model: MLP) -> str | None:
    """Name what rules out an exact answer for this model, or return None."""
    if (depth := len(nonlinear_functions(model))) > 1:
        return f"{depth} nonlinear layers"
    sampled = (x for x in model.activation if not isinstance(definition(x), Activation))
    return next((f"the activation {x!r}" for x in sampled), None)


def working_layers(model: MLP, inputs: CommonArrays, precise: int = 1) -> weights.WorkingLayers:
    """Return the model's layers for a call. In float32 the first `precise` keep all digits."""
    return weights.working(model._layers, model._structure.groups, inputs, precise)
