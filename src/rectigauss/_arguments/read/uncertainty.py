"""Reads all the arguments that describe the uncertainty of a call."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._core.ops import Array
from ..align.places import Places
from . import percentages
from .effects import EffectReader
from .terms import EffectTerm


class GivenUncertainty(NamedTuple):
    """The arguments that describe an uncertainty. `shared` and `shared_corr` are `joint`'s."""

    cov: Any = None
    std: Any = None
    corr: Any = None
    distribution: Any = "normal"
    effects: Any = None
    shared: Any = None
    shared_corr: Any = None


class ReadUncertainty(NamedTuple):
    """An uncertainty as named arrays, which may still have labels and units.

    Attributes:
        own: The call's own arrays, such as "std". With the points they decide the dtype.
        following: The arrays of effects, and the parts in per cent. They take that dtype.
        constants: Like `following`, but already in the order of the inputs or of the outputs.
        outputs: The `Places` of the outputs, under the name of each array that acts on those.
        terms: One for each effect. It is empty for a plain Gaussian uncertainty.
    """

    own: dict[str, Any]
    following: dict[str, Any]
    constants: dict[str, Array]
    outputs: dict[str, Places]
    terms: tuple[EffectTerm, ...]


def in_per_cent(name: str) -> str:
    """Return the name of the array that holds the relative part of "std" or "shared"."""
    return f"{name} in per cent"


def read_uncertainty(
    given: GivenUncertainty, find_inputs: Callable[[], Places], find_outputs: Callable[[], Places]
) -> ReadUncertainty:
    """Read every form of uncertainty. The two functions are called only if effects need them."""
    if given.cov is not None and given.std is not None:
        raise ValueError("the uncertainty is either cov, or std with an optional corr; got both")
    if given.cov is not None and given.corr is not None:
        raise ValueError("corr goes with std; cov already holds the correlations")
    has_size = given.cov is not None or given.std is not None
    is_normal = isinstance(given.distribution, str) and given.distribution == "normal"
    found = ReadUncertainty({}, {}, {}, {}, ())
    if not (is_normal and given.effects is None and given.shared is None):
        reader = EffectReader(find_inputs(), find_outputs)
        if has_size or given.corr is not None or not is_normal:
            reader.add_inputs(given.cov, given.std, given.corr, given.distribution)
        if given.shared is not None:
            reader.add_shared(given.shared_corr is not None)
        reader.add_effects({} if given.effects is None else given.effects)
        terms = tuple(reader.terms)
        found = ReadUncertainty({}, reader.arguments, reader.constants, reader.outputs, terms)
    if not has_size and not found.terms:
        raise ValueError(
            "the uncertainty is either cov, or std with an optional corr, or effects; got neither"
        )
    for name in ("cov", "std", "corr", "shared", "shared_corr"):
        x = getattr(given, name)
        if x is None:
            continue
        found.own[name] = x
        if name in ("std", "shared") and percentages.has_percentage(x):
            found.own[name], found.following[in_per_cent(name)] = percentages.parts(name, x)
    return found
