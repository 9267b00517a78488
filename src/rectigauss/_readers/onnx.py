"""ONNX files."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries.extras import require
from .._model import MLP
from .limits import check_bytes, check_shape
from .onnx_operators import FOLDED, OPERATORS
from .onnx_patterns import Part
from .signal import Signal, at, joined, unsupported


def _parse(onnx: Any, path: Path) -> Any:
    decode_error = require("google.protobuf.message", "onnx", "reading ONNX").DecodeError
    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except decode_error as error:
        raise ValueError(
            "it is not a whole ONNX file: it is truncated, or of another kind"
        ) from error
    if not (model.opset_import and model.graph.output):
        raise ValueError("it is not a whole ONNX file: it has no graph or no operator set")
    return model


def _tensors(graph: Any) -> Iterator[Any]:
    yield from graph.initializer
    yield from (a.t for node in graph.node for a in node.attribute if a.HasField("t"))


def _external(tensor: Any, folder: Path) -> tuple[Path, int, int | None]:
    """The file that holds a tensor's data, where they start, and their length if it is stated."""
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    path = (folder / location).resolve()
    if Path(location).is_absolute() or not path.is_relative_to(folder.resolve()):
        raise ValueError(f"its external data, {location!r}, lies outside the model's own folder")
    if not path.is_file():
        raise ValueError(
            f"its external data file, {location!r}, is missing from the model's folder"
        )
    length = int(entries["length"]) if "length" in entries else None
    return path, int(entries.get("offset", 0)), length


def external_files(path: Path) -> set[Path]:
    graph = _parse(require("onnx", "onnx", "reading ONNX"), path).graph
    return {_external(t, path.parent)[0] for t in _tensors(graph) if t.data_location == t.EXTERNAL}


def _internalise(onnx: Any, graph: Any, folder: Path) -> None:
    """Reads all external data into the graph, once its total size is known to be in bounds."""
    wanted = []
    for tensor in _tensors(graph):
        with at(f"tensor {tensor.name!r}"):
            check_shape("it", tensor.dims)
            if tensor.data_location == tensor.EXTERNAL:
                path, offset, length = _external(tensor, folder)
                dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)
                size = math.prod(tensor.dims) * dtype.itemsize
                check_bytes("its external data", length or 0)
                if length not in (None, size) or not 0 <= offset <= path.stat().st_size - size:
                    raise ValueError(
                        f"its external data in {path.name!r} is truncated or malformed"
                    )
                wanted.append((tensor, path, offset, size))
    check_bytes("the external data", sum(size for *_, size in wanted))
    for tensor, path, offset, size in wanted:
        with path.open("rb") as file:
            file.seek(offset)
            tensor.raw_data, tensor.data_location = file.read(size), tensor.DEFAULT


def _attributes(onnx: Any, node: Any) -> dict[str, Any]:
    def value(attribute: Any) -> Any:
        x = onnx.helper.get_attribute_value(attribute)
        if isinstance(x, onnx.TensorProto):
            return onnx.numpy_helper.to_array(x)
        return x.decode() if isinstance(x, bytes) else x

    return {attribute.name: value(attribute) for attribute in node.attribute}


def _needed(graph: Any) -> list[Any]:
    wanted, nodes = {output.name for output in graph.output}, []
    for node in reversed(graph.node):
        if wanted.intersection(node.output):
            wanted.update(filter(None, node.input))
            nodes.append(node)
    return nodes[::-1]


def _operator(node: Any) -> str:
    return node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"


def _place(node: Any) -> str:
    return f"operator {_operator(node)}" + (f" (node {node.name!r})" if node.name else "")


def _shapes(inputs: list[Any], batched: bool) -> list[list[int]]:
    """The shape of one sample of each input. A batch axis, if there is one, has length 1."""
    shapes = []
    for value in inputs:
        shape = [dim.dim_value for dim in value.type.tensor_type.shape.dim]
        if batched and shape:
            shape[0] = 1
        if not value.type.tensor_type.HasField("shape") or min(shape, default=1) < 1:
            raise ValueError(f"input {value.name!r} has an unknown size beyond its batch axis")
        shapes.append(shape)
    return shapes


def _replay(
    onnx: Any, graph: Any, constants: dict[str, Array], inputs: list[Any], batch: int | None
) -> Signal:
    """The output for one sample. `batch` is 0 if its size is free, and None if there is none."""
    shapes, values = _shapes(inputs, batch is not None), dict[str, Any](constants)
    whole, start = Signal.input([sum(map(math.prod, shapes))]), 0
    for value, shape in zip(inputs, shapes, strict=True):
        part = np.arange(start, start := start + math.prod(shape)).reshape(shape)
        values[value.name] = whole.rearranged(lambda x, part=part: x[part])  # type: ignore[misc]
    for node in _needed(graph):
        with at(_place(node)):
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
        raise ValueError(f"its first axis, of length {batch}, is not a batch of separate samples")
    return signals[0] if len(signals) == 1 else joined([x.reshape(-1) for x in signals], 0)


def read(path: Path, logits: bool) -> MLP:
    onnx = require("onnx", "onnx", "reading ONNX")
    graph = _parse(onnx, path).graph
    for node in _needed(graph):
        if _operator(node) not in OPERATORS.keys() | FOLDED.keys():
            raise unsupported(_place(node))
    _internalise(onnx, graph, path.parent)
    constants = {}
    for tensor in graph.initializer:
        with at(f"tensor {tensor.name!r}"):
            constants[tensor.name] = onnx.numpy_helper.to_array(tensor)
    if not (inputs := [value for value in graph.input if value.name not in constants]):
        raise ValueError("the graph has no input")
    # A first axis of fixed size is a batch, unless the graph makes sense only on all of it.
    dims = inputs[0].type.tensor_type.shape.dim
    size = max(0, dims[0].dim_value) if dims else 1
    batches = [size] if size == 0 else [size, None] if size > 1 and len(dims) > 1 else [None]
    try:
        output = _replay(onnx, graph, constants, inputs, batches[0])
    except ValueError as error:
        try:
            output = _replay(onnx, graph, constants, inputs, batches[-1])
        except ValueError:
            raise error from None
    single = all(math.prod(shape) == 1 for shape in _shapes(inputs, batches[0] is not None))
    named = len(inputs) > 1 and single
    return output.model(logits, [value.name for value in inputs] if named else None)
