"""From whatever the caller passed to arrays of one library, device and floating dtype."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from .._libraries.base import Library
from .._libraries.numpy import NUMPY

_EXPECTED = "expected real numbers: float64, float32, half precision or integers"


def _has_mask(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return any(_has_mask(item) for item in x if not isinstance(item, float | int))
    return np.ma.isMaskedArray(x)


def _unmasked(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return [_unmasked(item) for item in x]
    return np.ma.where(np.ma.getmaskarray(x), np.nan, x).data if np.ma.isMaskedArray(x) else x


def plain_array(name: str, x: Any) -> Array:
    """A NumPy array of real numbers from a number, nested lists, a table or a NumPy array."""
    try:
        if hasattr(x, "to_numpy") and np.asarray(x).dtype == object:
            x = x.astype("float64")  # pandas' nullable types
        array = np.asarray(_unmasked(x) if _has_mask(x) else x)
        if array.dtype == object and all(isinstance(item, int | float) for item in array.flat):
            array = array.astype(np.float64)  # integers beyond 64 bits
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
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

    @property
    def like(self) -> Array:
        return next(iter(self.arrays.values()))

    def adopt(self, x: Array) -> Array:
        """An array of any library, moved to the library, device and dtype of the inputs."""
        library, owner, like = self.library, library_of(x) or NUMPY, self.like
        if owner.name == library.name:
            return library.cast(x, like.dtype, library.device(like))
        return library.from_numpy(owner.to_numpy(x), like.dtype, library.device(like))


def _library(owners: Mapping[str, Library], weights: Sequence[Array]) -> Library:
    library = next((b for b in owners.values() if b.lazy), None) or next(
        iter(owners.values()), None
    )
    if library is None or library is NUMPY:
        # Traced weights cannot follow the inputs to NumPy, so there the inputs follow them.
        for weight in weights:
            if (owner := library_of(weight)) and owner.traced(weight):
                library = owner
                if all(other is NUMPY for other in owners.values()):
                    return library
    library = library or NUMPY
    allowed = (library.name, "NumPy") if library.lazy else (library.name,)
    if any(owner.name not in allowed for owner in owners.values()):
        given = ", ".join(f"{name} is from {owner.name}" for name, owner in owners.items())
        raise TypeError(f"mixed array libraries: {given}; expected arrays of one library")
    return library


def gather(arguments: Mapping[str, Any], weights: Sequence[Array] = ()) -> Inputs:
    """Arrays set the dtype, with integers as float64. Numbers and lists follow them."""
    owners = {name: owner for name, x in arguments.items() if (owner := library_of(x))}
    library = _library(owners, weights)
    own = {name for name, owner in owners.items() if owner.name == library.name}
    values, kinds, scalar_kinds = {}, set(), set()
    for name, x in arguments.items():
        values[name] = x if name in own else plain_array(name, x)
        kind = checked_kind(name, library if name in own else NUMPY, values[name])
        if isinstance(x, np.generic):
            scalar_kinds.add(kind)
        elif not isinstance(x, float | int | list | tuple):
            kinds.add("float64" if kind == "integer" else kind)
    kinds = kinds or (scalar_kinds - {"integer"})
    dtype = library.dtype("float32" if kinds and "float64" not in kinds else "float64")
    devices = {name: library.device(x) for name, x in values.items() if name in own}
    device = next(iter(devices.values()), None)
    if any(other != device for other in devices.values()):
        given = ", ".join(f"{name} is on {other}" for name, other in devices.items())
        raise ValueError(f"mixed devices: {given}; expected arrays on one device")
    for name, x in values.items():
        values[name] = (library.cast if name in own else library.from_numpy)(x, dtype, device)
    return Inputs(library, values)
