"""Keras `.keras` and `.h5` files, read with h5py. No Keras code is imported or run."""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries.extras import require
from .._model import MLP
from .limits import check_bytes
from .signal import Signal, at, normalised, real, unsupported

Config = dict[str, Any]
# Given the layers that lead to one, each as (class, number among its class, name), and the names
# of that layer's variables in order, a store returns their values.
Trail = tuple[tuple[str, int, str], ...]
Store = Callable[[Trail, list[str]], list[Array]]

_MODELS = ("Sequential", "Functional", "Model")
_INERT = ("InputLayer", "Identity", "ActivityRegularization")
_NOISE = ("Dropout", "AlphaDropout", "GaussianDropout", "GaussianNoise")
_EPSILON = 1e-7  # the least divisor of Normalization


class _Hdf5:
    """Access to one HDF5 file that follows no link out of it, and counts what it unpacks."""

    def __init__(self, h5py: Any, file: Any) -> None:
        self.h5py, self.file, self.bytes = h5py, file, 0

    def child(self, group: Any, path: str) -> Any:
        for name in path.split("/"):
            link = group.get(name, getlink=True)
            if link is None:
                raise ValueError(f"the weights {path!r} are missing")
            if not isinstance(link, self.h5py.HardLink):
                raise ValueError(f"{path!r} is a link, and links are not followed")
            group = group[name]
        return group

    def array(self, group: Any, path: str) -> Array:
        data = self.child(group, path)
        if data.is_virtual or data.external:
            raise ValueError(f"{path!r} is stored in another file, which is not read")
        self.bytes += data.size * max(8, data.dtype.itemsize)
        check_bytes("the weights", self.bytes)
        if data.dtype.kind == "V":
            raise unsupported(f"{path!r}, which is stored in bfloat16 or another opaque type,")
        return real(data[()])

    def by_position(self, trail: Trail, names: list[str]) -> list[Array]:
        """The `.keras` layout: a group for each layer, named after its class and numbered."""
        group = self.file
        for kind, number, _ in trail:
            stem = re.sub(
                "([a-z])([A-Z])", r"\1_\2", re.sub("(.)([A-Z][a-z])", r"\1_\2", kind)
            ).lower()
            group = self.child(
                group, "layers" if "layers" in group else "_layer_checkpoint_dependencies"
            )
            # Keras 2 skips numbers, so only their order counts.
            found = [name for name in group if re.fullmatch(re.escape(stem) + r"(_\d+)?", name)]
            group = self.child(group, sorted(found, key=lambda name: (len(name), name))[number])
        group = self.child(group, "vars")
        if len(group) != len(names):
            raise ValueError(f"it has {len(group)} variables; expected {len(names)}: {names}")
        return [self.array(group, str(n)) for n in range(len(names))]

    def by_name(self, trail: Trail, names: list[str]) -> list[Array]:
        """The `.h5` layout: a group for each outermost layer, which lists the variables in it."""
        group = self.child(self.file, f"model_weights/{trail[0][2]}")
        paths = [_text(path) for path in group.attrs["weight_names"]]
        if len(trail) > 1:
            paths = [path for path in paths if path.split("/")[-2:-1] == [trail[-1][2]]]
        found = {re.sub(r"(_\d+)?(:\d+)?$", "", path.split("/")[-1]): path for path in paths}
        if len(paths) != len(names) or found.keys() != set(names):
            raise ValueError(f"it has the variables {paths}; expected {names}")
        return [self.array(group, found[name]) for name in names]


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else value


def _class(layer: Config) -> str:
    """The name of a layer's class, qualified if the class is not Keras's own."""
    module = layer.get("module") or "keras"
    own = module.partition(".")[0] in ("keras", "tf_keras", "tensorflow")
    return layer["class_name"] if own else f"{module}.{layer['class_name']}"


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
    """A number or an array in a configuration, which Keras may have wrapped."""
    while isinstance(x, dict):
        x = x["config"] if "config" in x else x["value"]
    return [_value(item) for item in x] if isinstance(x, list) else x


def _normalization(x: Signal, config: Config, variables: Callable[..., list[Array]]) -> Signal:
    if config.get("mean") is None:
        mean, variance, _ = variables("mean", "variance", "count")
    else:
        mean, variance = real(_value(config["mean"])), real(_value(config["variance"]))
    axis = _value(config.get("axis", -1))
    axes = sorted(int(n) % x.ndim for n in np.ravel([] if axis is None else axis))
    kept = [x.shape[n] for n in axes]
    shape = [size if n in axes else 1 for n, size in enumerate(x.shape)]
    mean, variance = ((value * np.ones(kept)).reshape(shape) for value in (mean, variance))
    spread = np.maximum(np.sqrt(variance), _EPSILON)
    return x * spread + mean if config.get("invert") else (x - mean) / spread


