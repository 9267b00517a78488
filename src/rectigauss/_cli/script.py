"""MODEL as `file.py:name`: the user's own code, which is the only code that the command runs."""

import contextlib
import functools
import importlib.util
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._model.mlp import MLP


def named(model: Path) -> tuple[Path, str] | None:
    """Split `file.py:name` into the file and the name, or return None for a model file."""
    found = re.fullmatch(r"(.+\.py):(\w+(?:\.\w+)*)", str(model), re.DOTALL)
    if found and not model.exists():
        return Path(found[1]), found[2]
    if model.suffix == ".py":
        raise ValueError(
            f"{model} is Python; name a function in it to run it, as in {model}:predict"
        )
    return None


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """Run the user's code. Its prints go to standard error, and its errors become one line."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:
            raise  # This came from a signal, and is no fault of the script.
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {x.lineno}" for x in frames if Path(x.filename) == path.absolute()]
        raise ValueError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error


def loaded(path: Path, name: str) -> MLP | Callable[[Any], Any]:
    path.stat()
    spec = importlib.util.spec_from_file_location("_rectigauss_script", path.absolute())
    assert spec is not None
    assert spec.loader is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    # The script can import its neighbours, as it could if Python ran it.
    sys.path.insert(0, str(path.absolute().parent))
    with _running(path):
        spec.loader.exec_module(module)
        found: Any = functools.reduce(getattr, name.split("."), module)
    if not callable(found):
        advice = f"; name {path}:{name}.predict" if hasattr(found, "predict") else ""
        raise ValueError(f"{path}: {name} is a {type(found).__name__}, not a function{advice}")
    return found if isinstance(found, MLP) else _running(path)(found)
