"""Registers a class with JAX without importing it: at once if it is loaded, else when it is."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _AfterImport(MetaPathFinder):
    """Finds nothing itself. It adds one step to the end of the import of JAX, and then leaves."""

    def __init__(self, action: Callable[[Any], None]) -> None:
        self.action, self.searching = action, False

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if fullname != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(fullname)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return None
        loader: Any = spec.loader
        execute = loader.exec_module

        def exec_module(module: ModuleType) -> None:
            del loader.exec_module
            execute(module)
            sys.meta_path.remove(self)
            self.action(module)

        loader.exec_module = exec_module
        return spec


_pending: set[type] = set()


def register(cls: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """A transformation flattens its arguments before any code of ours runs, so this cannot wait."""
    if cls in _pending:
        return
    _pending.add(cls)

    def action(jax: Any) -> None:
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    if sys.modules.get("jax"):
        action(importlib.import_module("jax"))
    else:
        sys.meta_path.insert(0, _AfterImport(action))
