"""The command `rectigauss info`."""

import argparse
import importlib.util
import itertools
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np

from .. import __version__
from .._calls.predictors import Predictor
from .._engines import cpu
from .._libraries.bridge import borrowed_cupy
from .._libraries.numpy import cpu_engine
from .._model.mlp import MLP, why_inexact, widths
from .._owens_t import owens_t
from . import output
from .model import loaded


def _version(module: str) -> str:
    if importlib.util.find_spec(module) is None:
        return f'not installed (pip install "rectigauss[{module}]")'
    for name in (module, f"{module}-cuda13x", f"{module}-cuda12x"):
        for distribution in metadata.distributions(name=name):
            return distribution.version
    return "installed"


def _cuda_array(module: str) -> Any:
    library = importlib.import_module(module)
    ones = np.ones(1, np.float32)
    if module == "jax":
        return library.device_put(ones, library.local_devices(backend="cuda")[0])
    return library.asarray(ones, **({"device": "cuda"} if module == "torch" else {}))


def _on_cuda(module: str) -> str:
    """Make a small call on a library's CUDA arrays, and say which engine it took."""
    if isinstance(library := borrowed_cupy(), str):
        return f"portable, since {library}"
    try:
        library.cupy.cuda.runtime.getDeviceCount()
        x = _cuda_array(module)
    except Exception as error:  # Each library raises its own kind of error.
        return f"no device ({str(error).strip().splitlines()[0]})"
    try:
        owens_t(x, x, kernel="fused")
    except (ValueError, RuntimeError) as error:
        return f"portable, since {str(error).rpartition('was asked for, but ')[2]}"
    return "fused"


def _engines(module: str) -> Iterator[str]:
    if module == "dask":
        yield "as the library of its blocks"
    if module in ("numpy", "jax", "torch"):
        yield f"on the CPU: {'portable' if isinstance(cpu_engine(), str) else 'fused'}"
    if module in ("jax", "torch", "cupy"):
        yield f"on CUDA: {_on_cuda(module)}"


def _installation() -> Iterator[str]:
    yield f"rectigauss {__version__}"
    if isinstance(found := cpu_engine(), str):
        yield f"kernel: portable, since {found}"
        yield "instruction set: none"
    else:
        yield "kernel: fused"
        known = ", ".join(found.native.instruction_sets)
        yield f"instruction set: {found.instruction_set()} (this processor has {known})"
        yield f"threads: {cpu.thread_count()}"
    yield "backends:"
    for module in ("numpy", "jax", "torch", "cupy", "dask"):
        yield f"  {module}: {_version(module)}"
        if importlib.util.find_spec(module) is not None:
            yield from (f"    {line}" for line in _engines(module))


def _description(model: Predictor) -> Iterator[str]:
    if not isinstance(model, MLP):
        yield from ("model: a function", "exact answer: no; it is estimated")
        return
    sizes = widths(model)
    yield f"model: {'-'.join(map(str, sizes))}"
    if model.input_names:
        yield f"  inputs: {', '.join(model.input_names)}"
    layers = zip(itertools.pairwise(sizes), (*model.activation, None), strict=True)
    for n, ((before, after), activation) in enumerate(layers, 1):
        yield f"  layer {n}: {before} -> {after}" + (f", {activation}" if activation else "")
    reason = why_inexact(model)
    yield (
        f"exact answer: no, the model has {reason}; it is estimated"
        if reason
        else "exact answer: yes"
    )


def run(arguments: argparse.Namespace) -> None:
    output.check_target(None, [])
    lines = list(_installation())
    if arguments.model:
        lines += _description(loaded(arguments))
    with output.target(None):
        print("\n".join(lines))
