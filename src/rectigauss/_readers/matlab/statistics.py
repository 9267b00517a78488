"""The models of `fitrnet` and `fitcnet`, as objects or as structs, and cell arrays `W` and `b`."""

import re
from collections.abc import Sequence

import numpy as np

from ..._core.ops import Array
from ..._folding import probe
from ..._folding.refusals import Unsupported, at, unsupported
from ..._folding.signal import Signal, real
from ..._model.mlp import MLP
from .. import assumptions as assumptions
from .. import weights
from ..request import LoadRequest, activated
from .values import Fields, cells, fields_of, is_empty, numbers, parts_of, strings

# These lines of MATLAB save a struct with all that decides what `Mdl` predicts, and a few
# predictions.
TO_STRUCT = (
    "s = struct(); s.LayerWeights = Mdl.LayerWeights; s.LayerBiases = Mdl.LayerBiases; "
    "s.Activations = Mdl.Activations; s.OutputLayerActivation = Mdl.OutputLayerActivation; "
    "s.Mu = Mdl.Mu; s.Sigma = Mdl.Sigma; s.CategoricalPredictors = Mdl.CategoricalPredictors; "
    "for p = {'ResponseTransform', 'ScoreTransform'}, "
    "if isprop(Mdl, p{1}), s.(p{1}) = char(Mdl.(p{1})); end; end; "
    "for p = {'ResponseMeans', 'ResponseStandardDeviations'}, "
    "if isprop(Mdl, p{1}), s.(p{1}) = Mdl.(p{1}); end; end; "
    "s.CheckX = randn(8, numel(Mdl.PredictorNames)); "
    "if ~isempty(Mdl.Mu), s.CheckX = Mdl.Mu + Mdl.Sigma .* s.CheckX; end; "
    "if isprop(Mdl, 'ClassNames'), [~, s.CheckY] = predict(Mdl, s.CheckX); "
    "else, s.CheckY = predict(Mdl, s.CheckX); end; "
)
SAVE = "save('model.mat', '-struct', 's', '-v7')"


def _each(fields: Fields, name: str) -> list[Array]:
    value = cells(fields, name)
    if value.size != max(value.shape):
        raise ValueError(f"{name} is not a cell array with one entry for each layer")
    with at(name):
        return [real(cell) for cell in value.flat]


def _chain(fields: Fields, matrices: str, vectors: str) -> list[weights.Dense]:
    ws = _each(fields, matrices)
    bs = _each(fields, vectors)
    if not ws or len(ws) != len(bs) or any(w.ndim != 2 for w in ws):
        raise ValueError(
            f"{matrices} and {vectors} must hold one matrix and one vector for each layer"
        )
    chain = []
    width = ws[0].shape[1]
    for n, (w, b) in enumerate(zip(ws, bs, strict=True), 1):
        if w.shape != (b.size, width):
            raise ValueError(
                f"{matrices}{{{n}}} is {w.shape[0]} x {w.shape[1]}; expected outputs x inputs, "
                f"which is {b.size} x {width}"
            )
        chain.append(weights.Dense(f"{matrices}{{{n}}}", w.T, b.ravel(), True))
        width = b.size
    return chain


def _standardised(fields: Fields, x: Signal) -> Signal:
    # A struct without Mu and Sigma may have lost them, and would then predict something else.
    centre, std = (numbers(fields, name).ravel() for name in ("Mu", "Sigma"))
    if centre.size == std.size == 0:
        return x
    if not centre.size == std.size == x.shape[1]:
        raise ValueError(
            f"Mu and Sigma have {centre.size} and {std.size} entries; expected {x.shape[1]} "
            "each, or both empty for a model that was not standardised"
        )
    if not (std > 0).all():
        raise ValueError(
            f"Sigma({(std > 0).argmin() + 1}) is not positive; for a constant predictor that "
            "is not to be scaled, set it to 1"
        )
    return (x - centre) / std


def _function_name(handle: object) -> str:
    """Return the name in a function handle, which an object stores in a cell."""
    for _, part in parts_of("", handle):
        if (fields := fields_of(part)) and "function" in fields:
            return " ".join(strings(fields, "function"))
        if name := _function_name(part):
            return name
    return ""


