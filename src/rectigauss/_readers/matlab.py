"""MATLAB `.mat` files with the fields of `fitrnet`, or with cell arrays `W` and `b`."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries.extras import require
from .._model import MLP
from . import matfile
from .signal import Signal, at, real, unsupported

_ADVICE = (
    "In MATLAB, save a plain struct instead: "
    "s.LayerWeights = Mdl.LayerWeights; s.LayerBiases = Mdl.LayerBiases; "
    "s.Activations = Mdl.Activations; s.Mu = Mdl.Mu; s.Sigma = Mdl.Sigma; "
    "save('model.mat', '-struct', 's', '-v7')"
)
_KNOWN = dict(relu="relu", poslin="relu", none="identity", linear="identity", purelin="identity")
_KNOWN |= dict(tanh="tanh", tansig="tanh", sigmoid="sigmoid", logsig="sigmoid")

Fields = dict[str, Array]


def _candidates(fields: Fields) -> list[Fields]:
    """Each set of variables or fields, at any depth, that describes a network."""
    found = [fields] if "LayerWeights" in fields or {"W", "b"} <= fields.keys() else []
    for value in fields.values():
        if isinstance(value, np.ndarray) and type(value) is np.ndarray and value.dtype.names:
            for record in value.flat:
                found += _candidates({name: record[name] for name in value.dtype.names})
    return found


def _field(fields: Fields, name: str) -> Array:
    if name not in fields:
        raise ValueError(f"the field {name} is missing. {_ADVICE}")
    return fields[name]


def _strings(fields: Fields, name: str) -> list[str]:
    """From one string, a padded character matrix, or a cell array of strings."""
    value = _field(fields, name)
    items = (
        [x for cell in value.flat for x in np.ravel(cell)] if value.dtype == object else value.flat
    )
    texts = list(items)
    if not all(isinstance(text, str) for text in texts):
        raise ValueError(f"{name} is not text that SciPy can read; convert it with cellstr()")
    return [text.strip(" \0") for text in texts]


def _cells(fields: Fields, name: str) -> list[Array]:
    value = _field(fields, name)
    if value.dtype != object or value.size != max(value.shape):
        raise ValueError(f"{name} is not a cell array with one entry for each layer")
    with at(name):
        return [real(cell) for cell in value.flat]


def _activate(x: Signal, name: str) -> Signal:
    if name.lower() in _KNOWN:
        return x.activated(_KNOWN[name.lower()])
    if name.lower() == "softmax":
        return x.ended("softmax")
    raise unsupported(f"the activation {name!r}")


def _standardised(fields: Fields, x: Signal) -> Signal:
    # A struct without Mu and Sigma may have lost them, and would then predict something else.
    centre, spread = (real(_field(fields, name)).ravel() for name in ("Mu", "Sigma"))
    if centre.size == spread.size == 0:
        return x
    if not centre.size == spread.size == x.shape[1]:
        raise ValueError(
            f"Mu and Sigma have {centre.size} and {spread.size} entries; expected {x.shape[1]} "
            "each, or both empty for a model that was not standardised"
        )
    if not (spread > 0).all():
        raise ValueError(
            f"Sigma({np.argmin(spread > 0) + 1}) is not positive; for a constant predictor that "
            "is not to be scaled, set it to 1"
        )
    return (x - centre) / spread


def _check_plain(fields: Fields) -> None:
    for name in ("CategoricalPredictors", "ResponseMean", "ResponseStandardDeviation"):
        if name in fields and fields[name].size:
            raise ValueError(f"{name} is set, and this reader does not apply it")
    for name in {"ResponseTransform"} & fields.keys():
        if _strings(fields, name) not in (["none"], ["identity"]):
            raise unsupported(name)


def _network(fields: Fields, logits: bool) -> MLP:
    fitrnet, names = "LayerWeights" in fields, None
    keys = ("LayerWeights", "LayerBiases", "Activations") if fitrnet else ("W", "b", "act_fcns")
    weights, biases, activations = (
        _cells(fields, keys[0]),
        _cells(fields, keys[1]),
        _strings(fields, keys[2]),
    )
    count = len(weights)
    if not count or len(biases) != count or any(w.ndim != 2 for w in weights):
        raise ValueError(
            f"{keys[0]} and {keys[1]} must hold one matrix and one vector for each layer"
        )
    x = Signal.input((1, weights[0].shape[1]))
    if fitrnet:
        _check_plain(fields)
        last = (
            _strings(fields, "OutputLayerActivation")
            if "OutputLayerActivation" in fields
            else ["none"]
        )
        activations = (activations * (count - 1) if len(activations) == 1 else activations) + last
        names = _strings(fields, "PredictorNames") if "PredictorNames" in fields else None
    elif len(activations) == count - 1:
        activations.append("linear")
    if fitrnet or {"Mu", "Sigma"} & fields.keys():
        x = _standardised(fields, x)
    if len(activations) != count:
        raise ValueError(f"{keys[2]} does not have one entry for each of the model's layers")
    for n, (w, b, activation) in enumerate(zip(weights, biases, activations, strict=True), 1):
        with at(f"layer {n}"):
            if w.shape != (b.size, x.shape[1]):
                raise ValueError(
                    f"{keys[0]}{{{n}}} is {w.shape[0]} x {w.shape[1]}; expected outputs x inputs, "
                    f"which is {b.size} x {x.shape[1]}"
                )
            x = _activate(x @ w.T + b.ravel(), activation)
    return x.model(logits, names or None)


def read(path: Path, logits: bool) -> MLP:
    data = path.read_bytes()
    if data.startswith(b"MATLAB 7.3") or data[124:128] in (b"\0\2IM", b"\2\0MI"):
        raise ValueError(f"it is a MAT file of version 7.3, which SciPy cannot read. {_ADVICE}")
    scipy_io, has_object = require("scipy.io", "matlab", "reading MAT files"), matfile.inspect(data)
    opaque = f"it holds a MATLAB object, which is opaque outside MATLAB. {_ADVICE}"
    try:
        variables: Any = scipy_io.loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy has no one kind for a file that it cannot parse
        raise ValueError(opaque if has_object else f"it is a damaged MAT file ({error})") from error
    found = _candidates(variables)
    if len(found) > 1:
        raise ValueError(f"it holds {len(found)} networks; save one to a file")
    if not found:
        raise ValueError(
            opaque if has_object else f"it holds neither LayerWeights, nor W and b. {_ADVICE}"
        )
    return _network(found[0], logits)
