"""Write the lines of Python that an error offers, when `load` cannot take a source as it is."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._arguments.align.affixes import words_of
from .._arguments.align.names import few
from . import checkpoints, formats, keras, matlab, onnx
from .request import LoadRequest
from .weights import LeftOver

AS_FUNCTION = "To sample it as a function"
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
_CENTRE = {"mean", "mu", "center", "centre"}
_SCALE = {"std", "sigma", "sd", "scale"}
_OF_OUTPUTS = {"y", "out", "output", "outputs", "target", "targets"}


def _sample_shape(source: Any) -> Sequence[int | None]:
    """Return the shape of one sample, with None for an axis of any length, or [] if unknown."""
    if not isinstance(source, str | os.PathLike):
        shape = getattr(source, "input_shape", None)  # Keras has this.
        return shape[1:] if isinstance(shape, tuple) else []
    reader = formats.reader_for(path := Path(source))
    if reader is onnx.read:
        return onnx.first_input(path).shape[1:]
    return keras.sample_shape(path) if reader in (keras.read_archive, keras.read_hdf5) else []


def _of_file(path: Path, samples: str) -> str:
    """Return the line that makes a function f of a file, or "" if we know none.

    `samples` is the expression for the rows x in the shape that the model takes.
    """
    reader = formats.reader_for(path)
    name = repr(os.fspath(path))
    if reader is onnx.read:
        given = onnx.first_input(path)
        run = f"s.run(None, {{{given.name!r}: {samples}.astype({given.dtype!r})}})[0]"
        if given.shape[1:] and given.shape[0] == 1:  # It takes one sample at a time.
            run = f"[{run}.ravel() for x in x[:, None]]"
        return f"f = lambda x, s=onnxruntime.InferenceSession({name}): {run}"
    if reader in (keras.read_archive, keras.read_hdf5):
        model = f"keras.models.load_model({name}, compile=False)"
        return f"f = lambda x, model={model}: model.predict_on_batch({samples})"
    return ""


def _of_object(source: Any, samples: str) -> str:
    if hasattr(source, "predict_on_batch"):
        return f"f = lambda x: model.predict_on_batch({samples})"
    if hasattr(source, "named_modules"):
        return f"f = lambda x: model(torch.as_tensor({samples}).to(next(model.parameters())))"
    methods = (x for x in ("predict_proba", "predict", "transform") if hasattr(source, x))
    return next((f"f = model.{x}" for x in methods), "f = model" * callable(source))


def function_line(source: Any) -> str:
    """Return the line of Python that makes a function f of a file or an object."""
    shape = _sample_shape(source)
    samples = f"x.reshape(len(x), {', '.join(str(x or -1) for x in shape)})" if shape[1:] else "x"
    is_path = isinstance(source, str | os.PathLike)
    line = _of_file(Path(source), samples) if is_path else _of_object(source, samples)
    return line or "f = lambda x: ...  # its own prediction, from rows (N, inputs) to (N, outputs)"


def as_function(source: Any) -> str:
    """Return the end of an error's message, which shows how to sample the model as a function.

    A sample with several axes becomes one flat row.
    """
    shape = _sample_shape(source)
    line = function_line(source)
    flat = ""
    if shape[1:]:
        size = math.prod(filter(None, shape))
        flat = f"*mean.shape[:-{len(shape)}], -1" if None in shape else f"-1, {size}"
    elif hasattr(source, "named_modules") and any(map(_takes_windows, source.modules())):
        # PyTorch does not state the shape of a sample, so it is taken from `mean`.
        line = _of_object(source, "x.reshape(len(x), *mean.shape[-2:])")
        flat = "*mean.shape[:-2], -1"
    call = f"rectigauss.estimate(f, mean.reshape({flat}), std=(std + 0 * mean).reshape({flat}))"
    return "\n    ".join([f". {AS_FUNCTION}, with stated errors:", line, call if flat else CALL])


def _takes_windows(module: Any) -> bool:
    """Recognise a PyTorch layer that takes a sequence of vectors for each sample."""
    return type(module).__name__ in ("RNN", "LSTM", "GRU", "Conv1d", "MultiheadAttention")


def _scaling(names: Sequence[str]) -> str:
    """Return the arguments of `MLP.scaled`, as far as the names of the arrays tell them."""
    words = {name: {x.lower() for x in words_of(name)} for name in names}
    pairs = []
    for side in ("inputs", "outputs"):
        own = [x for x in names if bool(words[x] & _OF_OUTPUTS) == (side == "outputs")]
        pair = [[x for x in own if words[x] & kind] for kind in (_CENTRE, _SCALE)]
        if len(own) == 2 and list(map(len, pair)) == [1, 1]:
            pairs.append(f"{side}=(arrays[{pair[0][0]!r}], arrays[{pair[1][0]!r}])")
        elif own:
            pairs.append(f"{side}=(centre, scale)")
    return ", ".join(pairs)


def _scaling_lines(source: Any, error: BaseException | None, request: LoadRequest) -> list[str]:
    """Return the lines that load the weights alone and fold in the arrays that were left over.

    There are none unless those arrays may be a scaler's.
    """
    while error is not None and not isinstance(error, LeftOver):
        error = error.__cause__
    if error is None or not error.names or re.search(_OF_A_LAYER, " ".join(error.names)):
        return []
    arrays = "dict(source)"
    if isinstance(source, str | os.PathLike):
        arrays = _ARRAYS[formats.reader_for(Path(source))].format(repr(os.fspath(source)))
    names = error.names
    activation = repr(request.activation) if request.activation else "..."
    return [
        f"arrays = {arrays}",
        f"weights = {{name: x for name, x in arrays.items() if name not in {names}}}",
        f"model = rectigauss.load(weights, activation={activation}).scaled({_scaling(names)})",
    ]


def remedy(source: Any, error: BaseException, request: LoadRequest) -> str:
    """Return the end of a refusal's message, which says what to do instead."""
    if lines := _scaling_lines(source, error, request):
        return "\n    ".join(
            [". If they are a scaler's, with scaled = (raw - centre) / scale:", *lines]
        )
    return as_function(source)


def _fitted(x: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield each model or scaler within nested containers, with the index that leads to it."""
    if hasattr(x, "named_modules") or hasattr(x, "get_params"):
        yield path, x
    elif isinstance(x, Mapping) and any(str(key).endswith(".weight") for key in x):
        yield from [(path, x)] * bool(path)
    elif isinstance(x, Mapping | list | tuple) and depth:
        for key, item in x.items() if isinstance(x, Mapping) else enumerate(x):
            yield from _fitted(item, f"{path}[{key!r}]", depth - 1)


def entries_of(source: Any) -> str:
    """Say which entries of a list or a dictionary could be loaded, and which could scale them."""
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
