"""An ONNX graph, replayed on one sample."""

import math
from typing import Any

import numpy as np

from ..._core.ops import Array
from ..._folding.refusals import Unsupported, at, unsupported
from ..._folding.signal import Signal, joined
from .operators import FOLDED, OPERATORS
from .patterns import Part

# With these operators a classifier turns its probabilities into labels.
_LABELS = ("ArgMax", "Binarizer")
_ARITHMETIC = ("Add", "Sub", "Mul", "Neg", "Sum", "MatMul", "Gemm", "Abs", "PRelu")
_TO_FLOAT = ("Cast", "Scaler", "FeatureVectorizer")


def _attributes(onnx: Any, node: Any) -> dict[str, Any]:
    def value(attribute: Any) -> Any:
        x = onnx.helper.get_attribute_value(attribute)
        if isinstance(x, onnx.TensorProto):
            return onnx.numpy_helper.to_array(x)
        return x.decode() if isinstance(x, bytes) else x

    return {attribute.name: value(attribute) for attribute in node.attribute}


def prune(graph: Any) -> None:
    """Drop a classifier's labels, the map around its probabilities, and all unused nodes."""
    labels: set[str] = set()
    for node in graph.node:
        if node.op_type in _LABELS or labels.intersection(node.input):
            labels.update(node.output)
        if node.op_type == "ZipMap":
            node.op_type = "Identity"
            node.domain = ""
            node.ClearField("attribute")
    if not labels.issuperset(output.name for output in graph.output):
        for output in [output for output in graph.output if output.name in labels]:
            graph.output.remove(output)
    wanted = {output.name for output in graph.output}
    for n in reversed(range(len(graph.node))):
        if wanted.intersection(graph.node[n].output):
            wanted.update(filter(None, graph.node[n].input))
        else:
            del graph.node[n]


def _operator(node: Any) -> str:
    return node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"


def place(node: Any) -> str:
    return f"operator {_operator(node)}" + (f" (node {node.name!r})" if node.name else "")


def is_known(node: Any) -> bool:
    return _operator(node) in OPERATORS or _operator(node) in FOLDED


def constants_and_inputs(onnx: Any, graph: Any) -> tuple[dict[str, Array], list[Any]]:
    constants = {}
    for tensor in graph.initializer:
        with at(f"tensor {tensor.name!r}"):
            constants[tensor.name] = onnx.numpy_helper.to_array(tensor)
    if not (inputs := [value for value in graph.input if value.name not in constants]):
        raise ValueError("the graph has no input")
    return constants, inputs


def batch_sizes(inputs: list[Any]) -> list[int | None]:
    """List the readings of the first axis to try, as the `batch` of `replay`.

    A fixed first axis is a batch, unless the graph needs all of it at once.
    """
    dims = inputs[0].type.tensor_type.shape.dim
    size = max(0, dims[0].dim_value) if dims else 1
    return [size] if size == 0 else [size, None] if size > 1 and len(dims) > 1 else [None]


def not_a_batch(size: int) -> ValueError:
    return ValueError(f"its first axis, of length {size}, is not a batch of separate samples")


def whole_type(onnx: Any, value: Any) -> np.dtype | None:
    """Return the dtype of an input if it holds whole numbers, and otherwise None."""
    dtype = onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type)
    return dtype if dtype.kind in "iub" else None


def _whole_result(node: Any, whole: dict[str, np.dtype]) -> np.dtype | None:
    """Return the dtype of a node's result if it holds whole numbers, and otherwise None.

    An operation that gives other values for whole numbers than for real ones is refused.
    """
    if node.op_type == "CastLike":
        if node.input[1] in whole and whole.get(node.input[0]) != whole[node.input[1]]:
            raise unsupported(f"a cast to {whole[node.input[1]]}")
        return whole.get(node.input[1])
    dtype = next((whole[name] for name in node.input if name in whole), None)
    if dtype is None or node.op_type in (*_TO_FLOAT, "Shape"):
        return None
    wraps = dtype.kind != "i" or dtype.itemsize < 4
    if node.op_type in ("Div", "Pow") or (wraps and node.op_type in _ARITHMETIC):
        raise unsupported(f"arithmetic in {dtype}, which rounds or wraps around,")
    return dtype


def shapes(inputs: list[Any], batch: int | None) -> list[list[int]]:
    """Return the shape of one sample of each input. Any batch axis has length 1."""
    shapes = []
    for value in inputs:
        shape = [dim.dim_value for dim in value.type.tensor_type.shape.dim]
        if batch is not None and shape:
            shape[0] = 1
        if not value.type.tensor_type.HasField("shape") or min(shape, default=1) < 1:
            raise Unsupported(f"input {value.name!r} has an unknown size beyond its batch axis")
        shapes.append(shape)
    return shapes


def replay(
    onnx: Any, graph: Any, constants: dict[str, Array], inputs: list[Any], batch: int | None
) -> Signal:
    """Return the graph's output for one sample.

    `batch` is the length of the batch axis: 0 if it is free, and None if there is no such axis.
    """
    sizes = shapes(inputs, batch)
    values = dict[str, Any](constants)
    whole = {x.name: dtype for x in inputs if (dtype := whole_type(onnx, x)) is not None}
    sample = Signal.input([sum(map(math.prod, sizes))])
    start = 0
    for value, shape in zip(inputs, sizes, strict=True):
        part = np.arange(start, start := start + math.prod(shape)).reshape(shape)
        values[value.name] = sample.rearranged(lambda x, part=part: x[part])  # type: ignore[misc]
    for node in graph.node:
        with at(place(node)):
            if undefined := [name for name in node.input if name and name not in values]:
                raise ValueError(f"its input {undefined[0]!r} is not the result of an earlier step")
            arguments = [values[name] if name else None for name in node.input]
            variable = any(isinstance(x, Signal | Part) for x in arguments)
            function = (not variable and FOLDED.get(_operator(node))) or OPERATORS.get(
                _operator(node)
            )
            for x in arguments:
                if isinstance(x, Part) and node.op_type not in x.operators:
                    raise x.refusal()
            if not function:
                raise unsupported()
            if (
                node.op_type == "CastLike"
                and node.input[1] in whole
                and not isinstance(arguments[0], Signal)
            ):
                arguments[1] = np.zeros((), whole[node.input[1]])
            elif (dtype := _whole_result(node, whole)) is not None:
                whole[node.output[0]] = dtype
            extras = {"batch": batch, "outputs": len(list(filter(None, node.output)))}
            values[node.output[0]] = function({**_attributes(onnx, node), **extras}, *arguments)
    outputs = [values.get(output.name) for output in graph.output]
    for x in outputs:
        if isinstance(x, Part):
            raise unsupported(f"a final {x.what}, which is not part of {x.whole},")
    signals = [x for x in outputs if isinstance(x, Signal)]
    if len(signals) < len(outputs):
        raise ValueError("an output does not depend on the inputs")
    if batch and batch > 1 and any(x.ndim > 1 and x.shape[0] != 1 for x in signals):
        raise not_a_batch(batch)
    return signals[0] if len(signals) == 1 else joined([x.reshape(-1) for x in signals], 0)
