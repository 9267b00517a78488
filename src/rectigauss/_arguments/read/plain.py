"""Reads arguments that are nothing but numbers: Python's own, nested lists and arrays."""

import decimal
import numbers
import sys
from typing import Any

import numpy as np

from ..._core.ops import Array
from ..._libraries import library_of
from ..._libraries.base import Library
from ..._libraries.numpy import NUMPY
from ..convert import units

_REAL = (numbers.Real, decimal.Decimal)
_STACK = (
    "A list, a dictionary or a table is read on the host, where a gradient would be lost. Pass one "
    "array in its place, with torch.stack or jax.numpy.stack"
)
_EXPECTED = "expected real numbers: float64, float32, half precision or integers"


def _is_masked(x: Any) -> bool:
    astropy = sys.modules.get("astropy.utils.masked")
    return np.ma.isMaskedArray(x) or (astropy is not None and isinstance(x, astropy.Masked))


def _has_mask(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return any(_has_mask(item) for item in x if not isinstance(item, float | int))
    return _is_masked(x)


def unmasked(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return [unmasked(item) for item in x]
    if not _is_masked(x):
        return x
    values = np.asarray(x.unmasked if hasattr(x, "unmasked") else np.ma.getdata(x))
    return np.where(x.mask, np.nan, values) if values.dtype.kind in "fiub" else values


def _refuse_ufloats(name: str, array: Array) -> None:
    if array.dtype == object and any(hasattr(item, "std_dev") for item in array.flat):
        raise TypeError(
            f"{name} holds numbers of the uncertainties package. For one point x, pass mean = "
            "uncertainties.unumpy.nominal_values(x) and cov = uncertainties.covariance_matrix(x)"
        )


def python_numbers(x: Any) -> list[float] | None:
    """List the entries of a Python number or of nested lists, or return None for anything else."""
    if type(x) in (float, int):
        return [x]
    if type(x) not in (list, tuple):
        return None
    entries = []
    for item in x:
        if (inner := python_numbers(item)) is None:
            return None
        entries += inner
    return entries


def plain_array(name: str, x: Any) -> Array:
    """Return a NumPy array of real numbers, from anything that NumPy converts."""
    try:
        if python_numbers(x) is not None:  # torch.compile can trace only this branch.
            return np.asarray(x, dtype=np.float64)
        x = np.asanyarray(x) if hasattr(x, "__array__") else x  # The result may have a mask.
        array = np.asarray(unmasked(x) if _has_mask(x) else x)
        if array.dtype == object and all(isinstance(item, _REAL) for item in array.flat):
            array = array.astype(np.float64)  # decimals, and integers beyond 64 bits
    except (TypeError, ValueError) as error:
        advice = f"\n{_STACK}" if "traced array" in str(error) else ""
        raise ValueError(
            f"{name} is not a rectangular array of numbers: {error}{advice}"
        ) from error
    except RuntimeError as error:
        if "requires grad" in str(error):
            error.add_note(_STACK)
        raise
    _refuse_ufloats(name, array)
    if NUMPY.kind(array.dtype) == "other":
        given = "is None" if x is None else f"has dtype {array.dtype}"
        raise TypeError(f"{name} {given}; {_EXPECTED}")
    return array


def checked_kind(name: str, library: Library, x: Array) -> str:
    kind = library.kind(x.dtype)
    if kind == "other":
        raise TypeError(f"{name} has dtype {x.dtype}; {_EXPECTED}")
    return kind


def is_a(x: Any, module: str, *kinds: str) -> bool:
    """Return whether x is an instance of one of a module's classes, without importing it."""
    library = sys.modules.get(module)
    return library is not None and isinstance(
        x, tuple(getattr(library, kind, ()) for kind in kinds)
    )


def is_plain(x: Any) -> bool:
    """Return whether x is nothing but numbers. torch.compile can trace this for such an x."""
    if type(x) in (np.ndarray,):  # PyTorch 2.11 traces `is` wrongly for a NumPy scalar.
        return compiling() or (x.dtype.names is None and x.dtype.kind != "O")
    if x is None or type(x) in (int, float) or is_a(x, "torch", "Tensor", "SymInt", "SymFloat"):
        return True
    if type(x) in (list, tuple):
        return python_numbers(x) is not None or all(map(is_plain, x))
    if isinstance(x, (np.ndarray, np.generic)):
        return x.dtype.names is None and type(x).__module__.startswith("numpy")
    if isinstance(x, int | float):
        return True
    return units.unit_of(x) is None and library_of(x) is not None


def compiling() -> bool:
    """Return whether torch.compile is tracing the call."""
    compiler = getattr(sys.modules.get("torch"), "compiler", None)  # An old PyTorch has none.
    return compiler is not None and hasattr(compiler, "is_compiling") and compiler.is_compiling()
