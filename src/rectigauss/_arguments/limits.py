"""Reads the limits of `probability`: a value for each output, by position or name, in any unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from .align.columns import aligned
from .align.places import Places
from .align.unused import ModelInputs
from .batch.batch import Batch
from .check.faults import InvalidUncertainty
from .convert.arguments import bare_numbers, in_units
from .read.plain import plain_array

_ABSENT = {"lower": -np.inf, "upper": np.inf}


def _filled(name: str, given: Any, outputs: Places) -> Any:
    """Put an infinity in the place of each limit that is left out."""
    absent = _ABSENT[name]
    if isinstance(given, Mapping):
        by_place = dict(zip(outputs.of_keys(name, given), given.values(), strict=True))
        each = _filled(name, [by_place.get(n) for n in range(outputs.count)], outputs)
        return dict(zip(outputs.labels, each, strict=True))
    if isinstance(given, list | tuple):
        return [absent if x is None else x for x in given]
    return absent if given is None else given


def with_limits(
    batch: Batch, lower: Any, upper: Any, outputs: Places, mean: Any, model: ModelInputs
) -> Batch:
    """Add the limits to the batch. `mean` is as the caller gave it, for the labels of its rows.

    A limit is stored as the sum of two arrays of the points' dtype, so that float32 keeps all its
    digits.
    """
    if lower is None and upper is None:
        raise ValueError("there is no limit; give lower, upper or both")
    given = {"lower": _filled("lower", lower, outputs), "upper": _filled("upper", upper, outputs)}
    places = dict.fromkeys(given, outputs)
    found = bare_numbers(in_units(aligned({"mean": mean, **given}, model, places), places))
    q = outputs.count
    for name in given:
        x = found[name]
        library = library_of(x)
        if not (library and library.lazy and batch.library.lazy):
            x = plain_array(name, library.to_numpy(x) if library else x)
        x = x.astype(np.float64)
        x = x if x.ndim else x[None]
        if x.shape[-1] not in (1, q):
            raise ValueError(
                f"{name} has shape {x.shape}; expected one number or (..., {q}), as the model has "
                f"{q} outputs. For one limit for each point, pass {name}[:, None]"
            )
        with np.errstate(all="ignore"):
            rounded = x.astype(np.float32) if batch.library.is_float32(batch.prototype) else x
            rest = np.where(np.isfinite(rounded), x - rounded, 0.0)
        batch = batch.with_array(name, batch.adopt(rounded), 1)
        batch = batch.with_array(f"{name} low part", batch.adopt(rest), 1)
    return batch


def limits_of(batch: Batch) -> dict[str, Array]:
    """Return both limits of a batch that is not lazy, in NumPy and in float64."""
    limits = {}
    for name in _ABSENT:
        parts = (batch.library.to_numpy(batch.arrays[x]) for x in (name, f"{name} low part"))
        limits[name] = np.add(*parts, dtype=np.float64)
    lower, upper = np.broadcast_arrays(*limits.values())
    for *point, output in np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf))[
        :1
    ].tolist():
        low = lower[*point, output]
        high = upper[*point, output]
        place = (0,) * (len(batch.shape) - len(point)) + tuple(point) if point else None
        reason = f"entry [{output}] is {low} and that of upper is {high}, so no value lies between"
        raise InvalidUncertainty("lower", place, reason)
    return limits
