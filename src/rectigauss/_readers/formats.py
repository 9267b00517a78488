"""Choose a file's reader by its content, or say what to do about a file that none can read."""

import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from .._model.mlp import MLP
from . import checkpoints, keras, matlab, nnet, onnx
from .request import LoadRequest
from .text import decoded

Reader: TypeAlias = Callable[[Path, LoadRequest], MLP]

EXPECTED = (
    "expected ONNX, Keras (.keras, .h5), MATLAB (.mat, .m), .nnet, or weights from PyTorch, "
    "safetensors or .npz"
)
SAVED_MODEL = (
    "it is a TensorFlow SavedModel, or a part of one. Convert it to ONNX: pip install tf2onnx, "
    "then python -m tf2onnx.convert --saved-model FOLDER --output model.onnx"
)
CHECKPOINT = (
    "it is a TensorFlow checkpoint, or a part of one, which holds weights but no model. Build the "
    "model as its author did, restore the checkpoint into it, and sample it as a function:\n"
    "    model.load_weights(checkpoint); f = model.predict_on_batch"
)
_GRAPH = (
    "it is a frozen TensorFlow graph. Convert it to ONNX: pip install tf2onnx, then python -m "
    "tf2onnx.convert --graphdef model.pb --inputs IN:0 --outputs OUT:0 --output model.onnx"
)
_TFLITE = (
    "it is a TFLite model. Convert it to ONNX: pip install tf2onnx, then "
    "python -m tf2onnx.convert --tflite model.tflite --output model.onnx"
)
_TORCHSCRIPT = (
    "it is a TorchScript file, which holds code. If you trust it, convert it to ONNX: "
    "torch.onnx.export(torch.jit.load(path), (example,), 'model.onnx', dynamo=False)"
)
_EXPORTED = (
    "it is a program from torch.export, which holds code. If you trust it, convert it to ONNX: "
    "torch.onnx.export(torch.export.load(path), f='model.onnx')"
)
_PICKLE = (
    "it is a pickle, and unpickling runs code from the file. If you trust it, load it yourself "
    "and pass the object: rectigauss.load(joblib.load(path)), or the same with pickle.load"
)
_PICKLE_SUFFIXES = {".pkl", ".pickle", ".joblib", ".sav"}
# The index of a TensorFlow checkpoint ends with these bytes.
_TABLE_END = (0xDB4775248B80FB57).to_bytes(8, "little")
# An old PyTorch file holds these bytes, which are its magic number as a pickle.
_OLD_TORCH = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"


def is_tensorflow_checkpoint(path: Path) -> bool:
    """Recognise one of a checkpoint's files, the prefix that names them all, or their folder."""
    if path.is_dir() or path.name == "checkpoint":
        state = (path if path.is_dir() else path.parent) / "checkpoint"
        if state.is_file():
            with state.open("rb") as file:
                return file.read(21) == b"model_checkpoint_path"
        return False
    prefix = re.sub(r"\.(index|meta|data-\d{5}-of-\d{5})$", "", os.fspath(path))
    if prefix == os.fspath(path) and path.exists():
        return False
    if not (index := Path(f"{prefix}.index")).is_file():
        return path.suffix.startswith(".data-0") and path.is_file()
    with index.open("rb") as file:
        file.seek(max(0, index.stat().st_size - len(_TABLE_END)))
        return file.read() == _TABLE_END


def _in_archive(path: Path) -> Reader:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, OSError) as error:
        raise ValueError("it is not a whole zip archive: it is truncated or damaged") from error
    ends = {name.rpartition("/")[2] for name in names}
    for marks, advice in (
        ({"constants.pkl"}, _TORCHSCRIPT),
        ({"archive_format", "serialized_exported_program.json"}, _EXPORTED),
        ({"saved_model.pb"}, SAVED_MODEL),
    ):
        if marks & ends:
            raise ValueError(advice)
    if "config.json" in names:
        return keras.read_archive
    if "data.pkl" in ends:
        return checkpoints.read_torch
    if names and all(name.endswith(".npy") for name in names):
        return checkpoints.read_npz
    raise ValueError(
        _PICKLE
        if any(x.endswith(".pkl") for x in ends)
        else f"it is an archive of no known format; {EXPECTED}"
    )


def reader_for(path: Path) -> Reader:
    with path.open("rb") as file:
        head = file.read(4096)
    suffix = path.suffix.lower()
    text = decoded(head).lstrip()
    if not head:
        raise ValueError(f"it is empty; {EXPECTED}")
    if head.startswith(b"MATLAB"):
        return matlab.read_file
    if head.startswith(b"\x89HDF"):
        return keras.read_hdf5
    if head[4:9] == b"\0\0\0\0{":
        return checkpoints.read_safetensors
    if head.startswith(b"PK"):
        return _in_archive(path)
    if head[4:8] == b"TFL3":
        raise ValueError(_TFLITE)
    if head[0] == 0x80 and head[1:2] <= b"\5":
        if _OLD_TORCH in head[:32]:
            return checkpoints.read_torch
        raise ValueError(_PICKLE)
    if head.startswith((b"ccopy_reg", b"(dp", b"(lp")):
        raise ValueError(_PICKLE)
    # ONNX and a SavedModel both start with a version. ONNX's is 3 or more, in all but the oldest.
    if head.startswith(b"\x08\x01\x12") and suffix != ".onnx":
        raise ValueError(SAVED_MODEL)
    if head[0] == 0x08 or suffix == ".onnx":
        return onnx.read
    if suffix == ".pb":
        raise ValueError(
            SAVED_MODEL if "saved_model" in path.name or "metadata" in path.name else _GRAPH
        )
    if suffix == ".m" or re.match(r"(%.*\n\s*)*function\b", text):
        return matlab.read_function
    if suffix == ".nnet" or re.match(r"(//.*\n\s*)+\d+,\d+,\d+,\d+", text):
        return nnet.read
    if _PICKLE_SUFFIXES & {x.lower() for x in path.suffixes}:
        raise ValueError(_PICKLE)
    raise ValueError(f"it is not a model file of a known format, or is truncated; {EXPECTED}")


def files_of(path: Path) -> set[Path]:
    """Return the files that make up the model at this path. ONNX may keep its weights apart."""
    is_onnx = reader_for(path) is onnx.read
    return {path} | (onnx.external_files(path) if is_onnx else set())
