"""Collect what a reader has had to assume, so that `load` can warn once the model is whole.

A reader cannot warn directly, because all warnings are silenced while other libraries run for it.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_messages: ContextVar[list[str]] = ContextVar("doubts")


def add(message: str) -> None:
    if message not in (assumptions := _messages.get([])):
        assumptions.append(message)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Yield the list that takes the messages."""
    token = _messages.set([])
    try:
        yield _messages.get()
    finally:
        _messages.reset(token)
