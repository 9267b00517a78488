"""Act on an array library without importing it: now if it is loaded, or else when it is.

The caller may have no use for that library, so a failure must break neither its import nor ours.
Whatever needs the action meets the cause again when one of the library's arrays turns up.
"""

import contextlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _try(action: Callable[[Any], object], argument: Any) -> None:
    with contextlib.suppress(Exception):
        action(argument)


class _AfterImport(MetaPathFinder):
    """An import hook that runs some actions after one import, and then removes itself."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.actions: list[Callable[[Any], object]] = []
        self.searching = False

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
        if isinstance(loader, type) or not hasattr(loader, "exec_module"):
            return None  # This loader serves other modules too, or is of an old kind.
        execute = loader.exec_module

        def exec_module(module: ModuleType) -> None:
            del loader.exec_module
            execute(module)
            for action in self.actions:
                _try(action, module)
            _try(sys.meta_path.remove, self)

        with contextlib.suppress(AttributeError):
            loader.exec_module = exec_module
        return spec


def when_imported(name: str, action: Callable[[Any], object]) -> None:
    """Call `action(module)` once the top-level module of this name has been imported."""
    if sys.modules.get(name):
        _try(lambda _: action(importlib.import_module(name)), None)
        return
    waiting = [x for x in sys.meta_path if isinstance(x, _AfterImport) and x.name == name]
    finder = waiting[0] if waiting else _AfterImport(name)
    finder.actions.append(action)
    if not waiting:
        sys.meta_path.insert(0, finder)
