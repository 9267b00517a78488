"""What a reader has had to assume, kept until the model is whole and the caller can be warned.

A reader cannot warn directly, because all warnings are silenced while other libraries run for it.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_doubts: ContextVar[list[str]] = ContextVar("doubts")


def add(message: str) -> None:
    if message not in (doubts := _doubts.get([])):
        doubts.append(message)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Yield the list that takes the messages."""
    token = _doubts.set([])
    try:
        yield _doubts.get()
    finally:
        _doubts.reset(token)
