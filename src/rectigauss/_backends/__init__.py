"""The dispatch. An adapter, and so its library, is imported when one of its arrays turns up."""

import functools
import importlib
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.ops import Array, Arrays
from .base import Backend
from .numpy import NumpyBackend

KERNELS = ("auto", "portable", "fused")


@functools.cache
def numpy_backend() -> Backend:
    return NumpyBackend()


@functools.cache
def _cupy_backend(xp: Any) -> Backend:
    from .cupy import CupyBackend

    return CupyBackend(importlib.import_module("cupy"), xp)


@functools.cache
def _generic_backend(xp: Any) -> Backend:
    return Backend(xp, xp.__name__)


def backend_of(x: Array) -> Backend | None:
    """The backend of an array, or None for plain data such as numbers, lists and tables."""
    if isinstance(x, np.ndarray):
        return numpy_backend()
    if isinstance(x, float | int | list | tuple | np.generic):
        return None
    if compat.is_jax_array(x):
        from .jax import BACKEND

        return BACKEND
    if compat.is_torch_array(x):
        from .torch import DEVICE, HOST

        return HOST if HOST.on_host(x) else DEVICE
    if compat.is_cupy_array(x):
        return _cupy_backend(compat.array_namespace(x))
    if compat.is_dask_array(x):
        from . import dask

        return dask.BACKEND
    return _generic_backend(compat.array_namespace(x)) if compat.is_array_api_obj(x) else None


def check_kernel(kernel: str) -> None:
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise ValueError(f"kernel is {kernel!r}; expected 'auto', 'portable' or 'fused'")


def with_kernel(backend: Backend, kernel: str, arrays: Arrays) -> Backend:
    """The backend that does the work, for the caller's choice of kernel."""
    found = backend if kernel == "portable" else backend.fused(arrays, kernel == "fused")
    if not isinstance(found, str):
        return found
    if kernel == "fused":
        raise ValueError(f"kernel='fused' was asked for, but {found}")
    return backend
