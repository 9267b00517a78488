"""Read named tensors: a `state_dict`, a PyTorch checkpoint, safetensors, or `.npz`."""

import math
import pickle
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._arguments.align.names import few
from .._arguments.read.plain import python_numbers
from .._core.ops import Array
from .._folding.limits import check_bytes, check_shape
from .._folding.refusals import Unsupported
from .._libraries import library_of
from .._libraries.extras import require
from .._model.mlp import MLP
from . import weights
from .request import LoadRequest

_DEEPEST = 16
_MOST_ITEMS = 10**6
_SAFETENSORS = dict(F64="<f8", F32="<f4", F16="<f2", BF16="<u2")


def tensors_of(source: Any) -> dict[tuple[str, ...], Any]:
    """Return each array in nested mappings and lists by its path, less an optimiser's state.

    Lists of Python numbers count as arrays if there are no others, or if their names make them a
    part of the same layer as one. Otherwise they are settings or a history.
    """
    lists: dict[tuple[str, ...], Array] = {}
    budget = iter(range(_MOST_ITEMS))

    def walk(x: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
        if next(budget, None) is None or len(path) > _DEEPEST:
            raise ValueError("it is nested too deeply, or has too many items")
        if library_of(x) is not None:
            yield path, x
        elif path and (array := _listed(path[-1], x)) is not None:
            lists[path] = array
        elif isinstance(x, Mapping | list | tuple):
            items = x if isinstance(x, Mapping) else dict(enumerate(x))
            for key, item in () if "param_groups" in items else items.items():
                yield from walk(item, (*path, str(key)))

    if not (arrays := dict(walk(source, ()))):
        return lists if any(weights.is_matrix(".".join(path)) for path in lists) else {}
    layers = {weights.layer_of(".".join(path)) for path in arrays} - {None}
    return arrays | {x: y for x, y in lists.items() if weights.layer_of(".".join(x)) in layers}


def _listed(key: str, x: Any) -> Array | None:
    """Return nested lists of numbers as an array, unless they hold one array for each layer."""
    if not isinstance(x, list | tuple) or not python_numbers(x):
        return None
    try:
        array = np.asarray(x, np.float64)
    except ValueError:  # The lists differ in length.
        return None
    plural = key.lower().rstrip("_") in ("biases", "intercepts")
    return array if array.ndim <= (1 if plural else 2) else None


def _plain(name: str, x: Any) -> Array:
    library = library_of(x)
    assert library is not None
    if (
        getattr(x, "is_meta", False)
        or getattr(x, "is_quantized", False)
        or getattr(x, "is_sparse", False)
    ):
        raise ValueError(f"{name} is a meta, quantised or sparse tensor; expected plain values")
    weights.check_codes(name, (x := library.to_numpy(x)).dtype)
    return x


def _state_dict(
    tensors: Mapping[tuple[str, ...], Any], request: LoadRequest
) -> tuple[str, dict[str, Any]]:
    """Find the tensors that should all be weights.

    Return the path under which they stand, and the tensors by their dotted names below it.
    """
    dotted = {".".join(path): x for path, x in tensors.items()}
    holder = request.variable
    if holder is None:
        holders = {".".join(path[:-1]) for path in tensors if path and path[-1].endswith(".weight")}
        holder = request.chosen(dict.fromkeys(sorted(holders) or [""]))[0]
    start = holder and holder + "."
    chosen = {name.removeprefix(start): x for name, x in dotted.items() if name.startswith(start)}
    if holder and not chosen:
        raise ValueError(f"it has no tensor under {holder!r}; it holds {few(dotted)}")
    # A single number beside the weights is a loss or a counter.
    outside = [name for name, x in dotted.items() if x.ndim and not name.startswith(start)]
    if outside and request.variable is None:
        raise Unsupported(
            f"beside the weights it holds {few(outside)}, which would be left over. If they are "
            f"scaling, see MLP.scaled. To read the weights alone, pass variable={holder!r} "
            "(--variable)"
        )
    return start, chosen


def read_mapping(source: Any, request: LoadRequest) -> MLP:
    start, found = _state_dict(tensors_of(source), request)
    check_shape("the weights", [sum(math.prod(x.shape) for x in found.values())])
    return weights.read({name: _plain(name, x) for name, x in found.items()}, request, start)


def check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_bytes("the unpacked archive", sum(item.file_size for item in archive.infolist()))


def read_torch(path: Path, request: LoadRequest) -> MLP:
    torch = require("torch", "torch", "reading a PyTorch file")
    if torch.__version__ < "2.6":
        raise ValueError(
            f"PyTorch {torch.__version__} may run code from a file; upgrade to 2.6 or later"
        )
    if zipfile.is_zipfile(path):
        check_archive(path)
    try:
        # We pass an open file, so that its suffix does not decide how it is read.
        with path.open("rb") as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:
        # PyTorch raises many kinds of error for a file that it cannot parse.
        named = re.search(r"GLOBAL ([\w.]+)", str(error))
        # A file that ends inside a name has that name refused too.
        whole = named and f"{named[1].rpartition('.')[2]}\n".encode() in path.read_bytes()
        if not (named and whole and isinstance(error, pickle.UnpicklingError)):
            raise ValueError(
                "it is not a whole PyTorch file: it is truncated or damaged"
            ) from error
        raise ValueError(
            f"it holds a whole pickled module or other object ({named[1]}), and unpickling that "
            "runs code from the file. If you trust it, load it yourself and pass the module or "
            "its state_dict: rectigauss.load(torch.load(path, weights_only=False))"
        ) from error
    return read_mapping(content, request)


def read_safetensors(path: Path, request: LoadRequest) -> MLP:
    safetensors = require("safetensors", "safetensors", "reading safetensors")
    try:
        items = safetensors.deserialize(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"it is not a whole safetensors file: it is truncated or damaged ({error})"
        ) from error
    tensors = {}
    for name, item in sorted(items):
        if item["dtype"] not in _SAFETENSORS:
            raise ValueError(f"{name} has the type {item['dtype']}; expected {few(_SAFETENSORS)}")
        x = np.frombuffer(item["data"], _SAFETENSORS[item["dtype"]]).reshape(item["shape"])
        tensors[name] = (
            (x.astype(np.uint32) << 16).view(np.float32) if item["dtype"] == "BF16" else x
        )
    return read_mapping(tensors, request)


def _array(file: IO[bytes], size: int) -> Array | None:
    """Read one `.npy` member, or return None for a pickle.

    The size that its header states is not trusted for an allocation.
    """
    layout = np.lib.format
    first = layout.read_magic(file) == (1, 0)
    shape, fortran, dtype = (
        layout.read_array_header_1_0 if first else layout.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        return None
    return np.frombuffer(file.read(size), dtype).reshape(shape, order="F" if fortran else "C")


def read_npz(path: Path, request: LoadRequest) -> MLP:
    check_archive(path)
    tensors = {}
    with zipfile.ZipFile(path) as archive:
        for item in archive.infolist():
            name = item.filename.removesuffix(".npy")
            try:
                with archive.open(item) as file:
                    x = _array(file, item.file_size)
            except Exception as error:
                # Zipfile, zlib and NumPy's parser each raise their own kinds of error.
                raise ValueError(f"{name} is truncated or damaged ({error})") from error
            if x is None:
                raise ValueError(f"{name} is a pickle; save each array under a name of its own")
            if x.dtype.kind not in "SU":
                tensors[name] = x
    return read_mapping(tensors, request)
