"""From whatever the caller passed to arrays of one library, device and floating dtype."""

import decimal
import numbers
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from .._libraries.base import Library
from .._libraries.numpy import NUMPY

_REAL = (numbers.Real, decimal.Decimal)
_WORKING = (np.dtype(np.float64), np.dtype(np.float32))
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


def _unmasked(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return [_unmasked(item) for item in x]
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
    """The entries of a Python number or of nested lists of them, or None for anything else."""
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
    """A NumPy array of real numbers from a number, nested lists, or what NumPy can convert."""
    try:
        if python_numbers(x) is not None:  # torch.compile can trace this, and nothing below
            return np.asarray(x, dtype=np.float64)
        x = np.asanyarray(x) if hasattr(x, "__array__") else x  # which may turn out to have a mask
        array = np.asarray(_unmasked(x) if _has_mask(x) else x)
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


class Inputs(NamedTuple):
    library: Library
    arrays: dict[str, Array]
    like: Array  # the first of them

    def adopt(self, x: Array) -> Array:
        """An array of any library, moved to the library, device and dtype of the inputs."""
        library, _, like = self
        if library is NUMPY and type(x) is np.ndarray and x.dtype is like.dtype:
            return x
        owner = library_of(x) or NUMPY
        if owner.name == library.name:
            return library.cast(x, like.dtype, library.device(like))
        return library.from_numpy(owner.to_numpy(x), like.dtype, library.device(like))


def _library(owners: Iterable[Library | None], weights: Sequence[Array]) -> Library:
    if others := [owner for owner in owners if owner is not None and owner is not NUMPY]:
        return next((owner for owner in others if owner.lazy), others[0])
    # Traced weights cannot follow the inputs to NumPy, so there the inputs follow them.
    for weight in weights:
        if (owner := library_of(weight)) is not None and owner.traced(weight):
            return owner
    return NUMPY


def _mixed(owners: Mapping[str, Library | None]) -> TypeError:
    given = ", ".join(f"{name} is from {owner.name}" for name, owner in owners.items() if owner)
    return TypeError(f"mixed array libraries: {given}; expected arrays of one library")


def _device(library: Library, arrays: Mapping[str, Array]) -> Any:
    """The one device of the arrays, apart from those that may follow the others."""
    devices = {name: library.device(x) for name, x in arrays.items() if not library.follows(x)}
    found = list(devices.values()) or [library.device(x) for x in arrays.values()] or [None]
    if found.count(found[0]) < len(found):
        given = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"mixed devices: {given}; expected arrays on one device")
    return found[0]


def _dtype(library: Library, device: Any, kinds: set[str]) -> Any:
    wide = not kinds or "float64" in kinds or "integer" in kinds
    return library.xp.float64 if wide and library.has_float64(device) else library.xp.float32


def _is_settled(arrays: Iterable[Any], like: Any, weights: Sequence[Array]) -> bool:
    """Whether all are NumPy's and the arrays have one working dtype, so that none need change."""
    for x in arrays:
        if type(x) is not np.ndarray or x.dtype is not like.dtype:
            return False
    return like.dtype in _WORKING and set(map(type, weights)) <= {np.ndarray}


def gather(arguments: Mapping[str, Any], weights: Sequence[Array] = ()) -> Inputs:
    """Arrays set the dtype, with integers as float64 where there is one. Numbers follow them."""
    if _is_settled(arguments.values(), like := next(iter(arguments.values())), weights):
        return Inputs(NUMPY, dict(arguments), like)
    owners = {name: library_of(x) for name, x in arguments.items()}
    library = _library(owners.values(), weights)
    if library.lazy:
        arguments = library.wrapped(arguments)
        owners = {name: library_of(x) for name, x in arguments.items()}
    own = {name: arguments[name] for name, x in owners.items() if x and x.name == library.name}
    device, values = _device(library, own), dict(arguments)
    kinds: set[str] = set()
    scalar_kinds: set[str] = set()
    for name, x in arguments.items():
        if name in own:
            kind = checked_kind(name, library, x)
            (kinds if library.device(x) == device else scalar_kinds).add(kind)
        elif not library.is_number(x):
            # NumPy's arrays may stand beside lazy or traced ones, which cannot be converted.
            may_follow = library.lazy or any(map(library.traced, own.values()))
            if own and owners[name] is not None and not (may_follow and owners[name] is NUMPY):
                raise _mixed(owners)
            values[name] = plain_array(name, x)
            if isinstance(x, np.generic):
                scalar_kinds.add(NUMPY.kind(values[name].dtype))
            elif not isinstance(x, float | int | list | tuple):
                kinds.add(NUMPY.kind(values[name].dtype))
    dtype = _dtype(library, device, kinds or scalar_kinds - {"integer"})
    for name, x in values.items():
        values[name] = (library.cast if name in own else library.from_numpy)(x, dtype, device)
    like = next(iter(values.values()))
    return Inputs(library_of(like) or library, values, like)


def aligned_blocks(blocks: Mapping[str, Array]) -> dict[str, Array]:
    """The blocks of a lazy call. All join the first that is not NumPy's, on its device."""
    for like in blocks.values():
        if (library := library_of(like) or NUMPY) is not NUMPY:
            adopt = Inputs(library, {}, like).adopt
            return {name: adopt(_unmasked(x)) for name, x in blocks.items()}
    return dict(blocks)
