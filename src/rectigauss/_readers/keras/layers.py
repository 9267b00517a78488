"""The architecture in a Keras file, of any version, replayed on one sample."""

import functools
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.ops import Array
from ..._folding.refusals import Unsupported, at, unsupported
from ..._folding.signal import Signal, normalised, real
from .. import assumptions as assumptions
from .stores import ByPosition, Place, Store, Trail

Config = dict[str, Any]

_MODELS = ("Sequential", "Functional", "Model")
_INERT = ("InputLayer", "Identity", "ActivityRegularization")
_NOISE = ("Dropout", "AlphaDropout", "GaussianDropout", "GaussianNoise")
# Keras's own class of this name saves at least one of these settings.
_SETTINGS = dict(
    ReLU={"max_value"},
    LeakyReLU={"negative_slope", "alpha"},
    ELU={"alpha"},
    Softmax={"axis"},
    Dropout={"rate", "p"},
    GaussianNoise={"stddev", "sigma"},
    Normalization={"axis"},
    BatchNormalization={"epsilon"},
)
_EPSILON = 1e-7  # Keras's Normalization never divides by less than this.


def _class(layer: Config) -> str:
    """Return the name of a layer's class, qualified if the class is not Keras's own."""
    name = layer["class_name"]
    registered = layer.get("registered_name")
    if (module := layer.get("module")) is None:
        custom = registered and not (name in _MODELS and registered == name)
        return f"the custom class {registered}" if custom else name
    own = module.partition(".")[0] in ("keras", "tf_keras", "tensorflow")
    return name if own else f"{module}.{name}"


def _check_built_in(kind: str, config: Config) -> None:
    """Refuse a custom class that has the name of a built-in one.

    An `.h5` file names no module, so only the layer's settings can tell the two apart.
    """
    if kind in _SETTINGS and not config.keys() & _SETTINGS[kind]:
        raise unsupported("a class of this name that is not Keras's own")
    dtype = config.get("dtype")
    dtype = dtype["config"].get("name") if isinstance(dtype, dict) else dtype
    if isinstance(dtype, str) and "float" not in dtype:
        if kind != "InputLayer":
            raise unsupported(f"a layer that computes in {dtype}")
        assumptions.add(f"the Keras model rounds its input to {dtype}, and the MLP does not")


def _activate(x: Signal, activation: Any) -> Signal:
    if isinstance(activation, dict):
        if activation["class_name"] != "function":
            with at(_class(activation)):
                return _layer(x, _class(activation), activation["config"], _no_variables)
        raise unsupported(f"the custom activation {activation['config']!r}")
    if activation in ("linear", None):
        return x
    if activation in ("relu", "gelu", "tanh", "sigmoid", "softplus", "silu", "selu", "softsign"):
        return x.activated(activation)
    if activation == "swish":
        return x.activated("silu")
    if activation in ("elu", "celu"):
        return x.elu()
    if activation in ("softmax", "log_softmax"):
        return x.ended(activation)
    if activation in ("relu6", "hard_tanh"):
        return x.clipped(0.0, 6.0) if activation == "relu6" else x.clipped(-1.0, 1.0)
    if activation == "leaky_relu":
        return x.leaky(0.2)
    raise unsupported(f"the activation {activation!r}")


def _no_variables(*names: str) -> list[Array]:
    raise unsupported("an activation with variables of its own")


def _value(x: Any) -> Any:
    """Return a number or an array from a configuration, without Keras's wrapping."""
    while isinstance(x, dict):
        x = x["config"] if "config" in x else x["value"]
    return [_value(item) for item in x] if isinstance(x, list) else x


def _normalization(x: Signal, config: Config, variables: Callable[..., list[Array]]) -> Signal:
    if config.get("mean") is None:
        mean, variance, _ = variables("mean", "variance", "count")
    else:
        mean = real(_value(config["mean"]))
        variance = real(_value(config["variance"]))
    axis = _value(config.get("axis", -1))
    axes = sorted(int(n) % x.ndim for n in np.ravel([] if axis is None else axis))
    kept = [x.shape[n] for n in axes]
    shape = [size if n in axes else 1 for n, size in enumerate(x.shape)]
    mean, variance = ((value * np.ones(kept)).reshape(shape) for value in (mean, variance))
    std = np.maximum(np.sqrt(variance), _EPSILON)
    return x * std + mean if config.get("invert") else (x - mean) / std


