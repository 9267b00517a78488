"""An ONNX file and its external data, within the size limit and the model's own folder."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..._folding.limits import check_bytes, check_shape
from ..._folding.refusals import at
from ..._libraries.extras import require


def parse(onnx: Any, path: Path) -> Any:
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


class GraphInput(NamedTuple):
    name: str
    dtype: str
    shape: list[int | None]  # with None for an axis of any length


def first_input(path: Path) -> GraphInput:
    onnx = require("onnx", "onnx", "reading ONNX")
    graph = parse(onnx, path).graph
    constants = {x.name for x in graph.initializer}
    kinds = onnx.TensorProto
    dtypes = {kinds.DOUBLE: "float64", kinds.FLOAT16: "float16"}
    for value in (x for x in graph.input if x.name not in constants):
        tensor = value.type.tensor_type
        shape = [axis.dim_value or None for axis in tensor.shape.dim]
        return GraphInput(value.name, dtypes.get(tensor.elem_type, "float32"), shape)
    return GraphInput("input", "float32", [])


def tensors(graph: Any) -> Iterator[Any]:
    yield from graph.initializer
    yield from (a.t for node in graph.node for a in node.attribute if a.HasField("t"))


def _external(tensor: Any, folder: Path) -> tuple[Path, int, int | None]:
    """Return the file that holds a tensor's data, their offset, and their length if stated."""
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
    graph = parse(require("onnx", "onnx", "reading ONNX"), path).graph
    return {_external(t, path.parent)[0] for t in tensors(graph) if t.data_location == t.EXTERNAL}


def internalise(onnx: Any, graph: Any, folder: Path) -> None:
    """Read all external data into the graph, once their total size is known to be in bounds."""
    wanted = []
    for tensor in tensors(graph):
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
            tensor.raw_data = file.read(size)
            tensor.data_location = tensor.DEFAULT
