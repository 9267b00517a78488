"""`rectigauss info`."""

import argparse
import importlib.util
import itertools
from collections.abc import Iterator
from importlib import metadata

from .. import __version__
from .._engines import cpu
from .._libraries.numpy import cpu_engine
from .._model import MLP, why_inexact, widths
from .._predictors import Predictor
from . import output
from .model import loaded


def _version(module: str) -> str:
    if importlib.util.find_spec(module) is None:
        return f'not installed (pip install "rectigauss[{module}]")'
    for name in (module, f"{module}-cuda13x", f"{module}-cuda12x"):
        for distribution in metadata.distributions(name=name):
            return distribution.version
    return "installed"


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
