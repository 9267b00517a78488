"""Reads the effects of a call. Each becomes an `EffectTerm` and some named arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._core.ops import Array
from ..._sampler.marginals import NORMAL
from ..._sampler.scipy_distributions import Distribution
from ..align.names import few, order_matters, warn_of_label
from ..align.places import Places
from ..effect import Effect, is_number
from . import distributions, percentages
from .constants import checked_constants, fingerprint
from .containers import unwrap
from .labelled import Axis, LabelledArray
from .plain import compiling, is_plain
from .terms import INPUTS, EffectTerm


class EffectReader:
    """Reads the effects of one call, and collects their arrays.

    Attributes:
        terms: One for each effect, in order.
        arguments: The effects' arrays as the caller gave them, by their names in the batch.
        constants: NumPy arrays that are already in the order of the inputs or of the outputs.
        outputs: For each array of an effect on the output, the `Places` of the outputs.
    """

    def __init__(self, inputs: Places, find_outputs: Callable[[], Places]) -> None:
        self.terms: list[EffectTerm] = []
        self.arguments: dict[str, Any] = {}
        self.constants: dict[str, Array] = {}
        self.outputs: dict[str, Places] = {}
        self._inputs = inputs
        self._find_outputs = find_outputs

    def add_inputs(self, cov: Any, std: Any, corr: Any, distribution: Any) -> None:
        """Add the effect that the call's own arguments form, if they form one."""
        given = distributions.parsed("distribution", distribution)
        found = distributions.by_place("distribution", given, self._inputs)
        keys = {x: x for x, y in (("cov", cov), ("std", std), ("corr", corr)) if y is not None}
        term = EffectTerm(INPUTS, keys.get("std"), cov=keys.get("cov"), corr=keys.get("corr"))
        if cov is None and std is None:
            if all(x == Distribution(NORMAL) for x in found.values()):
                if corr is not None:
                    raise ValueError("corr goes with std, and there is none")
                return
            term = self._with_sizes(term._replace(std="std"), "distribution", {}, found)
        self.terms.append(_with_marginals(term, found, self._inputs.count))

    def add_shared(self, has_corr: bool) -> None:
        """Add the effect that `shared` and `shared_corr` form in `joint`. Its size has a sign."""
        corr = "shared_corr" if has_corr else None
        self.terms.append(
            EffectTerm("shared", "shared", corr=corr, trusted=("shared",), shared=True)
        )

    def add_effects(self, effects: Any) -> None:
        if not isinstance(effects, Mapping):
            raise TypeError(
                f"effects is a {type(effects).__name__}; expected a dictionary that gives each "
                "effect a name, as in {'noise': rectigauss.Effect(std=0.1)}"
            )
        taken = [term.name for term in self.terms]
        for name, effect in effects.items():
            if not isinstance(name, str) or not isinstance(effect, Effect):
                raise TypeError(
                    f"effects has a {type(effect).__name__} under {name!r}; expected a "
                    "rectigauss.Effect under a name that is text"
                )
            if name in taken:
                raise ValueError(
                    f"effects has one named {name!r}, which is the name of the effect that the "
                    "call's other arguments form; rename it"
                )
            self.terms.append(self._known_term(name, effect) or self._term(name, effect))

    def _places(self, term: EffectTerm) -> Places:
        if not term.on_output:
            return self._inputs
        return next(iter(self.outputs.values()), None) or self._find_outputs()

    def _known_term(self, name: str, effect: Effect) -> EffectTerm | None:
        """Return the term of an effect that is the same for all points, reading it only once.

        Its arrays join `constants`. The result is None for any other effect.
        """
        # We cache no effect that may cause a warning about its labels, since that must come at
        # every call.
        has_matrix = not (effect.corr is None or is_number(effect.corr))
        if compiling() or effect.on == "output" or (has_matrix and isinstance(effect.std, Mapping)):
            return None
        try:
            contents = fingerprint((effect.std, effect.cov, effect.corr))
        except TypeError:
            return None
        order = self._inputs.order
        if order.reordered:
            return None
        key = name, contents, self._inputs.count, *map(tuple, order.spellings)
        if (known := effect._last_read.get(key)) is None:
            alone = EffectReader(self._inputs, self._find_outputs)
            term = alone._term(name, effect)
            constants = checked_constants(alone.arguments | alone.constants, self._inputs.count)
            known = term._replace(trusted=tuple(constants or ())), constants
            effect._last_read.clear()
            effect._last_read[key] = known
        term, constants = known
        if constants is None:
            return None
        self.constants |= constants
        return term

    def _term(self, name: str, effect: Effect) -> EffectTerm:
        suffix = f" of effect {name!r}"
        term = EffectTerm(name, on_output=effect.on == "output")
        places = self._places(term)
        if term.on_output:
            roles = "std", "std in per cent", "cov", "corr"
            self.outputs |= dict.fromkeys([x + suffix for x in roles], places)
        found = distributions.by_place("distribution" + suffix, effect._distributions, places)
        std = {} if effect.std is None else effect.std
        if effect.cov is not None:
            term = self._with_matrix(term._replace(cov="cov" + suffix), effect.cov, None)
            return _with_marginals(term, found, places.count)
        term = term._replace(std="std" + suffix)
        listed = None
        # A dictionary with an entry for every input may have labels such as T_std, as `std` may.
        # Any other dictionary names its inputs plainly.
        if isinstance(std, Mapping) and (len(std) < places.count or _knows_all(places, std)):
            listed = places.of_keys("std" + suffix, std)
            sizes = dict(zip(listed, std.values(), strict=True))
            named = found if not std or isinstance(effect._distributions, dict) else {}
            term = self._with_sizes(term, "distribution" + suffix, sizes, named)
        else:
            term = self._with_std(term, std)
        if effect.corr is not None:
            term = self._with_matrix(term._replace(corr="corr" + suffix), effect.corr, listed)
        return _with_marginals(term, found, places.count)

    def _with_std(self, term: EffectTerm, std: Any) -> EffectTerm:
        """Add a std for all inputs, in any form."""
        assert term.std
        name = term.std
        if is_number(std) or (isinstance(std, str) and "%" in std):
            term = term._replace(trusted=(name,))
        if percentages.has_percentage(std):
            term = term._replace(relative=_relative_name(term))
            std, relative = percentages.parts(name, std)
            self.arguments |= {name: std, _relative_name(term): relative}
        self.arguments[name] = std
        return term

    def _with_sizes(
        self, term: EffectTerm, option: str, sizes: dict[int, Any], named: dict[int, Distribution]
    ) -> EffectTerm:
        """Add a std for some inputs. A `named` distribution without one keeps its own std."""
        assert term.std
        name = term.std
        places = self._places(term)
        means = [0.0] * places.count
        for place, distribution in named.items():
            if place in sizes:
                continue
            if distribution.mean is None:
                raise ValueError(
                    f"{option} needs a size for the {distribution.marginal.name} error of "
                    f"{places.kind} {places.labels[place]}, and neither std nor cov gives one"
                )
            sizes = sizes | {place: distribution.std}
            means[place] = distribution.mean
        each = [sizes.get(place, 0.0) for place in range(places.count)]
        if percentages.has_percentage(each):
            each, relative = percentages.parts(name, each)
            term = term._replace(relative=_relative_name(term))
            self.constants[_relative_name(term)] = np.array(relative)
        if all(map(is_number, each)):
            self.constants[name] = np.array(each, np.float64)
            term = term._replace(trusted=(name,))
        else:
            self.arguments[name] = dict(zip(places.labels, each, strict=True))
        return term._replace(touched=tuple(sorted(sizes)), means=(*means,) if any(means) else None)

    def _with_matrix(self, term: EffectTerm, matrix: Any, listed: list[int] | None) -> EffectTerm:
        """Add `cov` or `corr`. `listed` are the places of a dictionary `std`, in its order."""
        assert term.matrix
        name = term.matrix
        places = self._places(term)
        if term.corr and is_number(matrix):
            touched = np.zeros(places.count)
            touched[list(term.touched or range(places.count))] = 1.0
            between = matrix * touched * touched[:, None]
            self.constants[name] = np.where(np.eye(places.count) > 0, 1.0, between)
            return term._replace(trusted=(*term.trusted, name)) if matrix >= 0 else term
        if is_plain(matrix) and listed is None:
            self.arguments[name] = matrix
            return term
        rows, columns = _places_in(name, matrix, places, listed)
        if len(columns) in (0, places.count):
            self.arguments[name] = matrix
            return term
        identity = np.eye(places.count) * bool(term.corr)
        self.arguments[name] = _embedded(name, matrix, identity, rows, columns, places)
        return term._replace(touched=tuple(sorted(columns))) if term.cov else term


