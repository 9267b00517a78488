"""One adapter for each array library.

An adapter is imported only when an array of its library turns up.
"""

import functools
import importlib
import sys
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.ops import Array
from .base import Library
from .imports import when_imported
from .numpy import NUMPY


@functools.cache
def _generic_library(xp: Any) -> Library:
    return Library(xp, xp.__name__)


@functools.cache
def _cupy_module() -> Any:
    importlib.import_module("array_api_compat.cupy")
    return importlib.import_module(".cupy", __name__)


def library_of(x: Array) -> Library | None:
    """Return the adapter for an array, or None for plain data such as a number or a table."""
    if isinstance(x, np.ndarray):
        return NUMPY
    if isinstance(x, float | int | list | tuple | np.generic):
        return None
    if (torch := sys.modules.get("torch")) and isinstance(x, getattr(torch, "Tensor", ())):
        from .torch import library_on

        return library_on(x)
    if (cupy := sys.modules.get("cupy")) and isinstance(x, getattr(cupy, "ndarray", ())):
        return _cupy_module().cupy_library(compat.cupy)
    if compat.is_jax_array(x):
        from .jax import JAX

        return JAX
    if compat.is_dask_array(x):
        from .dask import DASK

        return DASK
    return _generic_library(compat.array_namespace(x)) if compat.is_array_api_obj(x) else None


# A program saved by torch.export names our operators, and is loaded before any tensor turns up.
when_imported("torch", lambda _: importlib.import_module(".torch", __name__))
