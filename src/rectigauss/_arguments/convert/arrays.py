"""Brings whatever the caller passed to arrays of one library, device and floating dtype."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.ops import Array
from ..._libraries import library_of
from ..._libraries.base import Library
from ..._libraries.numpy import NUMPY
from ..read.plain import checked_kind, plain_array, unmasked

_WORKING = (np.dtype(np.float64), np.dtype(np.float32))


class CommonArrays(NamedTuple):
    """Arrays by name, which have one library, device and dtype."""

    library: Library
    arrays: dict[str, Array]
    prototype: Array  # the first array

    def adopt(self, x: Array) -> Array:
        """Return an array of any library in the library, device and dtype of these arrays."""
        library, _, prototype = self
        if library is NUMPY and type(x) is np.ndarray and x.dtype is prototype.dtype:
            return x
        owner = library_of(x) or NUMPY
        if owner.name == library.name:
            return library.cast(x, prototype.dtype, library.device(prototype))
        return library.from_numpy(owner.to_numpy(x), prototype.dtype, library.device(prototype))


def _library(owners: Iterable[Library | None], weights: Sequence[Array]) -> Library:
    if others := [owner for owner in owners if owner is not None and owner is not NUMPY]:
        return next((owner for owner in others if owner.lazy), others[0])
    # Traced weights cannot be converted to NumPy, so the inputs move to the weights' library.
    for weight in weights:
        if (owner := library_of(weight)) is not None and owner.traced(weight):
            return owner
    return NUMPY


def _mixed(owners: Mapping[str, Library | None]) -> TypeError:
    given = ", ".join(f"{name} is from {owner.name}" for name, owner in owners.items() if owner)
    return TypeError(f"mixed array libraries: {given}; expected arrays of one library")


def _device(library: Library, arrays: Mapping[str, Array]) -> Any:
    """Return the one device of the arrays. An array that counts as a number may be elsewhere."""
    devices = {name: library.device(x) for name, x in arrays.items() if not library.follows(x)}
    found = list(devices.values()) or [library.device(x) for x in arrays.values()] or [None]
    if found.count(found[0]) < len(found):
        given = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"mixed devices: {given}; expected arrays on one device")
    return found[0]


def _dtype(library: Library, device: Any, kinds: set[str]) -> Any:
    wants_float64 = not kinds or "float64" in kinds or "integer" in kinds
    return (
        library.xp.float64 if wants_float64 and library.has_float64(device) else library.xp.float32
    )


def _gathered_in_numpy(
    arguments: Mapping[str, Any], weights: Sequence[Array]
) -> CommonArrays | None:
    """Gather the usual case quickly: NumPy arrays of one working dtype, and Python floats."""
    prototype = next(iter(arguments.values()))
    if type(prototype) is not np.ndarray or prototype.dtype not in _WORKING:
        return None
    arrays = dict(arguments)
    for name, x in arguments.items():
        if type(x) is float:
            arrays[name] = np.asarray(x, prototype.dtype)
        elif type(x) is not np.ndarray or x.dtype is not prototype.dtype:
            return None
    has_other_weights = set(map(type, weights)) - {np.ndarray}
    return None if has_other_weights else CommonArrays(NUMPY, arrays, prototype)


def gather(arguments: Mapping[str, Any], weights: Sequence[Array] = ()) -> CommonArrays:
    """Convert the arguments to one library, device and dtype.

    The arrays decide the dtype, and integers count as float64. Plain numbers take that dtype.
    """
    if (common := _gathered_in_numpy(arguments, weights)) is not None:
        return common
    owners = {name: library_of(x) for name, x in arguments.items()}
    library = _library(owners.values(), weights)
    if library.lazy:
        arguments = library.wrapped(arguments)
        owners = {name: library_of(x) for name, x in arguments.items()}
    own = {name: arguments[name] for name, x in owners.items() if x and x.name == library.name}
    device = _device(library, own)
    values = dict(arguments)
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
    prototype = next(iter(values.values()))
    return CommonArrays(library_of(prototype) or library, values, prototype)


def aligned_blocks(blocks: Mapping[str, Array]) -> dict[str, Array]:
    """Move the blocks of a lazy call to the library and device of the first that is not NumPy's."""
    for prototype in blocks.values():
        if (library := library_of(prototype) or NUMPY) is not NUMPY:
            adopt = CommonArrays(library, {}, prototype).adopt
            return {name: adopt(unmasked(x)) for name, x in blocks.items()}
    return dict(blocks)