def _check_plain(fields: Fields) -> None:
    for name, value in fields.items():
        scaled = re.search("Response(Mean|Mu|Standard|Sigma)|^Y(Mean|Mu|Sigma)", name)
        if (scaled or name == "CategoricalPredictors") and not is_empty(value):
            raise Unsupported(f"{name} is set, and this reader does not apply it")
        if name == "StandardizeResponses" and numbers(fields, name).any():
            raise Unsupported(f"{name} is set, and this reader does not apply it")
        if re.fullmatch("(Priv)?(Response|Score)Transform", name):
            function = _function_name(value).rpartition(".")[2] or " ".join(strings(fields, name))
            if function not in ("none", "identity"):
                raise unsupported(f"the {name.removeprefix('Priv')} {function!r}")


def _output(x: Signal, chain: Sequence[weights.Dense], names: Sequence[str], key: str) -> Signal:
    if len(names) != len(chain):
        raise ValueError(f"{key} does not have one entry for each of the model's layers")
    for n, (layer, name) in enumerate(zip(chain, names, strict=True), 1):
        with at(f"layer {n}"):
            x = activated(x @ layer.matrix + layer.bias, name)
    return x


def _compare(fields: Fields, output: Signal) -> None:
    """Raise unless the model gives MATLAB's own predictions, to single precision."""
    x = numbers(fields, "CheckX")
    expected = numbers(fields, "CheckY")
    if x.shape[1:] != (len(output.layers()[0][0][0]),) or not len(x):
        raise ValueError(f"CheckX has the shape {x.shape}; expected rows of the model's inputs")
    found = probe.values(output, x)
    found = probe.softmax(found) if output.ending else found
    if expected.shape != found.shape:
        raise ValueError(f"CheckY has the shape {expected.shape}; expected {found.shape}")
    allowed = (
        1e-4 * np.ptp(found, axis=0) + 1e-5 * abs(found).max(axis=0) + 1e-6 * bool(output.ending)
    )
    for i, j in np.argwhere(~(abs(found - expected) <= allowed))[:1]:
        raise Unsupported(
            f"MATLAB predicted {expected[i, j]:.6g} for row {i + 1} of CheckX, and what was saved "
            f"gives {found[i, j]:.6g}. So the model does something more, such as scaling its "
            "response, and this reader does not apply it"
        )


def read_fitted(fields: Fields, request: LoadRequest, is_object: bool) -> MLP:
    for part in ("DataSummary", "NeuralNetworkImpl"):
        fields = {**(fields_of(fields.get(part)) or {}), **fields}
    _check_plain(fields)
    chain = _chain(fields, "LayerWeights", "LayerBiases")
    hidden = strings(fields, "Activations")
    last = (
        strings(fields, "OutputLayerActivation") if "OutputLayerActivation" in fields else ["none"]
    )
    activations = (hidden * (len(chain) - 1) if len(hidden) == 1 else hidden) + last
    x = _standardised(fields, Signal.input((1, len(chain[0].matrix))))
    # An object that was fitted on a matrix holds the number of its predictors here.
    named = (
        "PredictorNames" in fields
        and getattr(fields["PredictorNames"], "dtype", x.offset.dtype).kind not in "fiu"
    )
    names = strings(fields, "PredictorNames") if named else None
    model = request.model(output := _output(x, chain, activations, "Activations"), names or None)
    if fields.keys() & {"CheckX", "CheckY"}:
        _compare(fields, output)
    elif not is_object:
        assumptions.add(
            "this struct holds none of MATLAB's predictions, so it may have lost a transform or a "
            "scaling of the response, or the output's activation. Compare a prediction of your "
            f"own, or save it again in MATLAB: {TO_STRUCT}{SAVE}"
        )
    return model


def read_cells(fields: Fields, request: LoadRequest) -> MLP:
    chain = _chain(fields, "W", "b")
    standardised = {"Mu", "Sigma"} & fields.keys()
    if "act_fcns" not in fields:
        if left := [name for name, _ in parts_of("", fields) if name not in ("W", "b")]:
            raise ValueError(f"it has no act_fcns, and {', '.join(left)} would be left over")
        return weights.model(chain, request)
    request.expect_architecture(one_network=False)
    names = strings(fields, "act_fcns")
    x = Signal.input((1, len(chain[0].matrix)))
    names += ["linear"] * (len(names) == len(chain) - 1)
    return request.model(
        _output(_standardised(fields, x) if standardised else x, chain, names, "act_fcns")
    )
