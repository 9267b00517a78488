"""Models from files and from fitted objects."""

import errno
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._activations import Choice
from .._folding import probe
from .._folding.limits import check_bytes
from .._folding.signal import Unsupported, at
from .._libraries.caller import warn
from .._model import MLP
from . import advice, checkpoints, doubts, formats, onnx
from .request import Request


def _read_file(path: Path, request: Request) -> MLP:
    if formats.is_tensorflow_checkpoint(path):
        raise ValueError(f"cannot load {path}: {formats.CHECKPOINT}\n    {advice.CALL}")
    size = path.stat().st_size
    if path.is_dir() and not (path / "saved_model.pb").exists():
        message = f"a folder is not a model file; {formats.EXPECTED}"
        raise IsADirectoryError(errno.EISDIR, message, str(path))
    with at(f"cannot load {path}"):
        if not path.is_file():
            raise ValueError(formats.SAVED_MODEL if path.is_dir() else "it is not a regular file")
        check_bytes("the file", size)
        return formats.reader_for(path)(path, request)


def _read_object(source: Any, request: Request) -> MLP:
    entries = advice.entries_of(source)
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    with at(f"cannot load this {type(source).__name__}"):
        if isinstance(source, MLP):
            request.expect_architecture()
            return source
        if isinstance(source, Mapping) and checkpoints.tensors_of(source):
            try:
                return checkpoints.read_mapping(source, request)
            except ValueError:
                if not entries:
                    raise
        if "sklearn" in libraries:
            from . import sklearn

            return sklearn.read(source, request)
        if "torch" in libraries and "keras" not in libraries and hasattr(source, "named_modules"):
            from . import torch

            return torch.read(source, request)
    if entries:
        raise TypeError(f"cannot load a {type(source).__name__} as a whole. {entries}")
    raise TypeError(
        f"cannot load a {type(source).__name__}; expected a fitted scikit-learn estimator, a "
        "PyTorch module, a state_dict, or the path of a file (save a Keras or ONNX model first)"
        + (advice.as_function(source) if callable(source) or hasattr(source, "predict") else "")
    )


def files_of(path: Path) -> set[Path]:
    """The files that a model which has been loaded from this path was read from."""
    is_onnx = formats.reader_for(path) is onnx.read
    return {path} | (onnx.external_files(path) if is_onnx else set())


def load(
    source: Any,
    *,
    logits: bool = False,
    activation: Choice | Sequence[Choice] | None = None,
    variable: str | None = None,
) -> MLP:
    """A network from a file or from a fitted model, with its scalers folded into the weights.

    No code from a file is run. Whatever is not read exactly into an `MLP` raises ValueError,
    with its name, and shows how `estimate` samples it as a function. If the model was trained on
    values that were scaled outside it, it still takes scaled values: see `MLP.scaled`.

    Args:
        source: The path of a model file or of a file of weights, a fitted scikit-learn estimator,
            a PyTorch module, or a `state_dict`. The weights are copied, as float64 NumPy arrays.
        logits: Whether to leave off a final sigmoid or softmax. Without it a final sigmoid is
            one more nonlinear layer, and a softmax is refused.
        activation: For weights without an architecture: one for all hidden layers, or a sequence
            with one for each, and perhaps one more for the output.
        variable: The dotted path of the network, in a MATLAB file or a checkpoint that has several.
    """
    if not isinstance(variable, str | None):
        raise TypeError(f"variable is {variable!r}; expected a dotted path, such as 'results.net'")
    request = Request(logits, activation, variable)
    try:
        with probe.unobserved(), doubts.collected() as messages:
            is_path = isinstance(source, str | os.PathLike)
            model = _read_file(Path(source), request) if is_path else _read_object(source, request)
    except Unsupported as error:
        raise ValueError(f"{error}{advice.way_on(source, error, request)}") from error
    for message in messages:
        warn(f"{source}: {message}" if is_path else message)
    return model
