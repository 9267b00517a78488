"""Converts uncertainties to the units of their means.

A unit is astropy's, pint's, or plain text.
"""

import functools
import sys
from typing import Any

import numpy as np

from ..._core.ops import Array


def _is_pint(x: Any) -> bool:
    return any(kind.__module__.startswith("pint.") for kind in type(x).__mro__)


def unit_of(x: Any) -> Any:
    """Return the unit of a quantity, or None. A unit of any other library is returned as text."""
    if _is_pint(x):
        return x.units
    if not isinstance(x, np.ndarray):
        images = sys.modules.get("astropy.nddata")
        return x.unit if images and isinstance(x, images.NDData) else None
    return getattr(x, "unit", None) if not hasattr(x, "units") else str(x.units)


def magnitude(x: Any) -> Any:
    return x.magnitude if _is_pint(x) else getattr(x, "value", x)


def _of_differences(unit: Any) -> Any:
    """Return the unit in which differences are measured, such as kelvin for degrees Celsius."""
    if _is_pint(unit):
        quantity = unit._REGISTRY.Quantity
        if quantity(1, unit)._is_logarithmic:
            raise TypeError
        return (quantity(1, unit) - quantity(0, unit)).units
    library = sys.modules["astropy.units"]
    absolute = {"deg_C": library.K, "deg_F": library.K * 5 / 9}
    bases = [library.Unit(absolute.get(base.name, base)) for base in unit.bases]
    return library.CompositeUnit(unit.scale, bases, unit.powers)


def _conversion(unit: Any, targets: tuple[Any, ...]) -> float:
    """Return the factor from a unit to the product of the targets. None is a pure number."""
    known = [target for target in targets if target is not None]
    if any(isinstance(x, str) for x in (unit, *known)):
        # We cannot convert a unit that is only text, but we can see that it differs.
        if len(targets) == len(known) == 1 and str(unit) != str(known[0]):
            raise ValueError
        if not known and str(unit) in ("%", "percent"):
            raise ValueError
        return 1.0
    if len(known) == 1 and type(unit) is type(known[0]) and unit == known[0]:
        return 1.0
    ratio = functools.reduce(
        lambda x, y: x / _of_differences(y), known, 1.0 * _of_differences(unit)
    )
    factor = float(ratio.m_as("") if _is_pint(ratio) else ratio.to_value(""))
    if targets and not known and factor != 1:
        raise ValueError  # The points have no unit of which this could be a percentage.
    return factor


def factors(name: str, own: Array, of: str, targets: tuple[Array, ...]) -> Array:
    """Return the factors that take the argument `name` from its `own` units to the targets.

    `of` names the argument whose units those are.
    """
    known: dict[tuple[int, ...], float] = {}

    def factor(unit: Any, *wanted: Any) -> float:
        if unit is None:
            return 1.0
        if (key := tuple(map(id, (unit, *wanted)))) not in known:
            try:
                known[key] = _conversion(unit, wanted)
            except (ValueError, TypeError, AttributeError) as error:
                raise _mismatch(name, unit, of, wanted) from error
        return known[key]

    return np.asarray(np.frompyfunc(factor, 1 + len(targets), 1)(own, *targets), float)


def converted(name: str, value: Any, unit: Any, of: str, target: Any) -> Any:
    """Convert a value and not a difference, so that 0 degrees Celsius becomes 273.15 kelvin."""
    if unit is None:
        return value
    try:
        if target is None or isinstance(unit, str) or isinstance(target, str):
            return value * _conversion(unit, (target,))
        if _is_pint(unit):
            return unit._REGISTRY.Quantity(value, unit).m_as(target)
        return unit.to(target, value, sys.modules["astropy.units"].temperature())
    except (ValueError, TypeError, AttributeError) as error:
        raise _mismatch(name, unit, of, (target,)) from error


def _mismatch(name: str, unit: Any, of: str, wanted: tuple[Any, ...]) -> ValueError:
    if not wanted:
        return ValueError(f"{name} is in {unit}; expected pure numbers")
    theirs = "has no unit" if wanted[0] is None else f"is in {wanted[0]}"
    advice = f"give {name} in units that convert to those of {of}, from the same library"
    if str(unit) in ("%", "percent"):
        advice = f"for a relative uncertainty of 2 %, pass std=0.02 * abs({of})"
    return ValueError(f"{name} is in {unit}, and {of} {theirs}; {advice}")


def of_inputs(name: str, point_units: Array | None) -> Array:
    """Return the unit of each input, or one unit for all.

    We do not know the model's own units, so all points must have the same ones.
    """
    if point_units is None:
        return np.full(1, None)
    rows = point_units.reshape(-1, *point_units.shape[-1:] or [1])
    for row in rows[1:]:
        for first, other in zip(rows[0], row, strict=True):
            if first is not other and str(first) != str(other):
                raise ValueError(
                    f"{name} has one input in {first} and in {other}; convert all points to the "
                    "unit that the model takes"
                )
    return rows[0]
