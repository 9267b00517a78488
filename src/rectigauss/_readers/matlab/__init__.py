"""MATLAB: the networks in a MAT file, wherever they are nested, and the text of `genFunction`."""

import contextlib
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._arguments.align.names import few
from ..._folding.refusals import Unsupported, at
from ..._model.mlp import MLP
from .. import weights
from ..request import LoadRequest
from ..text import decoded
from . import deep, generated, shallow, statistics, values
from .values import Fields, class_of, fields_of

_STRUCT = statistics.TO_STRUCT + statistics.SAVE
_SESSION = (
    "This is a session of Regression Learner or Classification Learner. Open it there, choose "
    "Export Model, and then run, with ClassificationNeuralNetwork for a classifier: "
    f"Mdl = trainedModel.RegressionNeuralNetwork; {statistics.TO_STRUCT}"
    "if isfield(trainedModel, 'PCACoefficients'), "
    f"s.PCACoefficients = trainedModel.PCACoefficients; end; {statistics.SAVE}"
)
# For a pattern of classes, the lines that save such an object in a form that can be read.
_ADVICE = {
    r"mlearnapp\..*": _SESSION,
    r".*(Regression|Classification)NeuralNetwork": f"In MATLAB, save a plain struct: {_STRUCT}",
    r"network": "In MATLAB, write it as a function: genFunction(net, 'model.m')",
    "|".join(deep.CLASSES): "In MATLAB, export it: exportONNXNetwork(net, 'model.onnx')",
}


def _advice(x: Any) -> str:
    return next((text for key, text in _ADVICE.items() if re.fullmatch(key, class_of(x))), "")


def _is_network(x: Any) -> bool:
    if _advice(x):
        return True
    fields = fields_of(x) or {}
    cells = all(getattr(fields.get(name), "dtype", None) == np.dtype(object) for name in "Wb")
    return cells or "LayerWeights" in fields or {"IW", "LW", "layerConnect"} <= fields.keys()


def _matrices(fields: Fields) -> dict[str, Any]:
    """Return the numeric variables.

    Those named as in a `network`, such as LW2_1, get plain names.
    """
    numeric = {
        name: x
        for name, x in values.parts_of("", fields)
        if getattr(x, "dtype", np.dtype("O")).kind in "fiu"
    }
    named = {
        re.sub(
            r"^LW(\d*?)(_?\d)?$",
            lambda m: f"W{m[1] or (m[2] or '2').lstrip('_')}",
            re.sub(r"^IW[1_]*$", "W1", name),
        ): x
        for name, x in numeric.items()
    }
    return named if len(named) == len(numeric) else numeric


class _Contents(NamedTuple):
    """The networks, the structs of plain matrices and the unread objects, each by its path."""

    networks: dict[str, Any]
    plain: dict[str, Any]
    unread: dict[str, Any]


def _found(variables: Fields) -> _Contents:
    """Search the variables of a file, at any depth, for what may be a model."""
    networks = {}
    plain = {}
    unread = {}
    seen = set()
    queue = [("", variables)]
    for path, x in queue:
        if id(x) in seen:
            continue
        seen.add(id(x))
        fields = fields_of(x) or {}
        if "PCACoefficients" in fields:
            raise Unsupported(
                f"{path or 'it'} applies a PCA before its network, and this reader does not"
            )
        if _is_network(x):
            networks[path] = x
        elif values.is_unread(x):
            unread[path] = x
        elif not class_of(x) and any(map(weights.is_matrix, _matrices(fields))):
            plain[path] = x
        if not path or path not in networks:
            queue += values.parts_of(path, x)
    return _Contents(networks, plain, unread)


def _read(x: Any, request: LoadRequest, failure: Exception | None) -> MLP:
    fields = fields_of(x)
    if fields is None or class_of(x).startswith("mlearnapp."):
        if isinstance(failure, ImportError):
            raise ImportError(f"{failure}. Or: {_advice(x)}") from failure
        raise ValueError(
            f"it holds a MATLAB object of the class {class_of(x)}, which mat-io cannot read. "
            + _advice(x)
        )
    if {"W", "b"} <= fields.keys() and "LayerWeights" not in fields and not _advice(x):
        return statistics.read_cells(fields, request)
    request.expect_architecture(one_network=False)
    if class_of(x) in deep.CLASSES:
        return request.model(deep.output(fields))
    if "layerConnect" in fields:
        return request.model(shallow.output(fields))
    try:
        return statistics.read_fitted(fields, request, is_object=bool(class_of(x)))
    except ValueError as error:
        if not str(error).endswith("is missing"):
            raise
        raise ValueError(f"{error}. In MATLAB, save a plain struct: {_STRUCT}") from error


def read_file(path: Path, request: LoadRequest) -> MLP:
    variables, failure = values.variables(path)
    networks, plain, unread = _found(variables)
    if networks and request.variable not in plain:
        name, network = request.chosen(networks)
        with at(name) if name and name != "None" else contextlib.nullcontext():
            return _read(network, request, failure)
    if plain:
        name, struct = request.chosen(plain)
        return weights.read(_matrices(fields_of(struct) or {}), request, name and f"{name}.")
    if unread and isinstance(failure, ImportError):
        raise failure
    held = few(
        f"{name} ({class_of(x)})" if class_of(x) else name
        for name, x in values.parts_of("", variables)
    )
    if unread:
        held += f"; mat-io cannot read its {few({class_of(x) for x in unread.values()})} objects"
    raise ValueError(
        f"no network was found in it; it holds {held or 'nothing'}. In MATLAB, save the network "
        f"itself, with save('model.mat', 'net'), or a struct: {_STRUCT}"
    )


def read_function(path: Path, request: LoadRequest) -> MLP:
    request.expect_architecture()
    return request.model(generated.output(decoded(path.read_bytes())))
