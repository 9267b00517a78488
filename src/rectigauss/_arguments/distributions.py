"""The distributions of the inputs: their names, and what they ask of the uncertainty."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.ops import Array
from .._sampler.marginals import NAMES
from .batch import Batch
from .carriers import Axis, is_plain, texts
from .faults import InvalidUncertainty
from .labels import InputOrder, axes_of_points
from .names import Index, few
from .uncertainty import argument_names

_OTHER_WORDS = {"uniform": "rectangular", "gaussian": "normal", "u-shaped": "arcsine"}


def known_name(option: str, name: Any) -> str:
    if isinstance(name, str) and name in NAMES:
        return str(name)
    word = str(name).strip().lower()
    word = _OTHER_WORDS.get(word, word)
    advice = f"write {word!r}" if word in NAMES else "a function of the inputs can give any other"
    kind = ValueError if isinstance(name, str) else TypeError
    raise kind(f"{option} has {name!r}; expected one of {', '.join(NAMES)}: {advice}")


def by_input(option: str, given: Any, inputs: Sequence[str] | None, m: int) -> tuple[str, ...]:
    """From a mapping by name, or by position where there are no names. The others are normal."""
    index, names = Index(inputs or texts(range(m))), dict[int, str]()
    for key, name in given.items():
        if len(places := index.find(*texts([key]))) != 1 or places[0] in names:
            known = "are " if inputs else "have no names, and count from 0: "
            fault = "names an input twice, as" if places else "has the unknown input"
            raise ValueError(f"{option} {fault} {key!r}; the inputs {known}{few(index.labels)}")
        names[places[0]] = known_name(option, name)
    return tuple(names.get(n, "normal") for n in range(m))


def distribution_names(given: Any, mean: Any, order: InputOrder, m: int) -> tuple[str, ...]:
    """One for each input. `mean` is as the caller gave it."""
    if isinstance(given, str) or not np.iterable(given):
        return (known_name("distribution", given),) * m
    if not is_plain(mean):
        axes_of_points(mean, order)  # which learns the names of the columns
    if isinstance(given, Mapping) or (hasattr(given, "keys") and not Axis(given.keys()).counted):
        return by_input("distribution", given, order.names, m)
    if isinstance(given, set | frozenset):
        raise TypeError("distribution is a set, which has no order; pass a list or a dictionary")
    names = tuple(known_name("distribution", name) for name in given)
    if len(names) != m:
        raise ValueError(f"distribution has {len(names)} names; expected one, or {m}, one an input")
    order.warn_of_unlabelled("mean", "distribution", np.array([*map(NAMES.index, names)]))
    return names


def _first(batch: Batch, faults: Array, rank: int) -> tuple[Any, ...]:
    """The first point that has a fault, or None if all share it, and where in it that lies."""
    place = tuple(map(int, np.unravel_index(np.argmax(faults), faults.shape)))
    lead = place[:-rank]
    return (0,) * (len(batch.shape) - len(lead)) + lead if lead else None, *place[-rank:]


def check_uncorrelated(batch: Batch, inputs: Sequence[bool], why: str) -> None:
    """Refuses any correlation of the inputs that are flagged."""
    if name := argument_names(batch)[2]:
        matrix, flags = batch.library.to_numpy(batch.distinct(name)), np.array(inputs)
        faults = (abs(matrix) > 0) & (flags | flags[:, None]) & ~np.eye(len(flags), dtype=bool)
        if faults.any():
            point, i, j = _first(batch, faults, 2)
            raise InvalidUncertainty(name, point, f"entry [{i}, {j}] is not 0, and {why}")


def check_distributions(batch: Batch, names: Sequence[str]) -> None:
    check_uncorrelated(
        batch, [x != "normal" for x in names], "only normal inputs may be correlated"
    )
    if "lognormal" in names:
        given = {name: batch.library.to_numpy(batch.distinct(name)) for name in batch.arrays}
        spread = given["std"] if "std" in given else np.linalg.diagonal(given["cov"])
        faults = (given["mean"] <= 0) & (spread > 0) & (np.array(names) == "lognormal")
        if faults.any():
            point, i = _first(batch, faults, 1)
            reason = f"entry [{i}] is not positive, as the mean of a lognormal input must be"
            raise InvalidUncertainty("mean", point, reason)
