"""The order of a model's inputs, and where each one stands among an argument's labels."""

from collections.abc import Iterable, Sequence
from typing import Any

from ..._core.ops import Array
from ..._libraries import library_of
from ..._libraries.numpy import NUMPY
from ..read.containers import unwrap
from ..read.labelled import Axis
from ..roles import RANKS, UNIT_POWERS, role
from . import affixes
from .names import Index, few, order_matters, warn_of_label, without_unit

ONLY_STDS = "pass only the columns that hold the standard deviations"


def positions_of(argument: str, what: str, index: Index, names: Sequence[str]) -> list[int]:
    """Return the position of each name among the labels of an argument, or say which is missing."""
    found = list(map(index.find, names))
    if missing := [repr(name) for name, places in zip(names, found, strict=True) if not places]:
        raise ValueError(
            f"{argument} has no {what} {few(missing)}; the inputs are {few(names)}, and "
            f"{argument} has {few(index.labels)}. To go by position, pass plain arrays"
        )
    for name, places in zip(names, found, strict=True):
        if places[1:]:
            raise ValueError(f"{argument} has more than one {what} {name!r}")
    return [places[0] for places in found]


class InputOrder:
    """The order of the inputs. It is the model's, or else that of the first argument with labels.

    Attributes:
        stated: Whether the model has names for its inputs.
        spellings: Each list of labels by which the inputs are known in this call.
    """

    def __init__(self, names: Sequence[str] | None, unused: Iterable[int] = ()) -> None:
        self.stated = names is not None
        self.names = None if names is None else list(names)
        self.spellings = [] if self.names is None else [self.names]
        self.reordered: list[int] | None = None  # how the columns of the points were moved
        self.unused = set(unused)
        # The units of the columns are known only where they are a function's outputs.
        self.units: Array | None = None
        self.warned: set[str] = set()  # the arguments whose columns have had a warning

    def _standing_in(self, items: Sequence[Any]) -> list[Any]:
        """Replace the item of each unused input by that of a used one.

        The unused input then reads the used one's column. So its own column may hold text, or be
        absent.
        """
        used = next(x for n, x in enumerate(items) if n not in self.unused)
        return [used if n in self.unused else x for n, x in enumerate(items)]

    def of_points(self, argument: str, labels: list[str]) -> list[int] | None:
        """Return the positions of the inputs among the points' labels, or None to keep all."""
        if not self.stated:
            self.names = self.names or labels
            self.spellings = [self.names]
            if len(labels) <= len(self.unused) or not self.unused:
                return None
            self.spellings.append(self._standing_in(self.names))
            return self._standing_in(range(len(labels)))
        positions = positions_of(
            argument, "column", Index(labels), self._standing_in(self.spellings[0])
        )
        self.spellings[1:] = [[labels[n] for n in positions]]
        used = [n for n in range(len(positions)) if n not in self.unused]
        if (moved := sorted(used, key=positions.__getitem__)) != used:
            places = dict(zip(used, moved, strict=True))
            self.reordered = [places.get(n, n) for n in range(len(positions))]
        return positions

    def of_uncertainty(
        self, argument: str, labels: list[str], what: str = "column"
    ) -> list[int] | None:
        """Return the positions of the inputs among the labels of a std or a matrix.

        None means that the argument is read by position.
        """
        index = Index(labels)
        counted = Axis(labels).counted
        is_std = UNIT_POWERS.get(role(argument)) == 1
        if is_std and not self.stated and Axis(self.names).counted:
            # The inputs have no names, so only the last word of a label can be an affix.
            endings = {tuple(affixes.words_of(without_unit(x).name)[1:][-1:]) for x in labels}
            if endings <= {("var",), ("ivar",), ("variance",)}:
                affixes.warn_if_other(argument, affixes.Affix(labels, ["var"]))
        if self.names is None:
            self.spellings = [] if counted else [labels]
            self.names = None if counted else labels
            return None
        if labels == self.names:
            return None
        spellings = [*self.spellings, self._standing_in(self.names)]
        for names in spellings:
            if index.has_all(names):
                both = [*names, *self.names]
                if is_std and (rivals := next(affixes.uncertainties_of(both, labels), None)):
                    fault = f"{argument} has both {rivals[0]!r} and {rivals[1]!r}"
                    if index.has_all(f"{name}_std" for name in both):
                        raise ValueError(f"{fault}; {ONLY_STDS}")
                    warn_of_label(f"{fault}, and the first is taken; {ONLY_STDS}")
                    self.warned.add(argument)
                return positions_of(argument, what, index, names)
        if not self.stated and (counted or Axis(self.names).counted):
            return None
        for names in spellings:
            if is_std and (taken := affixes.standard(argument, names, index)):
                return positions_of(argument, what, index, taken)
            if not is_std and len(ways := affixes.affixes(names, index)) == 1:
                return positions_of(argument, what, index, ways[0].labels)
        if len(labels) == 1 == len(self.names) and not self.stated:
            return None
        return positions_of(argument, what, index, self.names)

    def warn_of_unlabelled(self, first: str, argument: str, given: Any, rank: int = 0) -> None:
        """Warn if the points were reordered, and that order matters for an unlabelled argument."""
        library = library_of(given) or NUMPY
        if self.reordered is None or (
            library is not NUMPY and (library.lazy or library.traced(given))
        ):
            return
        values = unwrap(argument, library.to_numpy(given)).values
        if order_matters(values, self.reordered, rank or RANKS[role(argument)]):
            warn_of_label(
                f"the columns of {first} were reordered to the model's {few(self.names or ())}; "
                f"{argument} has no labels, so it is read in the model's order too"
            )
