"""What to do with a model that no `MLP` can represent: sample it as a function."""

import os
from pathlib import Path
from typing import Any

from . import formats, keras, onnx

_CALL = "rectigauss.estimate(f, mean, std=std)"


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
    lines = ". To sample it as a function, with stated errors:", function_line(source), _CALL
    return "\n    ".join(lines)
