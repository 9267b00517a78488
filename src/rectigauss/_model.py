"""The network."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from . import _pytree
from ._activations import LeakyReLU, definition, is_linear
from ._backends import backend_of, numpy_backend
from ._backends.base import Backend, Job
from ._batch import Batch, blockwise
from ._core.activation import Activation
from ._core.layer import Affine
from ._core.ops import Array, Arrays
from ._inputs import Inputs, checked_kind, gather, plain_array
from ._labels import by_name


def _parameter(name: str, x: Any) -> Array:
    backend = backend_of(x)
    if backend not in (None, numpy_backend()):
        checked_kind(name, backend, x)
        return x
    x = plain_array(name, x)
    if not np.isfinite(x).all():
        entry = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(x)))[0]]
        raise ValueError(f"{name} must be finite, and entry {entry} is not")
    return x if x.dtype.kind == "f" else x.astype(np.float64)


def _width(weights: Array) -> int:
    return weights.shape[1] if weights.ndim == 2 else 1


def _layers(layers: Iterable[Any]) -> tuple[Affine, ...]:
    results: list[Affine] = []
    for n, layer in enumerate(layers):
        if not isinstance(layer, tuple | list) or len(layer) != 2:
            raise TypeError(
                f"layer {n} is a {type(layer).__name__}; expected a pair (weights, bias)"
            )
        a = _parameter(f"the weights of layer {n}", layer[0])
        c = _parameter(f"the bias of layer {n}", layer[1])
        shape = tuple(a.shape)
        if a.ndim not in (1, 2) or 0 in shape:
            raise ValueError(
                f"the weights of layer {n} have shape {shape}; expected (inputs, outputs)"
            )
        if results and shape[0] != (width := _width(results[-1][0])):
            raise ValueError(
                f"the weights of layer {n} have shape {shape}; expected ({width}, outputs), since "
                f"layer {n - 1} has {width} outputs and a layer computes x @ weights + bias"
            )
        if (tuple(c.shape) or (1,)) != (_width(a),):
            raise ValueError(
                f"the bias of layer {n} has shape {tuple(c.shape)}; expected ({_width(a)},), since "
                f"its weights have shape {shape} and a layer computes x @ weights + bias"
            )
        results.append((a, c))
    if not results:
        raise ValueError("layers is empty; expected at least one pair (weights, bias)")
    return tuple(results)


class MLP:
    """A dense network: affine layers `x @ weights + bias`, with an activation between each two.

    Args:
        layers: Pairs (weights, bias) of shapes (inputs, outputs) and (outputs,), from any array
            library. A vector of weights means one output. The arrays are kept, not copied.
        activation: One for all hidden layers, or a sequence with one for each. See
            `activation_moments` for the choices.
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
        activation: str | LeakyReLU | Sequence[str | LeakyReLU] = "relu",
        *,
        input_names: Iterable[str] | None = None,
    ) -> None:
        self._layers = _layers(layers)
        hidden = len(self._layers) - 1
        if isinstance(activation, str) or not isinstance(activation, Sequence):
            definition(activation)
            activation = (activation,) * hidden
        if len(activation) != hidden:
            raise ValueError(
                f"activation has {len(activation)} entries; expected {hidden}, "
                "one for each hidden layer"
            )
        self._activation = tuple(activation)
        self._functions = tuple(map(definition, activation))
        self._names = None if input_names is None else tuple(map(str, input_names))
        m = widths(self)[0]
        if self._names is not None and not len(self._names) == len(set(self._names)) == m:
            raise ValueError(f"input_names is {self._names}; expected {m} different names")
        _pytree.register(MLP, _flatten, _unflatten)

    @property
    def layers(self) -> tuple[tuple[Array, Array], ...]:
        """The pairs (weights, bias)."""
        return self._layers

    @property
    def activation(self) -> tuple[str | LeakyReLU, ...]:
        """The activation of each hidden layer."""
        return self._activation

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of the inputs, if they are known."""
        return self._names

    def __call__(self, x: Any) -> Array:
        """The plain forward pass, from (..., m) to (..., q)."""
        inputs = gather(by_name({"x": x}, self._names), parameters(self))
        check_points(self, "x", inputs.like)
        batch, sizes = Batch(inputs, {"x": 1}), widths(self)
        if batch.backend.lazy:
            return batch.defer(blockwise(self), [sizes[-1:]])[0]
        with batch.backend.scope(inputs.like):
            batch.reserve([sizes[-1:]])
            functions, layers = merged(self, inputs)
            job = Job(_forward, functions, layers, entries=8 * max(sizes))
            return batch.run(job, ["x"], [sizes[-1:]])[0]

    def __repr__(self) -> str:
        shape = "-".join(map(str, widths(self)))
        return f"<MLP {shape}, activation={list(self._activation)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle then holds public names alone, and opens in every later release.
        return functools.partial(MLP, input_names=self._names), (self._layers, self._activation)


def _flatten(model: MLP) -> tuple[Any, Any]:
    return model._layers, (model._activation, model._functions, model._names)


def _unflatten(static: Any, layers: Any) -> MLP:
    # JAX puts arbitrary objects in the leaves, so nothing is checked.
    model = object.__new__(MLP)
    model._layers = tuple(layers)
    model._activation, model._functions, model._names = static
    return model


def _forward(
    backend: Backend, functions: Sequence[Activation], layers: Sequence[Affine], x: Array
) -> Arrays:
    for function, (a, c) in zip((None, *functions), layers, strict=True):
        x = backend.matmul(x if function is None else function.value(backend, x), a) + c[None, :]
    return (x,)


def widths(model: MLP) -> tuple[int, ...]:
    """The number of inputs, then that of each layer's outputs."""
    return model.layers[0][0].shape[0], *(_width(a) for a, _ in model.layers)


def parameters(model: MLP) -> list[Array]:
    return [x for layer in model.layers for x in layer]


def functions_of(model: MLP) -> tuple[Activation, ...]:
    return model._functions


def nonlinear_layers(model: MLP) -> int:
    return sum(not is_linear(function) for function in model._functions)


def check_points(model: MLP, name: str, x: Array) -> None:
    m = model.layers[0][0].shape[0]
    if x.ndim < 1 or x.shape[-1] != m:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}; expected (..., {m}), as the model has {m} inputs"
        )


def merged(model: MLP, inputs: Inputs) -> tuple[tuple[Activation, ...], list[Affine]]:
    """The nonlinear activations, and the affine maps around them as matrices like the inputs."""
    backend, functions, layers = inputs.backend, [], list[Affine]()
    for function, layer in zip((None, *model._functions), model.layers, strict=True):
        a, c = map(inputs.adopt, layer)
        a, c = a if a.ndim == 2 else a[:, None], c if c.ndim else c[None]
        if function is not None and is_linear(function):
            before, offset = layers.pop()
            a, c = backend.matmul(before, a), backend.matmul(offset, a) + c
        elif function is not None:
            functions.append(function)
        layers.append((a, c))
    return tuple(functions), layers
