"""Acts on an array library without importing it: at once if it is loaded, else when it is."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _AfterImport(MetaPathFinder):
    """Finds nothing itself. It adds one step to the end of one import, and then leaves."""

    def __init__(self, name: str, action: Callable[[Any], object]) -> None:
        self.name, self.action, self.searching = name, action, False

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if fullname != self.name or self.searching:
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


def when_imported(name: str, action: Callable[[Any], object]) -> None:
    """Calls `action(module)` once the top-level module of this name has been imported."""
    if sys.modules.get(name):
        action(importlib.import_module(name))
    else:
        sys.meta_path.insert(0, _AfterImport(name, action))
