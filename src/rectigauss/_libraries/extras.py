"""Imports of optional dependencies, with the command that installs a missing one."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a module. If it is missing, the error names the purpose and the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install it with: pip install "rectigauss[{extra}]" '
            f'(in a checkout: pip install ".[{extra}]")'
        ) from error
