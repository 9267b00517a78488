"""A `SeriesNetwork`, `DAGNetwork` or `dlnetwork` that is one chain of dense layers."""

from typing import Any

import numpy as np

from ..._core.ops import Array
from ..._folding.refusals import at, unsupported
from ..._folding.signal import Signal, normalised
from .values import Fields, cells, class_of, field, fields_of, is_empty, numbers, parts_of, strings

CLASSES = ("SeriesNetwork", "DAGNetwork", "dlnetwork")
_INPUTS = ("FeatureInput", "SequenceInput", "ImageInput")
_ACTIVATIONS = dict(ReLU="relu", Tanh="tanh", Sigmoid="sigmoid", Swish="silu", Softplus="softplus")
_INERT = ("Dropout", "Flatten", "Identity", "RegressionOutput", "ClassificationOutput")


def _kind(layer: Any) -> str:
    """Return a layer's class, without its package if that is MATLAB's own."""
    package, _, name = class_of(layer).rpartition(".")
    own = package in ("nnet.cnn.layer", "rl.layer")
    return name.removesuffix("Layer") if own else f"the custom layer {class_of(layer)}"


def _learned(layer: Fields, name: str) -> Array:
    """Return a parameter, which may be wrapped in a struct, a dlarray or both."""
    while (inner := fields_of(field(layer, name))) is not None:
        layer = inner
        name = "Value" if "Value" in inner else "Data"
    if not (value := numbers(layer, name)).size:
        raise ValueError("it has not been trained, so it has no values")
    return value


def _input(layer: Fields) -> Signal:
    sizes = numbers(layer, "InputSize").ravel()
    if (sizes > 1).sum() > 1 or np.any(layer.get("SplitComplexInputs", False)):
        raise unsupported("an input that is not one vector of real numbers")
    x = Signal.input([int(sizes.prod())])
    if is_empty(layer["Normalization"]):
        return x
    kind = strings(rule := fields_of(layer["Normalization"]), "Type")

    def statistic(name: str) -> Array:
        return _learned(rule or {}, name).ravel()

    if kind == ["zerocenter"]:
        return x - statistic("AverageImage")
    if kind == ["zscore"]:
        return (x - statistic("Mean")) / statistic("Std")
    if kind == ["rescale"]:
        low = statistic("TargetMinimum")
        high = statistic("TargetMaximum")
        return (x - statistic("Min")) / (statistic("Max") - statistic("Min")) * (high - low) + low
    raise unsupported(f"the normalisation {' '.join(kind)!r}")


def _apply(x: Signal, kind: str, layer: Fields) -> Signal:
    if kind in _INERT:
        return x
    if kind in _ACTIVATIONS:
        return x.activated(_ACTIVATIONS[kind])
    if kind == "FullyConnected":
        weights = _learned(layer, "Weights")
        if weights.ndim > 2:  # Behind an image input, a dense layer is stored as a convolution.
            weights = weights.reshape(x.shape[0], -1).T
        return x @ weights.T + _learned(layer, "Bias").ravel()
    if kind == "BatchNormalization":
        values = (_learned(layer, x) for x in ("TrainedMean", "TrainedVariance", "Scale", "Offset"))
        return normalised(x, 0, numbers(layer, "Epsilon").item(), *values)
    if kind == "Scaling":
        return (
            x * _learned(layer, "Scale").ravel()
            + _learned(layer, "Offset" if "Offset" in layer else "Bias").ravel()
        )
    if kind == "LeakyReLU":
        return x.leaky(numbers(layer, "Scale").item())
    if kind == "ClippedReLU":
        return x.clipped(0.0, numbers(layer, "Ceiling").item())
    if kind == "ELU":
        return x.elu(numbers(layer, "Alpha").item())
    if kind == "GELU":
        return x.activated(
            {"none": "gelu", "tanh": "gelu_tanh"}[strings(layer, "Approximation")[0]]
        )
    if kind == "Softmax":
        return x.ended("softmax")
    raise unsupported()


def _in_order(graph: Fields, layers: dict[str, Any]) -> list[str]:
    if "Connections" not in graph:
        return list(layers)
    table = graph["Connections"]
    sources, targets = (
        [str(np.ravel(x)[0]) for x in table[key]] for key in ("Source", "Destination")
    )
    following = dict(zip(sources, targets, strict=True))
    order = [x for x in layers if x not in targets][:1]
    while order and order[-1] in following and len(order) <= len(layers):
        order.append(following[order[-1]])
    if sorted(order) != sorted(layers) or len(sources) != len(layers) - 1:
        raise unsupported("a branch, or any graph but one chain,")
    return order


def output(net: Fields) -> Signal:
    graph = fields_of(net["LayerGraph"]) or {} if "LayerGraph" in net else net
    stored = [x for _, x in parts_of("", cells(graph, "Layers"))]
    # The layers of a SeriesNetwork need not have names of their own.
    names = [
        strings(fields_of(x), "Name")[0] if "Connections" in graph else str(n)
        for n, x in enumerate(stored)
    ]
    order = _in_order(graph, layers := dict(zip(names, stored, strict=True)))
    if "OutputNames" in net and strings(net, "OutputNames") not in ([], order[-1:]):
        raise unsupported("an output from a layer other than the last")
    if _kind(layers[order[0]]) not in _INPUTS:
        raise unsupported(f"a network that starts with {_kind(layers[order[0]])}")
    with at("the input layer"):
        x = _input(fields_of(layers[order[0]]) or {})
    for number, name in enumerate(order[1:], 2):
        with at(f"layer {number} ({_kind(layers[name])})"):
            x = _apply(x, _kind(layers[name]), fields_of(layers[name]) or {})
    return x
