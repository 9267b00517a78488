"""Nested tuples and dictionaries of arrays whose first axis runs over points."""

from collections.abc import Callable
from typing import Any, TypeVar

from .ops import Array

Tree = TypeVar("Tree")


def mapped(function: Callable[..., Array], first: Tree, *others: Tree) -> Tree:
    """The function of the arrays at each place in trees of one layout. None stays None."""
    if isinstance(first, dict):
        trees: Any = first, *others
        by_name: Any = {name: mapped(function, *(x[name] for x in trees)) for name in first}
        return by_name
    if not isinstance(first, tuple):
        return first if first is None else function(first, *others)
    branches: Any = zip(first, *others, strict=True)
    kind: Any = type(first)
    return getattr(kind, "_make", kind)(mapped(function, *branch) for branch in branches)


def leaves(tree: Any) -> list[Any]:
    """Its arrays, in order."""
    found: list[Any] = []
    mapped(found.append, tree)
    return found