def _layer(x: Signal, kind: str, config: Config, variables: Callable[..., list[Array]]) -> Signal:
    """Apply one layer of the class `kind`. `variables` fetches its weights by their names."""
    _check_built_in(kind, config)
    if kind in _INERT + _NOISE:
        return x
    if kind == "Dense":
        if config.get("quantization_config") or "Quantized" in json.dumps(config.get("dtype")):
            raise unsupported("a quantised layer")
        kernel, *bias = variables(
            "kernel", *["bias"] * bool(config.get("use_bias", config.get("bias", True)))
        )
        return _activate(x @ kernel + sum(bias), config.get("activation"))
    if kind == "Activation":
        return _activate(x, config["activation"])
    if kind == "Normalization":
        return _normalization(x, config, variables)
    if kind == "BatchNormalization":
        if config.get("mode"):
            raise unsupported("a mode that uses the statistics of each batch or sample")
        names = ["gamma"] * config.get("scale", True) + ["beta"] * config.get("center", True)
        names += ["moving_mean", "moving_variance"]
        found = {"gamma": 1.0, "beta": 0.0, **dict(zip(names, variables(*names), strict=True))}
        (axis,) = np.ravel(config.get("axis", -1))
        order = ("moving_mean", "moving_variance", "gamma", "beta")
        return normalised(x, axis, config.get("epsilon", 1e-3), *map(found.get, order))
    if kind == "Rescaling":
        return x * _value(config["scale"]) + _value(config.get("offset", 0.0))
    if kind == "ReLU":
        if threshold := _value(config.get("threshold", 0)):
            raise unsupported(f"threshold={threshold}, which makes the function jump,")
        return x.leaky(_value(config.get("negative_slope", 0.0)), _value(config.get("max_value")))
    if kind == "LeakyReLU":
        return x.leaky(_value(config.get("negative_slope", config.get("alpha", 0.3))))
    if kind == "ELU":
        return x.elu(_value(config.get("alpha", 1.0)))
    if kind == "PReLU":
        return x.leaky(*variables("alpha"))
    if kind == "Softmax":
        return x.ended("Softmax")
    if kind == "Flatten":
        if config.get("data_format") == "channels_first":
            x = x.rearranged(lambda y: np.moveaxis(y, 1, -1))
        return x.reshape(1, -1)
    if kind == "Reshape":
        return x.reshape(1, *_value(config["target_shape"]))
    raise unsupported()


def _mentions(value: Any, names: set[str]) -> list[str]:
    """List the layers that a description of connections names, in either Keras version."""
    if isinstance(value, dict):
        if value.get("training"):
            raise unsupported("a layer that is called with training=True")
        return _mentions(list(value.values()), names)
    if not isinstance(value, list):
        return []
    if len(value) >= 3 and isinstance(value[0], str) and value[0] in names:
        return [value[0], *_mentions(value[3:], names)]
    return [name for item in value for name in _mentions(item, names)]


def _layers(model: Config) -> list[Config]:
    """List the layers of a model. Each must take the result of the one before, and no other."""
    config = model["config"]
    layers = config if isinstance(config, list) else config["layers"]
    if _class(model) != "Sequential":
        order = [layer["config"]["name"] for layer in layers]
        for n, layer in enumerate(layers):
            if _mentions(layer["inbound_nodes"], set(order)) != order[max(0, n - 1) : n]:
                raise unsupported(f"a branch, at {_class(layer)} (layer {order[n]!r}),")
        if _mentions(config["output_layers"], set(order)) != order[-1:]:
            raise unsupported("a branch to several outputs")
    elif len({layer["config"]["name"] for layer in layers}) < len(layers):
        raise unsupported("a layer that is used twice")
    return layers


class _Replay:
    """Applies the layers of a model to a signal, with the variables from a store.

    It remembers where each layer first occurred, since a `.keras` file stores a shared layer only
    there.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self.seen: list[tuple[Config, Trail]] = []

    def _earlier(self, layer: Config) -> Trail | None:
        number = layer.get("shared_object_id")
        if number is None or not isinstance(self.store, ByPosition):
            return None
        found = [
            trail
            for other, trail in self.seen
            if other["config"]["name"] == layer["config"]["name"]
            and (_class(other), other.get("shared_object_id", number)) == (_class(layer), number)
        ]
        if found[1:]:
            raise Unsupported("it is shared, and several earlier layers have its name")
        return found[0] if found else None

    def __call__(self, x: Signal, model: Config, trail: Trail = ()) -> Signal:
        layers = _layers(model)
        earlier = [self._earlier(layer) for layer in layers]
        kinds = [
            None if first else _class(layer) for layer, first in zip(layers, earlier, strict=True)
        ]
        for n, layer in enumerate(layers):
            kind = _class(layer)
            name = layer["config"]["name"]
            path = earlier[n] or (
                *trail,
                Place(kind, name, kinds[:n].count(kind), kinds.count(kind)),
            )
            if not earlier[n] and (layer, path) not in self.seen:
                self.seen.append((layer, path))
            with at(f"{kind} (layer {name!r})"):
                if kind in _MODELS:
                    x = self(x, layer, path)
                else:
                    x = _layer(x, kind, layer["config"], functools.partial(self._variables, path))
        return x

    def _variables(self, trail: Trail, *names: str) -> list[Array]:
        return self.store(trail, list(names))


def stated_shape(model: Config) -> list[int | None]:
    """Return the shape of one sample, with None for an axis of any length."""
    first = _layers(model)[0]
    for source in (
        first["config"],
        first.get("build_config"),
        model.get("build_config"),
        model["config"],
    ):
        for key in ("batch_shape", "batch_input_shape", "input_shape", "build_input_shape"):
            if isinstance(source, dict) and (shape := _value(source.get(key))):
                return shape[1:]
    if _class(first) in _MODELS:
        return stated_shape(first)
    if size := first["config"].get("input_dim"):
        return [size]
    raise ValueError("it was saved before it was built, so it has no input shape")


def output(text: str | bytes, store: Store) -> Signal:
    with at("its architecture"):
        model = json.loads(text)
        if _class(model) not in _MODELS:
            raise unsupported(f"the custom model class {_class(model)}")
        if None in (shape := stated_shape(model)):
            raise Unsupported(f"its input has the shape {[None, *shape]}, which is not fixed")
        x = Signal.input([1, *filter(None, shape)])
    return _Replay(store)(x, model)
