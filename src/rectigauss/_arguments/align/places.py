"""Finds the input or the output that the key of a dictionary names."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..read.labelled import Axis, texts
from .names import Index, few
from .order import InputOrder


class Places:
    """The inputs or the outputs of a model, as `kind` says.

    `find_order` is called at most once, and only if their names are needed.
    """

    def __init__(self, kind: str, count: int, find_order: Callable[[], InputOrder]) -> None:
        self.kind = kind
        self.count = count
        self._find_order = find_order
        self._order: InputOrder | None = None

    @classmethod
    def named(cls, kind: str, count: int, names: Sequence[str] | None) -> "Places":
        return cls(kind, count, lambda: InputOrder(names))

    @property
    def order(self) -> InputOrder:
        if self._order is None:
            self._order = self._find_order()
        return self._order

    @property
    def has_names(self) -> bool:
        return not Axis(self.order.names).counted

    @property
    def labels(self) -> list[str]:
        """The names, or else the positions as text."""
        return self.order.names or [str(n) for n in range(self.count)]

    def find(self, key: Any) -> int | None:
        """Return the place that a key names. Without names it is a position, or x0 or y0."""
        (text,) = texts([key])
        if self.labels.count(text) == 1:
            return self.labels.index(text)
        letter = "x" if self.kind == "input" else "y"
        numbered = [f"{letter}{n}" for n in range(self.count)]
        for names in [self.labels, *self.order.spellings] if self.has_names else [numbered]:
            if len(found := Index(names).find(text)) == 1:
                return found[0]
        return None

    def of_keys(self, option: str, keys: Iterable[Any]) -> list[int]:
        """Return the place of each key, or say which one names none."""
        places: list[int] = []
        for key in keys:
            place = self.find(key)
            if place is None or place in places:
                known = "are " if self.has_names else "have no names, and count from 0: "
                twice = f"names an {self.kind} twice, as"
                fault = f"has the unknown {self.kind}" if place is None else twice
                raise ValueError(
                    f"{option} {fault} {key!r}; the {self.kind}s {known}{few(self.labels)}"
                )
            places.append(place)
        return places
