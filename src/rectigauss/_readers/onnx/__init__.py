"""Read ONNX files."""

import math
from pathlib import Path

from ..._folding.refusals import unsupported
from ..._libraries.extras import require
from ..._model.mlp import MLP
from ..request import LoadRequest
from . import graph, reference
from .files import external_files, first_input, internalise, parse

__all__ = ["external_files", "first_input", "read"]


def read(path: Path, request: LoadRequest) -> MLP:
    request.expect_architecture()
    onnx = require("onnx", "onnx", "reading ONNX")
    model = parse(onnx, path)
    graph.prune(model.graph)
    for node in model.graph.node:
        if not graph.is_known(node):
            raise unsupported(graph.place(node))
    internalise(onnx, model.graph, path.parent)
    reference.to_float64(onnx, model.graph)
    constants, inputs = graph.constants_and_inputs(onnx, model.graph)
    errors = []
    for batch in graph.batch_sizes(inputs):
        try:
            output = graph.replay(onnx, model.graph, constants, inputs, batch)
            reference.probe_against(onnx, model, inputs, batch, output)
        except ValueError as error:
            errors.append(error)
        else:
            single = all(math.prod(shape) == 1 for shape in graph.shapes(inputs, batch))
            return request.model(
                output, [x.name for x in inputs] if inputs[1:] and single else None
            )
    raise errors[0]
