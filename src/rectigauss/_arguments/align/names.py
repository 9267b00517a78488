"""Finds names among labels, in time that is linear in their number."""

import collections
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.ops import Array
from ..._libraries.caller import warn


class LabelWarning(UserWarning):
    """A warning that a name or an attribute suggests another reading of an argument than ours.

    Arithmetic keeps labels, so they cannot prove what the numbers are. The message says how the
    numbers were read. If that is right, filter this class.

    Examples
    --------
    >>> import warnings, rectigauss as rg
    >>> model = rg.MLP([([2.0], 0.0)], input_names=["T"])
    >>> with warnings.catch_warnings(action="ignore", category=rg.LabelWarning):
    ...     rg.propagate(model, {"T": 300.0}, std={"T_var": 0.25**0.5}).std
    array([1.])
    """


def warn_of_label(message: str) -> None:
    warn(f"{message}. To silence this, filter rectigauss.LabelWarning", LabelWarning)


def few(names: Iterable[Any], most: int = 12) -> str:
    """Join the first names for a message, and count the rest."""
    shown = [str(name)[:80] for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def exported(name: str) -> str:
    """Spell the name of a column as skl2onnx does, so that "T (K)" becomes "T__K_"."""
    return re.sub(r"^(?=\d)|[^\w+]", "_", name)


class SplitLabel(NamedTuple):
    name: str
    unit: str


def without_unit(label: str) -> SplitLabel:
    """Split a label such as "T (K)" or "T[K]". The unit may be empty."""
    found = re.fullmatch(r"(.+?) *(?:\(([^()]*)\)|\[([^\[\]]*)\])", label)
    if not found:
        return SplitLabel(label, "")
    return SplitLabel(found[1], (found[2] or found[3] or "").strip())


class Index:
    """The position of each label. A name is sought as it is, and then in each other spelling."""

    def __init__(self, labels: Sequence[str], in_header: bool = False) -> None:
        """`in_header` lets a name have another letter case and a unit in brackets, as in a file."""
        same: Callable[[str], str] = folded if in_header else str
        spellings: list[tuple[Callable[[str], str], Callable[[str], str]]] = [(str, str)]
        spellings += [(same, same), (lambda label: same(exported(label)), same)]
        if in_header:
            uncertainties = {f"u({label})" for label in labels}
            spellings += [(lambda x: same(x if x in uncertainties else without_unit(x).name), same)]
        self.labels = labels
        self._tables = []
        for of_label, of_name in spellings:
            table = collections.defaultdict(list)
            for n, label in enumerate(labels):
                table[of_label(label)].append(n)
            self._tables.append((of_name, table))

    def find(self, name: str) -> list[int]:
        return next((table[key] for of, table in self._tables if (key := of(name)) in table), [])

    def has_all(self, names: Iterable[str]) -> bool:
        return all(map(self.find, names))

    def has_any(self, names: Iterable[str]) -> bool:
        return any(map(self.find, names))


def order_matters(x: Array, order: Sequence[int], rank: int) -> bool:
    """Return whether unlabelled values would mean something else in another order of the inputs."""
    if x.shape[-rank:] != (len(order),) * rank:
        return False
    moved = x[..., order] if rank == 1 else x[..., order, :][..., order]
    return not np.array_equal(x, moved, equal_nan=True)
