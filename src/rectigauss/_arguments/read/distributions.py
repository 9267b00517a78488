"""Reads the argument `distribution`: names and SciPy distributions, for all inputs or for each."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ..._sampler.marginals import NAMED, NAMES
from ..._sampler.scipy_distributions import Distribution, from_scipy, is_from_scipy
from ..align.places import Places
from .labelled import Axis
from .plain import compiling

_OTHER_WORDS = {"uniform": "rectangular", "gaussian": "normal", "u-shaped": "arcsine"}
Parsed: TypeAlias = Distribution | list[Distribution] | dict[Any, Distribution]


def one_distribution(option: str, given: Any) -> Distribution:
    if isinstance(given, Distribution):
        return given
    if isinstance(given, str) and given in NAMED:
        return Distribution(NAMED[given])
    if is_from_scipy(given):
        return from_scipy(option, given)
    word = str(given).strip().lower()
    word = _OTHER_WORDS.get(word, word)
    advice = f": write {word!r}" if word in NAMES else ", or a SciPy distribution such as t(7)"
    kind = ValueError if isinstance(given, str) else TypeError
    raise kind(f"{option} has {given!r}; expected one of {', '.join(NAMES)}{advice}")


def parsed(option: str, given: Any) -> Parsed:
    """Read each distribution, and keep the form in which they came."""
    if type(given) in (list, tuple):
        return [one_distribution(option, x) for x in given]
    if type(given) is dict:
        return {key: one_distribution(option, x) for key, x in given.items()}
    if (
        isinstance(given, str | Distribution)
        or is_from_scipy(given)
        or not hasattr(given, "__iter__")
    ):
        return one_distribution(option, given)
    if isinstance(given, set | frozenset):
        raise TypeError(f"{option} is a set, which has no order; pass a list or a dictionary")
    is_labelled = hasattr(given, "keys") and not Axis(given.keys()).counted
    if isinstance(given, Mapping) or is_labelled:
        return {key: one_distribution(option, x) for key, x in given.items()}
    return [one_distribution(option, x) for x in given]


def by_place(option: str, given: Parsed, places: Places) -> dict[int, Distribution]:
    """Return the distributions by the places of their inputs. A dictionary may leave some out."""
    if isinstance(given, Distribution):
        return dict.fromkeys(range(places.count), given)
    if isinstance(given, dict):
        return dict(zip(places.of_keys(option, given), given.values(), strict=True))
    if len(given) != places.count:
        raise ValueError(
            f"{option} has {len(given)} names; expected one, or {places.count}, "
            f"one an {places.kind}"
        )
    if not compiling():
        places.order.warn_of_unlabelled("mean", option, np.array([given.index(x) for x in given]))
    return dict(enumerate(given))
