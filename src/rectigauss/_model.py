"""The network."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ._activations import Choice, definition, exact_definition, is_linear
from ._arguments import weights
from ._arguments.batch import Batch, blockwise
from ._arguments.inputs import Inputs, checked_kind, plain_array, python_numbers
from ._arguments.places import Places
from ._arguments.uncertainty import model_inputs, uncertain_points
from ._core.activations.base import Activation, Function
from ._core.exact import layer
from ._core.exact.layer import Affine
from ._core.ops import Array, Arrays
from ._engines.fused import FUSED_ACTIVATIONS, FusedActivation
from ._engines.tasks import ForwardPass
from ._folding import scaling
from ._libraries import library_of
from ._libraries.imports import when_imported
from ._libraries.numpy import NUMPY, cpu_engine


def _parameter(name: str, x: Any) -> Array:
    library = library_of(x)
    if library is not None and library is not NUMPY:
        checked_kind(name, library, x)
        return x
    numbers, x = python_numbers(x), plain_array(name, x)
    if numbers is not None and all(map(math.isfinite, numbers)):
        return x  # without a look at the array, whose values torch.compile does not know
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
    exact: bool  # whether they all have exact moments
    groups: tuple[tuple[int, ...], ...]  # the layers before, between and after them


def _structure(activations: Sequence[Choice]) -> _Structure:
    nonlinear, groups = [], [[0]]
    for n, activation in enumerate(activations):
        if not is_linear(function := definition(activation)):
            nonlinear.append(function)
            groups.append([])
        groups[-1].append(n + 1)
    exact = all([isinstance(function, Activation) for function in nonlinear])  # noqa: C419
    return _Structure(tuple(nonlinear), exact, tuple(map(tuple, groups)))


class MLP:
    """A dense network: affine layers `x @ weights + bias`, with an activation between each two.

    Args:
        layers: Pairs (weights, bias) of shapes (inputs, outputs) and (outputs,), from any array
            library. A vector of weights means one output, and a bias may also be (1, outputs).
            The arrays are kept, not copied.
        activation: One for all hidden layers, or a sequence with one for each. The
            choices are those of `activation_moments`, and these, which have no exact moments:
            "selu", "softsign", "gelu_tanh" and an `ELU`.
        input_names: The names of the inputs, by which the columns of a table are matched.

    >>> import rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])
    >>> model([[-2], [3]])
    array([[2.],
           [3.]])
    """

    def __init__(
        self,
        layers: Iterable[tuple[Any, Any]],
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

    def __call__(self, x: Any) -> Array:
        """The plain forward pass, from (..., m) to (..., q)."""
        batch = Batch(model_inputs({"x": x}, self._layers, self._names), {"x": 1})
        task, like = ForwardPass(nonlinear_functions(self)), batch.inputs.like
        if batch.library.lazy:
            return batch.defer(blockwise(self), task.shapes(self._layers, like))[0]
        with batch.library.scope(like):
            batch.reserve(task.shapes(self._layers, like))
            layers, remainders = working_layers(self, batch.inputs)
            return batch.run(task, ["x"], forward_kernel(batch), layers, remainders)[0]

    def scaled(self, inputs: Any = None, outputs: Any = None) -> "MLP":
        """A new model on raw values, for one that was trained on values scaled outside it.

        Each argument is a fitted affine scikit-learn transformer, or a pair (centre, scale) with
        scaled = (raw - centre) / scale. The layers that take up the scaling become float64.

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


# A transformation flattens its arguments before any code of ours runs, so this cannot wait.
when_imported("jax", lambda jax: jax.tree_util.register_pytree_node(MLP, _flatten, _unflatten))


def widths(model: MLP) -> tuple[int, ...]:
    """The number of inputs, then that of each layer's outputs."""
    return layer.widths(model.layers)


def batch_for(model: MLP, mean: Any, cov: Any, std: Any, corr: Any, **more: Any) -> Batch:
    """The uncertain inputs of a model, as a caller gave them. See `uncertain_points`."""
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

    return uncertain_points(model._layers, model._names, find_outputs, mean, cov, std, corr, **more)


def nonlinear_functions(model: MLP) -> tuple[Function, ...]:
    """The activations that are not linear, in order."""
    return model._structure.nonlinear


def exact_activations(model: MLP) -> tuple[Activation, ...]:
    """The same, or an error if one of them has no exact moments."""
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
    """What the model has that rules out an exact answer, if anything."""
    if (depth := len(nonlinear_functions(model))) > 1:
        return f"{depth} nonlinear layers"
    sampled = (x for x in model.activation if not isinstance(definition(x), Activation))
    return next((f"the activation {x!r}" for x in sampled), None)


def working_layers(model: MLP, inputs: Inputs, precise: int = 1) -> tuple[list[Affine], Arrays]:
    """The affine maps around the nonlinear activations, and any remainders of the first few."""
    return weights.working(model._layers, model._structure.groups, inputs, precise)
