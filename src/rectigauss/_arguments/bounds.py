"""Reads one end of a `domain`, with a value for each input: by position or by name, in any unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.ops import Array
from .._libraries import library_of
from .align.columns import read_points
from .align.order import InputOrder
from .align.places import Places
from .convert import units
from .read.containers import unwrap
from .read.labelled import LabelledArray
from .read.plain import is_plain


def bounds_by_place(option: str, given: Any, absent: float, places: Places, points: Any) -> Array:
    """Return a value for each input, in the units of the points `points`.

    None, and any input that a labelled argument leaves out, get the value `absent`.
    """
    if isinstance(given, Mapping):
        given = {key: absent if x is None else x for key, x in given.items()} or None
    elif isinstance(given, list | tuple):
        given = [absent if x is None else x for x in given]
    values = np.full(places.count, absent)
    if given is None:
        return values
    library = library_of(given) if is_plain(given) else None
    x = unwrap(option, library.to_numpy(given) if library else given)
    is_labelled = x.values.ndim == 1 and (isinstance(given, Mapping) or not x.axes[0].counted)
    if is_labelled and (places.has_names or len(x.values) < places.count or _names(x, places)):
        # We ignore a label that names no input only if every input is named, as in a wider table.
        labels = list(x.axes[0].labels)
        known = [n for n, label in enumerate(labels) if places.find(label) is not None]
        x = x.take(known, 0) if len(known) == places.count else x
        chosen = places.of_keys(option, x.axes[0].labels)
    elif x.values.shape in ((), (1,), (places.count,)):
        chosen = list(range(places.count))
        places.order.warn_of_unlabelled("mean", option, x.values, rank=1)
    else:
        raise ValueError(
            f"{option} has shape {x.values.shape}; expected one number, ({places.count},), or a "
            f"dictionary by the name of an {places.kind}"
        )
    values[chosen] = x.values
    if x.units is not None:
        order = InputOrder(places.order.names if places.order.stated else None, places.order.unused)
        point_units = None if is_plain(points) else read_points("mean", points, order).units
        targets = np.broadcast_to(units.of_inputs("mean", point_units), places.count)
        for place, unit in zip(chosen, np.broadcast_to(x.units, len(chosen)), strict=True):
            values[place] = units.converted(option, values[place], unit, "mean", targets[place])
    if np.isnan(values).any():
        raise ValueError(f"{option} has NaN; for no limit, give None or an infinity")
    return values


def _names(x: LabelledArray, places: Places) -> bool:
    return all(places.find(label) is not None for label in x.axes[0].labels)
