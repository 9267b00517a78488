"""The lines of Python that lead on from a source that `load` cannot take as it is."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._arguments.affixes import words_of
from .._arguments.names import few
from . import checkpoints, formats, keras, matlab, onnx
from .request import Request
from .weights import LeftOver

CALL = "rectigauss.estimate(f, mean, std=std)"
# For each reader, the expression for the arrays of a file by their names.
_ARRAYS: dict[formats.Reader, str] = {
    checkpoints.read_npz: "dict(numpy.load({}))",
    checkpoints.read_safetensors: "safetensors.numpy.load_file({})",
    checkpoints.read_torch: "torch.load({}, weights_only=True)",
    keras.read_hdf5: "{{}}; h5py.File({}).visititems(lambda k, x: arrays.update("
    "{{k.replace('/', '.'): x[()]}} if hasattr(x, 'shape') else {{}}))",
    matlab.read_file: "scipy.io.loadmat({})",
}
_OF_A_LAYER = r"weight\b|kernel\b|running_|moving_|\bvars\b"
_CENTRE, _SCALE = {"mean", "mu", "center", "centre"}, {"std", "sigma", "sd", "scale"}
_OF_OUTPUTS = {"y", "out", "output", "outputs", "target", "targets"}


def _of_file(path: Path) -> str:
    reader, name = formats.reader_for(path), repr(os.fspath(path))
    if reader is onnx.read:
        given, dtype = onnx.first_input(path)
        return (
            f"f = lambda x, s=onnxruntime.InferenceSession({name}): "
            f"s.run(None, {{{given!r}: x.astype({dtype!r})}})[0]"
        )
    if reader in (keras.read_archive, keras.read_hdf5):
        return f"f = keras.models.load_model({name}, compile=False).predict_on_batch"
    return ""


def _of_object(source: Any) -> str:
    if hasattr(source, "predict_on_batch"):
        return "f = model.predict_on_batch"
    if hasattr(source, "named_modules"):
        return "f = lambda x: model(torch.as_tensor(x).to(next(model.parameters())))"
    methods = (x for x in ("predict_proba", "predict", "transform") if hasattr(source, x))
    return next((f"f = model.{x}" for x in methods), "f = model" * callable(source))


def function_line(source: Any) -> str:
    """The line of Python that makes f of a file or an object."""
    line = _of_file(Path(source)) if isinstance(source, str | os.PathLike) else _of_object(source)
    return line or "f = lambda x: ...  # its own prediction, from rows (N, inputs) to (N, outputs)"


def as_function(source: Any) -> str:
    """The end of an error's message."""
    lines = ". To sample it as a function, with stated errors:", function_line(source), CALL
    return "\n    ".join(lines)


def _scaling(names: Sequence[str]) -> str:
    """The arguments of `MLP.scaled`, as far as the names of the arrays tell them."""
    words, pairs = {name: {x.lower() for x in words_of(name)} for name in names}, []
    for side in ("inputs", "outputs"):
        own = [x for x in names if bool(words[x] & _OF_OUTPUTS) == (side == "outputs")]
        pair = [[x for x in own if words[x] & kind] for kind in (_CENTRE, _SCALE)]
        if len(own) == 2 and list(map(len, pair)) == [1, 1]:
            pairs.append(f"{side}=(arrays[{pair[0][0]!r}], arrays[{pair[1][0]!r}])")
        elif own:
            pairs.append(f"{side}=(centre, scale)")
    return ", ".join(pairs)


def _scaling_lines(source: Any, error: BaseException | None, request: Request) -> list[str]:
    """Those that load the weights alone and fold in what was left over, if that may be a scaler."""
    while error is not None and not isinstance(error, LeftOver):
        error = error.__cause__
    if error is None or not error.names or re.search(_OF_A_LAYER, " ".join(error.names)):
        return []
    arrays = "dict(source)"
    if isinstance(source, str | os.PathLike):
        arrays = _ARRAYS[formats.reader_for(Path(source))].format(repr(os.fspath(source)))
    names, activation = error.names, repr(request.activation) if request.activation else "..."
    return [
        f"arrays = {arrays}",
        f"weights = {{name: x for name, x in arrays.items() if name not in {names}}}",
        f"model = rectigauss.load(weights, activation={activation}).scaled({_scaling(names)})",
    ]


def way_on(source: Any, error: BaseException, request: Request) -> str:
    """The end of the message of a refusal."""
    if lines := _scaling_lines(source, error, request):
        return "\n    ".join(
            [". If they are a scaler's, with scaled = (raw - centre) / scale:", *lines]
        )
    return as_function(source)


def _fitted(x: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    if hasattr(x, "named_modules") or hasattr(x, "get_params"):
        yield path, x
    elif isinstance(x, Mapping) and any(str(key).endswith(".weight") for key in x):
        yield from [(path, x)] * bool(path)
    elif isinstance(x, Mapping | list | tuple) and depth:
        for key, item in x.items() if isinstance(x, Mapping) else enumerate(x):
            yield from _fitted(item, f"{path}[{key!r}]", depth - 1)


def entries_of(source: Any) -> str:
    """Which entries of a list or a dictionary could be loaded, and which could scale those."""
    found = {path: x for path, x in _fitted(source, "", 3) if path}
    scalers = [
        x for x in found if hasattr(found[x], "transform") and not hasattr(found[x], "predict")
    ]
    models = [x for x in found if x not in scalers]
    if not models or (
        isinstance(source, Mapping) and all(isinstance(x, Mapping) for x in found.values())
    ):
        return ""
    named = few(f"source{x} ({type(found[x]).__name__})" for x in found)
    return f"It holds {named}. Pass one model, as in rectigauss.load(source{models[0]})" + "".join(
        f".scaled(inputs=source{x}), if that scaled its inputs" for x in scalers[:1]
    )
