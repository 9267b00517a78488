"""Nested tuples and dictionaries of arrays whose first axis runs over points."""

from collections.abc import Callable
from typing import Any, TypeVar

from .ops import Array

Tree = TypeVar("Tree")


class Fixed:
    """A leaf that is no array, and is the same for all points."""


def mapped(function: Callable[..., Array], first: Tree, *others: Tree) -> Tree:
    """Apply the function to the arrays at each place in trees of one layout.

    None and any `Fixed` leaf stay as they are.
    """
    kind: Any = type(first)
    trees: Any = first, *others
    if isinstance(trees[0], dict):
        return kind({name: mapped(function, *[x[name] for x in trees]) for name in trees[0]})
    if not isinstance(first, tuple):
        return first if first is None or isinstance(first, Fixed) else function(first, *others)
    branches = zip(*trees, strict=True)
    return tuple.__new__(kind, [mapped(function, *branch) for branch in branches])
