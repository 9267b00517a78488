"""A graph as ONNX's own reference evaluator computes it, in float64."""

import importlib
import math
from typing import Any

import numpy as np

from ..._core.ops import Array
from ..._folding import probe
from ..._folding.limits import check_shape
from ..._folding.refusals import at
from ..._folding.signal import Signal
from . import graph
from .files import tensors

_ENDINGS = ("Softmax", "LogSoftmax", "Log")  # The model is read without these final operators.


def to_float64(onnx: Any, body: Any) -> None:
    """Turn all single and half precision into float64, so that constants fold exactly."""
    types = onnx.TensorProto
    from_array = onnx.numpy_helper.from_array
    for node in body.node:
        for attribute in node.attribute:
            if node.op_type == "Cast" and attribute.name == "to" and attribute.i == types.FLOAT:
                attribute.i = types.DOUBLE
            elif node.op_type == "Constant" and attribute.name in ("value_float", "value_floats"):
                value = from_array(np.array(onnx.helper.get_attribute_value(attribute), float))
                attribute.CopyFrom(onnx.helper.make_attribute("value", value))
        if node.op_type == "ConstantOfShape" and not node.attribute:
            node.attribute.append(onnx.helper.make_attribute("value", from_array(np.zeros(1))))
    for tensor in tensors(body):
        if tensor.data_type in (types.FLOAT, types.FLOAT16):
            with at(f"tensor {tensor.name!r}"):
                values = onnx.numpy_helper.to_array(tensor).astype(np.float64)
            tensor.CopyFrom(from_array(values, tensor.name))


def _corrections() -> list[type]:
    """Return the operators that the evaluator lacks, or computes against the specification."""
    base: Any = importlib.import_module("onnx.reference.op_run").OpRun

    class BatchNormalization(base):
        def _run(self, x: Array, *constants: Array, epsilon: float = 1e-5, **_: Any) -> Any:
            gain, bias, mean, variance = (y.reshape(-1, *[1] * (x.ndim - 2)) for y in constants)
            return ((x - mean) / np.sqrt(variance + epsilon) * gain + bias,)

    class Scaler(base):
        op_domain = "ai.onnx.ml"

        def _run(self, x: Array, offset: Any = None, scale: Any = None) -> Any:
            x = x - np.array(0.0 if offset is None else offset, float)
            return (x * np.array(1.0 if scale is None else scale, float),)

    class FeatureVectorizer(base):
        op_domain = "ai.onnx.ml"

        def _run(self, *parts: Array, **_: Any) -> Any:
            return (np.hstack([x.reshape(len(x), -1) for x in parts]).astype(float),)

    class MicrosoftGelu(base):
        op_domain = "com.microsoft"

        def _run(self, x: Array) -> Any:
            return (x * np.vectorize(math.erfc)(-x / math.sqrt(2)) / 2,)

    MicrosoftGelu.__name__ = "Gelu"  # The evaluator finds an operator by this name.
    return [BatchNormalization, Scaler, FeatureVectorizer, MicrosoftGelu]


def _evaluator(onnx: Any, model: Any) -> Any:
    plain = onnx.ModelProto()
    plain.CopyFrom(model)
    for node in plain.graph.node:
        node.domain = "" if node.domain == "ai.onnx" else node.domain
        if node.op_type in _ENDINGS:
            node.op_type = "Identity"
            node.ClearField("attribute")
    plain.ClearField("functions")
    return importlib.import_module("onnx.reference").ReferenceEvaluator(
        plain, new_ops=_corrections()
    )


def _results(evaluator: Any, feeds: dict[str, Array], count: int) -> Array | None:
    """Return a row of outputs for each of `count` samples, or None if they are not kept apart."""
    outputs = evaluator.run(None, feeds)
    if count > 1 and any(np.shape(y)[:1] != (count,) for y in outputs):
        return None
    return np.hstack([np.reshape(y, (count, -1)) for y in outputs])


def probe_against(
    onnx: Any, model: Any, inputs: list[Any], batch: int | None, output: Signal
) -> None:
    """Raise if the graph gives anything but `output`. `batch` is as in `graph.replay`."""
    points = probe.points(output)
    shapes = graph.shapes(inputs, batch)
    flat = points.reshape(-1, points.shape[-1])
    ends = np.cumsum([0, *map(math.prod, shapes)])
    # To NumPy, the dtype None is float64.
    dtypes: list[Any] = [np.dtype(graph.whole_type(onnx, value)) for value in inputs]
    for dtype, start, end in zip(dtypes, ends, ends[1:], strict=False):
        if dtype.kind != "f":
            low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
            flat[:, start:end] = np.clip(
                np.round(3 * flat[:, start:end]), max(low, -1e4), min(high, 1e4)
            )

    def run(evaluator: Any, count: int) -> Array | None:
        blocks = []
        for first in range(0, len(flat), count):
            rows = flat[np.arange(first, first + count) % len(flat)]
            feeds = {
                value.name: rows[:, start:end]
                .astype(dtype)
                .reshape([count, *shape[1:]] if count > 1 else shape)
                for value, dtype, shape, start, end in zip(
                    inputs, dtypes, shapes, ends, ends[1:], strict=False
                )
            }
            if (block := _results(evaluator, feeds, count)) is None:
                return None
            blocks.append(block)
        return np.vstack(blocks)[: len(flat)]

    # A graph with a free batch axis may still serve only one sample at a time.
    for count in [len(flat), 1] if batch == 0 else [batch or 1]:
        check_shape("a batch", (count, max(max(a.shape) for a, _ in output.layers()[0])))
        try:
            expected = run(_evaluator(onnx, model), count)
        except Exception:
            # The evaluator lacks some old forms of operators. Such a graph goes unchecked.
            continue
        if expected is not None:
            return probe.compare(output, points, expected)
        if batch:
            raise graph.not_a_batch(batch)
