"""Nested tuples and dictionaries of arrays whose first axis runs over points."""

from collections.abc import Callable
from typing import Any, TypeVar

from .ops import Array

Tree = TypeVar("Tree")


def mapped(function: Callable[..., Array], first: Tree, *others: Tree) -> Tree:
    """The function of the arrays at each place in trees of one layout. None stays None."""
    kind: Any = type(first)
    trees: Any = first, *others
    if isinstance(trees[0], dict):
        return kind({name: mapped(function, *[x[name] for x in trees]) for name in trees[0]})
    if not isinstance(first, tuple):
        return first if first is None else function(first, *others)
    branches = zip(*trees, strict=True)
    return tuple.__new__(kind, [mapped(function, *branch) for branch in branches])
