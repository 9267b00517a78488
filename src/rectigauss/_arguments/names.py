"""Finding names among labels, in time that is linear in their number."""

import collections
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._core.ops import Array


def few(names: Iterable[Any], most: int = 12) -> str:
    shown = [str(name)[:80] for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def exported(name: str) -> str:
    """As skl2onnx writes the name of a column: "T (K)" becomes "T__K_"."""
    return re.sub(r"^(?=\d)|[^\w+]", "_", name)


class Index:
    """Where each label stands. A name is sought as it is, and then in each other spelling."""

    def __init__(self, labels: Sequence[str], any_case: bool = False) -> None:
        same: Callable[[str], str] = folded if any_case else str
        spellings = (str, str), (same, same), (lambda label: same(exported(label)), same)
        self.labels, self._tables = labels, []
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


def _stems(names: Sequence[str]) -> list[str]:
    """Less the start and the end that all share, as T and p are of T_mean and p_mean."""
    for _ in range(2):
        shared = sum(
            1 for _ in itertools.takewhile(lambda x: len(set(x)) == 1, zip(*names, strict=False))
        )
        names = [name[shared:][::-1] for name in names]
    return list(names)


def derived(names: Sequence[str], index: Index) -> list[list[str]]:
    """Each way in which the labels repeat all names with one affix, as in T_std and u(T)."""
    for stems in (names, _stems(names)):
        longest, found = max(stems, key=len), []
        for label in index.labels if longest else ():
            for at in re.finditer(f"(?={re.escape(longest)})", label):
                before, after = label[: at.start()], label[at.start() + len(longest) :]
                if index.has_all(before + stem + after for stem in stems):
                    found.append([before + stem + after for stem in stems])
        if found:
            return found
    return []


def order_matters(x: Array, order: Sequence[int], rank: int) -> bool:
    """Whether unlabelled values would mean something else in another order of the inputs."""
    if x.shape[-rank:] != (len(order),) * rank:
        return False
    moved = x[..., order] if rank == 1 else x[..., order, :][..., order]
    return not np.array_equal(x, moved, equal_nan=True)
