"""The variables of a MAT file, and one way to look at them, whether SciPy or mat-io read them."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._core.ops import Array
from ..._folding.refusals import at
from ..._folding.signal import real
from ..._libraries.extras import require
from .. import hdf5
from . import bounds

Fields: TypeAlias = dict[str, Any]


def _with_mat_io(path: Path) -> Fields:
    """Read a file as `matio.load_from_mat` does, but keep each object's own class.

    That function gives all objects of an array the class that they share.
    """
    purpose = "reading this MAT file's objects or version"
    pandas = require("pandas", "matlab", purpose)
    option = "future.infer_string"
    # Importing mat-io would change this option of pandas for the caller.
    with pandas.option_context(option, pandas.get_option(option)):
        headers = require("matio.utils.matheaders", "matlab", purpose)
    offset, version, order = headers.read_mat_header(path)
    if version == headers.MAT_FILE_VERSIONS.HDF:
        reader = require("matio.v7.matreader7", "matlab", "reading MAT files of version 7.3")
        with hdf5.opened(path, "matlab") as file:
            bounds.inspect_hdf5(file)
            subsystem = reader.read_subsystem(file.file, order, False, False)
            variables = reader.MatRead7(file.file, subsystem).get_variables(None)
    else:
        reader = require("matio.v5.matreader5", "matlab", "reading MATLAB objects")
        with path.open("rb") as stream:
            subsystem = reader.read_subsystem(stream, offset, order, False, False)
            if subsystem is None:
                raise ValueError("the contents of its objects are missing")
            variables = reader.MatFile5Reader(stream, order, subsystem).get_variables(None)
    for number, item in subsystem.mcos_object_cache.items() if subsystem else ():
        if number and hasattr(item, "properties"):
            item.classname = subsystem.get_classname(subsystem.get_object_metadata(number)[0])
    return variables


def variables(path: Path) -> tuple[Fields, Exception | None]:
    """Return the file's variables, and the reason if mat-io could not read its objects."""
    data = path.read_bytes()
    failure = None
    is_hdf5 = data.startswith(b"MATLAB 7.3") or data[124:128] in (b"\0\2IM", b"\2\0MI")
    if is_hdf5 or bounds.inspect(data):
        try:
            return _with_mat_io(path), None
        except Exception as error:
            # Both libraries raise many kinds of error for a file that they cannot parse.
            if is_hdf5 and isinstance(error, ImportError):
                raise
            if is_hdf5:
                raise ValueError(
                    f"it is a MAT file of version 7.3 that cannot be read ({error})"
                ) from error
            failure = error
    scipy_io = require("scipy.io", "matlab", "reading MAT files")
    try:
        return scipy_io.loadmat(io.BytesIO(data)), failure
    except Exception as error:
        raise ValueError(f"it is a damaged MAT file ({error})") from error


def _is_opaque_to_scipy(x: Any) -> bool:
    return isinstance(x, np.ndarray) and type(x).__name__ == "MatlabOpaque"


def class_of(x: Any) -> str:
    """Return the MATLAB class of an object, or "" for anything else."""
    if _is_opaque_to_scipy(x):
        name = x.flat[0]["_Class" if "_Class" in x.dtype.names else "s2"]
        return hdf5.text(name)
    return str(getattr(x, "classname", None) or "")


def fields_of(x: Any) -> Fields | None:
    """Return the fields of one struct or object, or None for anything else.

    An object that saves itself has put its fields under `any`.
    """
    if isinstance(x, dict):
        return x
    if isinstance(own := getattr(x, "properties", None), dict):
        return {**own, **(fields_of(own.get("any")) or {})}
    if isinstance(x, np.ndarray) and x.dtype.names and x.size == 1 and not _is_opaque_to_scipy(x):
        return {name: x.flat[0][name] for name in x.dtype.names}
    return None


def is_unread(x: Any) -> bool:
    """Return whether x is an object of a MATLAB class whose contents could not be read."""
    opaque = _is_opaque_to_scipy(x) or isinstance(getattr(x, "properties", None), np.ndarray)
    return opaque and not class_of(x).startswith(("java.", "com."))


def parts_of(path: str, x: Any) -> Iterator[tuple[str, Any]]:
    """Yield what x holds, with MATLAB's path to each. A cell of one item adds no index."""
    if (fields := fields_of(x)) is not None:
        for name in (name for name in fields if name != "any" and not name.startswith("__")):
            yield f"{path}.{name}".removeprefix("."), fields[name]
    elif isinstance(x, np.ndarray) and x.dtype.hasobject and not _is_opaque_to_scipy(x):
        flat = x.ravel(order="F")
        for n in range(x.size):
            index = f"({n + 1})" if x.dtype.names or class_of(x) else f"{{{n + 1}}}"
            yield path + index * (x.size > 1), flat[n : n + 1] if x.dtype.names else flat[n]


def is_empty(x: Any) -> bool:
    return x is None or type(x).__name__ == "MatlabCanonicalEmpty" or getattr(x, "size", 1) == 0


def field(fields: Fields | None, name: str) -> Any:
    if fields is None or name not in fields:
        raise ValueError(f"the field {name} is missing")
    return fields[name]


def numbers(fields: Fields | None, name: str) -> Array:
    value = field(fields, name)
    with at(name):
        return np.empty((0, 0)) if is_empty(value) else real(value)


def strings(fields: Fields | None, name: str) -> list[str]:
    """Read a field that is one string, a padded character matrix, or a cell array of strings."""
    if is_empty(value := field(fields, name)):
        return []
    value = np.asarray(value)
    texts = (
        [x for cell in value.flat for x in np.ravel(cell)]
        if value.dtype == object
        else list(value.flat)
    )
    if not all(isinstance(text, str) for text in texts):
        raise ValueError(f"{name} is not text that can be read; convert it with cellstr()")
    return [str(text).strip(" \0") for text in texts]


def cells(fields: Fields | None, name: str) -> Array:
    value = field(fields, name)
    if not isinstance(value, np.ndarray) or value.dtype != object:
        raise ValueError(f"{name} is not a cell array")
    return value
