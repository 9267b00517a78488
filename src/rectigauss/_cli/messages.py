"""What the command says beside its results."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path


def note(message: str) -> None:
    print(f"rectigauss: note: {message}", file=sys.stderr)


@contextlib.contextmanager
def about(path: Path) -> Iterator[None]:
    """Names the file in whatever is wrong with it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
