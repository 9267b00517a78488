"""Keras `.keras`, `.h5` and `.weights.h5` files, read with h5py. No Keras code is imported."""

import io
import json
import zipfile
import zlib
from pathlib import Path

from ..._model.mlp import MLP
from .. import hdf5
from ..checkpoints import check_archive
from ..request import LoadRequest
from . import bare, layers, stores


def read_archive(path: Path, request: LoadRequest) -> MLP:
    request.expect_architecture()
    check_archive(path)
    try:
        with zipfile.ZipFile(path) as archive:
            # A read of a stated length unpacks no more than that, whatever the stream holds.
            config, weights = (
                archive.open(name).read(archive.getinfo(name).file_size + 1)
                for name in ("config.json", "model.weights.h5")
            )
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError) as error:
        raise ValueError(f"it is not a whole Keras archive ({error})") from error
    with hdf5.opened(io.BytesIO(weights), "keras") as file:
        return request.model(layers.output(config, stores.ByPosition(file)))


def sample_shape(path: Path) -> list[int | None]:
    """Return the shape of one sample of the model in a file, or [] if the file does not tell it."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return layers.stated_shape(json.loads(archive.read("config.json")))
        with hdf5.opened(path, "keras") as file:
            return layers.stated_shape(json.loads(file.file.attrs["model_config"]))
    except (ValueError, LookupError, TypeError):
        return []


def read_hdf5(path: Path, request: LoadRequest) -> MLP:
    with hdf5.opened(path, "keras") as file:
        if "model_config" not in file.file.attrs:
            return bare.read(file, request)
        request.expect_architecture()
        return request.model(layers.output(file.file.attrs["model_config"], stores.ByName(file)))