def _knows_all(places: Places, keys: Mapping[Any, Any]) -> bool:
    return all([places.find(key) is not None for key in keys])  # noqa: C419 (torch.compile)


def _relative_name(term: EffectTerm) -> str:
    return f"std in per cent of effect {term.name!r}"


def _with_marginals(term: EffectTerm, found: dict[int, Distribution], count: int) -> EffectTerm:
    marginals = [NORMAL] * count
    for place, distribution in found.items():
        if term.touched is None or place in term.touched:
            marginals[place] = distribution.marginal
    is_normal = all([x.shape == NORMAL.shape for x in marginals])  # noqa: C419 (torch.compile)
    return term if is_normal else term._replace(marginals=(*marginals,))


def _places_in(
    name: str, matrix: Any, places: Places, listed: list[int] | None
) -> tuple[list[int], list[int]]:
    """Return the places of the rows and of the columns of a matrix for only some inputs.

    Both are empty for any other matrix. Without labels it follows the dictionary `std`.
    """
    if is_plain(matrix) and not isinstance(matrix, list | tuple | np.ndarray):
        return [], []
    x = unwrap(name, matrix, matrix=True)
    if x.values.ndim != 2 or x.values.shape[0] != x.values.shape[1]:
        return [], []
    rows, columns = x.axes
    size = len(x.values)
    if not columns.counted and size < places.count:
        found = places.of_keys(name, columns.labels)
        return found if rows.counted else places.of_keys(name, rows.labels), found
    if columns.counted and listed and len(listed) == size:
        if size == places.count and order_matters(x.values, listed, 2):
            warn_of_label(
                f"{name} has no labels, so it is read in the order {few(places.labels)}, and not "
                "in that of the dictionary std"
            )
        return listed, listed
    return [], []


def _embedded(
    name: str, matrix: Any, whole: Array, rows: list[int], columns: list[int], places: Places
) -> LabelledArray:
    """Put a matrix for some inputs into a `whole` one, with labels and any units."""
    if set(rows) != set(columns):
        raise ValueError(f"the labels of the rows of {name} are not those of its columns")
    x = unwrap(name, matrix, matrix=True)
    whole[np.ix_(rows, columns)] = x.values
    units = None
    if x.units is not None:
        units = np.full(whole.shape, None)
        units[np.ix_(rows, columns)] = x.units
    return LabelledArray(whole, (Axis(places.labels),) * 2, units)
