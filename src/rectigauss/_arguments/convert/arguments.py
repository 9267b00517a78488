"""Converts each labelled argument to the units of the points, or of the model's output."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.ops import Array
from ..align.columns import Aligned
from ..align.names import warn_of_label
from ..align.places import Places
from ..read.labelled import Axis, LabelledArray
from ..read.plain import is_a
from ..roles import RANKS, UNIT_POWERS, role
from . import units


def _converted(
    argument: str, x: LabelledArray, first: str, points: LabelledArray | None, given: Any
) -> LabelledArray:
    """Convert an uncertainty to the units of the points. `first` is the name of those."""
    if x.units is None:
        return x
    own = units.of_inputs(first, None if points is None else points.units)
    targets = ((), (own,), (own[:, None], own[None, :]))[UNIT_POWERS.get(role(argument), 0)]
    if any(
        a != b and 1 not in (a, b)
        for a, b in zip(x.units.shape[::-1], [len(own)] * len(targets), strict=False)
    ):
        return x  # The stage that checks shapes will refuse it.
    try:
        factors = units.factors(argument, x.units, first, targets)
    except ValueError as error:
        # astropy gives every image some unit, so there a mismatch only warns.
        if not is_a(given, "astropy.nddata", "NDData"):
            raise
        warn_of_label(f"the numbers are taken as they are, though {error}")
        return x
    if (factors == 1).all():
        return x
    dtype = x.values.dtype if x.values.dtype == np.float32 else np.float64
    return replace(x, values=(x.values * factors).astype(dtype))


def _in_units_of_outputs(
    argument: str, x: LabelledArray, output_units: Array | None, given: Any
) -> LabelledArray:
    """Convert an argument to `output_units`, the units of a function's result, if that has any."""
    of = "the model's output"
    if role(argument) in UNIT_POWERS or role(argument) == "corr" or x.units is None:
        return _converted(argument, x, of, LabelledArray(None, (), output_units), given)
    # A limit is a value and not a difference, so 0 degrees Celsius is 273.15 kelvin.
    values, own, targets = np.broadcast_arrays(x.values, x.units, units.of_inputs(of, output_units))
    converted = values.astype(np.float64)
    for pair in {
        (id(a), id(b)): (a, b) for a, b in zip(own.flat, targets.flat, strict=True)
    }.values():
        chosen = np.frompyfunc(lambda a, b, p=pair: a is p[0] and b is p[1], 2, 1)(own, targets) > 0
        converted[chosen] = units.converted(argument, converted[chosen], pair[0], of, pair[1])
    return LabelledArray(converted, x.axes or (Axis(),))


def in_units(arguments: Aligned, outputs: Mapping[str, Places]) -> Aligned:
    """Convert each labelled argument. One that is in `outputs` takes the units of those."""
    if not arguments.labelled:
        return arguments
    first = next(iter(arguments.given))
    points = arguments.labelled.get(first) if RANKS[role(first)] else None
    converted = {}
    for name, x in arguments.labelled.items():
        given = arguments.given[name]
        if x is points:
            units.of_inputs(first, x.units)  # This raises if the points differ in their units.
            converted[name] = x
        elif name in outputs:
            converted[name] = _in_units_of_outputs(name, x, outputs[name].order.units, given)
        else:
            converted[name] = _converted(name, x, first, points, given)
    return arguments._replace(labelled=converted)


def bare_numbers(arguments: Aligned) -> dict[str, Any]:
    """Drop the labels. A single number becomes a scalar, which takes the dtype of the arrays."""
    return arguments.given | {name: x.values[()] for name, x in arguments.labelled.items()}