def _layer(x: Signal, kind: str, config: Config, variables: Callable[..., list[Array]]) -> Signal:
    if kind in _INERT + _NOISE:
        return x
    if kind == "Dense":
        if config.get("quantization_config") or "Quantized" in json.dumps(config.get("dtype")):
            raise unsupported("a quantised layer")
        kernel, *bias = variables("kernel", *["bias"] * config.get("use_bias", True))
        return _activate(x @ kernel + sum(bias), config.get("activation"))
    if kind == "Activation":
        return _activate(x, config["activation"])
    if kind == "Normalization":
        return _normalization(x, config, variables)
    if kind == "BatchNormalization":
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
    """The layers that a description of connections names, in the form of either Keras version."""
    if isinstance(value, dict):
        if value.get("training") is True:
            raise unsupported("a layer that is called with training=True")
        return _mentions(list(value.values()), names)
    if not isinstance(value, list):
        return []
    if len(value) >= 3 and isinstance(value[0], str) and value[0] in names:
        return [value[0], *_mentions(value[3:], names)]
    return [name for item in value for name in _mentions(item, names)]


def _layers(model: Config) -> list[Config]:
    """The layers of a model, if each takes the result of the one before it and nothing else."""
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


def _replay(x: Signal, model: Config, store: Store, trail: Trail = ()) -> Signal:
    kinds: list[str] = []
    for layer in _layers(model):
        kind, name = _class(layer), layer["config"]["name"]
        path = (*trail, (kind, kinds.count(kind), name))
        kinds.append(kind)
        with at(f"{kind} (layer {name!r})"):
            if kind in _MODELS:
                x = _replay(x, layer, store, path)
            else:
                x = _layer(
                    x, kind, layer["config"], lambda *names, path=path: store(path, list(names))
                )
    return x


def _input_shape(model: Config) -> list[int]:
    first = _layers(model)[0]
    for source in (
        first["config"],
        first.get("build_config"),
        model.get("build_config"),
        model["config"],
    ):
        for key in ("batch_shape", "batch_input_shape", "input_shape", "build_input_shape"):
            if isinstance(source, dict) and (shape := _value(source.get(key))):
                if None in shape[1:]:
                    raise ValueError(f"its input has the shape {shape}, which is not fixed")
                return [1, *shape[1:]]
    raise ValueError("it was saved before it was built, so it has no input shape")


def _model(text: str | bytes, store: Store, logits: bool) -> MLP:
    with at("its architecture"):
        model = json.loads(text)
        if _class(model) not in _MODELS:
            raise unsupported(f"the custom model class {_class(model)}")
        x = Signal.input(_input_shape(model))
    return _replay(x, model, store).model(logits)


def read_archive(path: Path, logits: bool) -> MLP:
    h5py = require("h5py", "keras", "reading Keras files")
    try:
        with zipfile.ZipFile(path) as archive:
            check_bytes("the unpacked archive", sum(item.file_size for item in archive.infolist()))
            # A read of a stated length unpacks no more than that, whatever the stream holds.
            config, weights = (
                archive.open(name).read(archive.getinfo(name).file_size + 1)
                for name in ("config.json", "model.weights.h5")
            )
        with h5py.File(io.BytesIO(weights), "r") as file:
            return _model(config, _Hdf5(h5py, file).by_position, logits)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError) as error:
        raise ValueError(f"it is not a whole Keras archive ({error})") from error


def read_hdf5(path: Path, logits: bool) -> MLP:
    h5py = require("h5py", "keras", "reading Keras files")
    try:
        with h5py.File(path, "r") as file:
            if "model_config" not in file.attrs:
                raise ValueError(
                    "this HDF5 file holds no Keras architecture; if it holds weights alone, save "
                    "the whole model with model.save('model.keras')"
                )
            return _model(file.attrs["model_config"], _Hdf5(h5py, file).by_name, logits)
    except (KeyError, OSError, RuntimeError) as error:
        raise ValueError(
            f"it is not a whole HDF5 file: it is truncated or damaged ({error})"
        ) from error
