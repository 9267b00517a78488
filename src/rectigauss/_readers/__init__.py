"""Models from files and from fitted objects. A file is known by its content."""

import errno
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._model import MLP
from . import keras, matlab, onnx
from .limits import check_bytes
from .signal import at

_PICKLE_SUFFIXES = (".pkl", ".pickle", ".joblib", ".sav", ".pt", ".pth")
_PICKLE = (
    "it is a pickle, and unpickling runs code from the file. If you trust it, load it yourself "
    "(with pickle, joblib or torch.load) and pass the object to rectigauss.load"
)
_FORMATS = "expected ONNX, Keras (.keras or .h5) or MATLAB (.mat)"


def _reader(path: Path) -> Callable[[Path, bool], MLP]:
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise ValueError(f"it is empty; {_FORMATS}")
    if head.startswith(b"MATLAB"):
        return matlab.read
    if head.startswith(b"\x89HDF"):
        return keras.read_hdf5
    if head.startswith(b"PK"):
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError) as error:
            raise ValueError("it is not a whole zip archive: it is truncated or damaged") from error
        if any(name.endswith(".pkl") for name in names):
            raise ValueError(_PICKLE)
        if "config.json" in names:
            return keras.read_archive
    elif (head[0] == 0x80 and head[1:2] <= b"\5") or head.startswith(
        (b"ccopy_reg", b"(dp", b"(lp")
    ):
        raise ValueError(_PICKLE)
    elif head[0] == 0x08 or path.suffix.lower() == ".onnx":
        return onnx.read
    if path.suffix.lower() in _PICKLE_SUFFIXES or ".joblib" in path.suffixes:
        raise ValueError(_PICKLE)
    raise ValueError(f"it is not a model file of a known format; {_FORMATS}")


def _read_file(path: Path, logits: bool) -> MLP:
    size = path.stat().st_size
    if path.is_dir():
        raise IsADirectoryError(
            errno.EISDIR, f"a folder is not a model file; {_FORMATS}", str(path)
        )
    with at(f"cannot load {path}"):
        if not path.is_file():
            raise ValueError("it is not a regular file")
        check_bytes("the file", size)
        return _reader(path)(path, logits)


def files_of(path: Path) -> set[Path]:
    """The files that a model which has been loaded from this path was read from."""
    return {path} | (onnx.external_files(path) if _reader(path) is onnx.read else set())


@np.errstate(all="ignore")  # MLP refuses weights that are not finite
def load(source: Any, *, logits: bool = False) -> MLP:
    """A network from a file or from a fitted model, with its scalers folded into the weights.

    No code from a file is run. Whatever an `MLP` cannot represent exactly raises ValueError,
    with its name.

    Args:
        source: The path of an ONNX, Keras or MATLAB file, a fitted scikit-learn estimator, or a
            PyTorch module. The weights are copied, as float64 NumPy arrays.
        logits: Whether to leave off a final sigmoid or softmax. Without it a final sigmoid is
            one more nonlinear layer, and a softmax is refused.
    """
    if isinstance(source, MLP):
        return source
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source), logits)
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    with at(f"cannot load this {type(source).__name__}"):
        if "sklearn" in libraries:
            from . import sklearn

            return sklearn.read(source, logits)
        if "torch" in libraries and "keras" not in libraries and hasattr(source, "named_modules"):
            from . import torch

            return torch.read(source, logits)
    raise TypeError(
        f"cannot load a {type(source).__name__}; expected a fitted scikit-learn estimator, a "
        "PyTorch module, or the path of a file (save a Keras or ONNX model first)"
    )
