"""The ONNX operators. Each takes the node's attributes, then constants or signals."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.activations.catalogue import SELU
from ..._core.ops import Array
from ..._folding.limits import check_shape
from ..._folding.refusals import unsupported
from ..._folding.signal import Signal, joined, normalised, real
from .patterns import Gate, Part, Powers, greater, power, product, where

Attributes = dict[str, Any]
# The keys are the numbers of the types in TensorProto.
_FLOAT_TYPES = {1: np.float32, 11: np.float64}
_OTHER_TYPES = {6: np.int32, 7: np.int64, 9: np.bool_, 10: np.float16}


def _move(x: Any, function: Callable[[Array], Array]) -> Any:
    return x.rearranged(function) if isinstance(x, Signal) else function(x)


def _integers(x: Any) -> list[int]:
    return [int(value) for value in np.ravel(x)]


def _arithmetic(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def apply(attributes: Attributes, a: Any, b: Any) -> Any:
        if isinstance(b, Part) and function in (product, operator.add):
            a, b = b, a
        if "axis" in attributes:  # Before opset 7, `axis` says where the second operand starts.
            extra = a.ndim - attributes["axis"] % a.ndim - b.ndim
            b = b.reshape(*b.shape, *[1] * extra)
        if not isinstance(a, Signal | Part) and not isinstance(b, Signal | Part):
            check_shape("a constant", np.broadcast_shapes(a.shape, b.shape))
            return np.asarray(function(a, b)).astype(a.dtype)
        return function(a, b)

    return apply


def _matmul(a: Any, b: Any) -> Any:
    if not isinstance(a, Signal) and not isinstance(b, Signal):
        check_shape("a constant", a.shape[:-1] + b.shape[:-2] + b.shape[-1:])
    return a @ b


def _gemm(attributes: Attributes, a: Any, b: Any, c: Any = None) -> Any:
    if a.ndim != 2:  # Old exporters rely on the flattening that early opsets did.
        a = a.reshape(a.shape[0] if a.ndim > 2 else 1, -1)
    a = _move(a, np.transpose) if attributes.get("transA") else a
    b = _move(b, np.transpose) if attributes.get("transB") else b
    y = _matmul(a, b) * attributes.get("alpha", 1.0)
    if c is None:
        return y
    return y + (c if isinstance(c, Signal) else real(c)) * attributes.get("beta", 1.0)


def _conv(attributes: Attributes, x: Signal, weights: Array, bias: Any = 0.0) -> Signal:
    kernel = weights.shape[2:]
    same = attributes.get("auto_pad", "").startswith("SAME") and math.prod(kernel) > 1
    padded = same or any(attributes.get("pads", ()))
    dilated = any(
        d > 1 and k > 1 for d, k in zip(attributes.get("dilations", ()), kernel, strict=False)
    )
    if padded or dilated or attributes.get("group", 1) != 1 or weights.shape[1:] != x.shape[1:]:
        raise unsupported("a Conv whose kernel does not cover its whole input exactly")
    y = x.reshape(x.shape[0], -1) @ weights.reshape(len(weights), -1).T + bias
    return y.reshape(*y.shape, *[1] * len(kernel))


def _batch_normalization(attributes: Attributes, x: Signal, *constants: Array) -> Signal:
    if attributes.get("training_mode") or attributes["outputs"] > 1:
        raise unsupported("training mode")
    if not attributes.get("spatial", 1) and x.ndim > 2:
        raise unsupported("spatial=0")
    gain, bias, mean, variance = constants
    return normalised(x, 1, attributes.get("epsilon", 1e-5), mean, variance, gain, bias)


def _dropout(attributes: Attributes, x: Any, ratio: Any = None, training: Any = None) -> Any:
    if training is not None and training and (ratio is None or ratio):
        raise unsupported("training mode")
    return x


def _cast(attributes: Attributes, x: Any) -> Any:
    if not isinstance(x, Signal | Part):
        return x.astype({**_FLOAT_TYPES, **_OTHER_TYPES}[attributes["to"]])
    if attributes["to"] not in _FLOAT_TYPES:
        raise unsupported("a cast to anything but float or double")
    return x


def _cast_like(attributes: Attributes, x: Any, prototype: Any) -> Any:
    if isinstance(prototype, Signal | Part):
        return x if isinstance(x, Signal | Part) else real(x)
    types = {**_FLOAT_TYPES, **_OTHER_TYPES}
    return _cast({"to": next((n for n, t in types.items() if prototype.dtype == t), 0)}, x)


def _reshape(attributes: Attributes, x: Any, shape: Any = None) -> Any:
    sizes = _integers(attributes["shape"] if shape is None else shape)
    if not attributes.get("allowzero"):
        sizes = [size or x.shape[n] for n, size in enumerate(sizes)]
    if isinstance(x, Signal) and sizes[:1] == [attributes["batch"]]:
        sizes[0] = 1  # A graph for a batch of fixed size is replayed on one sample.
    return x.reshape(sizes)


def _axes(attributes: Attributes, axes: Any) -> tuple[int, ...] | None:
    axes = attributes.get("axes") if axes is None else axes
    return None if axes is None else tuple(_integers(axes))


def _squeeze(attributes: Attributes, x: Any, axes: Any = None) -> Any:
    if _axes(attributes, axes) == () and 1 in x.shape[attributes["batch"] is not None :]:
        raise unsupported("an empty list of axes, on which runtimes disagree,")
    return _move(x, lambda y: np.squeeze(y, _axes(attributes, axes)))


def _unsqueeze(attributes: Attributes, x: Any, axes: Any = None) -> Any:
    return _move(x, lambda y: np.expand_dims(y, _axes(attributes, axes) or ()))


def _gather(attributes: Attributes, x: Any, indices: Array) -> Any:
    axis = attributes.get("axis", 0) % x.ndim
    check_shape("a tensor", (*x.shape[:axis], *np.shape(indices), *x.shape[axis + 1 :]))
    return _move(x, lambda y: np.take(y, indices, axis))


def _slice(attributes: Attributes, x: Any, *inputs: Any) -> Any:
    given = dict(zip(("starts", "ends", "axes", "steps"), inputs, strict=False))
    given = {**attributes, **{name: value for name, value in given.items() if value is not None}}
    starts = _integers(given["starts"])
    ends = _integers(given["ends"])
    axes = _integers(given.get("axes", range(len(starts))))
    steps = _integers(given.get("steps", [1] * len(starts)))
    index = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        if step < 0 and (end >= 2**31 - 1 or start < -x.shape[axis]):
            raise unsupported("a negative step beyond the axis, on which runtimes disagree,")
        index[axis] = slice(start, end, step)
    return _move(x, lambda y: y[tuple(index)])


def _concat(attributes: Attributes, *parts: Any) -> Any:
    if any(isinstance(part, Signal) for part in parts):
        return joined(parts, attributes["axis"])
    check_shape("a constant", [sum(part.size for part in parts)])
    return np.concatenate(parts, attributes["axis"])


def _vectorizer(attributes: Attributes, *parts: Any) -> Any:
    rows = [part.reshape(1, -1) for part in parts]
    if [row.shape[1] for row in rows] != list(attributes["inputdimensions"]):
        raise unsupported("padding or cutting the inputs")
    return joined(rows, 1)


def _expand(attributes: Attributes, x: Any, shape: Array) -> Any:
    whole = np.broadcast_shapes(x.shape, _integers(shape))
    check_shape("a tensor", whole)
    return _move(x, lambda y: np.broadcast_to(y, whole))


def _constant(attributes: Attributes) -> Array:
    (name,) = (name for name in attributes if name.startswith("value"))
    return np.asarray(attributes[name])


def _clip(attributes: Attributes, x: Signal, low: Any = None, high: Any = None) -> Signal:
    low = attributes.get("min", -np.inf) if low is None else low
    return x.clipped(low, attributes.get("max", np.inf) if high is None else high)


def _bound(side: str) -> Callable[..., Any]:
    def apply(attributes: Attributes, a: Any, b: Any) -> Any:
        if isinstance(a, Signal) and isinstance(b, Signal):
            raise unsupported("a choice between two branches")
        x, bound = (a, b) if isinstance(a, Signal) else (b, a)
        return x.clipped(**{side: bound})

    return apply


def _gelu(attributes: Attributes, x: Signal) -> Signal:
    return x.activated({"none": "gelu", "tanh": "gelu_tanh"}[attributes.get("approximate", "none")])


def _log(attributes: Attributes, x: Signal) -> Signal:
    if x.ending != "Softmax":
        raise unsupported()
    return x


def _ending(name: str) -> Callable[..., Signal]:
    return lambda _, x: x.ended(name)


# These operators take signals. Most of them take constants too.
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": _arithmetic(operator.add),
    "Sub": _arithmetic(operator.sub),
    "Mul": _arithmetic(product),
    "Div": _arithmetic(operator.truediv),
    "Sum": lambda a, *terms: functools.reduce(lambda x, y: OPERATORS["Add"](a, x, y), terms),
    "Neg": lambda _, x: x * -1,
    "MatMul": lambda _, a, b: _matmul(a, b),
    "Gemm": _gemm,
    "Conv": _conv,
    "BatchNormalization": _batch_normalization,
    "Dropout": _dropout,
    "Identity": lambda _, x: x,
    "Cast": _cast,
    "CastLike": _cast_like,
    "Reshape": _reshape,
    "Flatten": lambda a, x: x.reshape(math.prod(x.shape[: a.get("axis", 1)]), -1),
    "Squeeze": _squeeze,
    "Unsqueeze": _unsqueeze,
    "Transpose": lambda a, x: _move(x, lambda y: np.transpose(y, a.get("perm"))),
    "Gather": _gather,
    "Slice": _slice,
    "Concat": _concat,
    "Expand": _expand,
    "Shape": lambda a, x: np.array(x.shape[a.get("start") : a.get("end")], np.int64),
    "Relu": lambda _, x: x.activated("relu"),
    "LeakyRelu": lambda a, x: x.leaky(a.get("alpha", 0.01)),
    "PRelu": lambda _, x, slope: x.leaky(slope),
    "Abs": lambda _, x: x.activated("abs"),
    "Sign": lambda _, x: x.activated("heaviside") * 2.0 - 1.0,
    "Clip": _clip,
    "Max": _bound("low"),
    "Min": _bound("high"),
    "Gelu": _gelu,
    "Erf": lambda _, x: Gate(x * math.sqrt(2)),
    "Pow": lambda _, x, exponent: power(x, exponent),
    "Tanh": lambda _, x: x.tanh() if isinstance(x, Powers) else x.activated("tanh"),
    "Elu": lambda a, x: x.elu(a.get("alpha", 1.0)),
    "Celu": lambda a, x: x.celu(a.get("alpha", 1.0)),
    "Selu": lambda a, x: x.elu(a.get("alpha", SELU.alpha), a.get("gamma", SELU.gain)),
    "Softsign": lambda _, x: x.activated("softsign"),
    "Sigmoid": lambda _, x: x.activated("sigmoid"),
    "Softplus": lambda _, x: x.activated("softplus"),
    "Greater": lambda _, a, b: greater(a, b),
    "Where": lambda _, condition, a, b: where(condition, a, b),
    "Swish": lambda a, x: x * (x * a.get("alpha", 1.0)).activated("sigmoid"),
    "Softmax": _ending("Softmax"),
    "LogSoftmax": _ending("LogSoftmax"),
    "Log": _log,
    "com.microsoft.Gelu": _gelu,
    "ai.onnx.ml.Scaler": lambda a, x: (x - a.get("offset", 0.0)) * a.get("scale", 1.0),
    "ai.onnx.ml.FeatureVectorizer": _vectorizer,
    "ai.onnx.ml.ArrayFeatureExtractor": lambda _, x, at: _gather({"axis": -1}, x, at.ravel()),
}

# These operators take constants alone.
FOLDED: dict[str, Callable[..., Any]] = {
    "Constant": _constant,
    "ConstantOfShape": lambda a, shape: _expand(a, np.reshape(a.get("value", 0.0), ()), shape),
    "Sqrt": lambda _, x: np.sqrt(real(x)),
    "Reciprocal": lambda _, x: 1 / real(x),
    "Abs": lambda _, x: np.abs(x),
    "Pow": _arithmetic(np.power),
    "Max": _arithmetic(np.maximum),
    "Min": _arithmetic(np.minimum),
}
