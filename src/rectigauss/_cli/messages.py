"""What the command says beside its results."""

import contextlib
import errno
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

WINDOWS = sys.platform == "win32"
_held: list[str] = []


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def say(kind: str, message: str) -> None:
    if sys.stderr is not None:  # print would fall back on standard output
        with contextlib.suppress(OSError):
            print(
                f"rectigauss: {kind}:",
                " ".join(map(str.strip, message.splitlines())),
                file=sys.stderr,
            )


def note(message: str) -> None:
    """Said at once on a terminal. Elsewhere it waits for success, so that a failure is one line."""
    if on_terminal():
        say("note", message)
    else:
        _held.append(message)


@contextlib.contextmanager
def warnings_as_notes() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(str(message))
        yield


def release_notes(wanted: bool) -> None:
    for message in _held * wanted:
        say("note", message)
    _held.clear()


def explained(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, MemoryError) or getattr(cause, "errno", None) == errno.ENOMEM:
            return "out of memory" + (f": {cause}" if str(cause) else "")
        cause = cause.__cause__
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return ". ".join([str(error), *getattr(error, "__notes__", ())])


@contextlib.contextmanager
def about(path: Path) -> Iterator[None]:
    """Names the file in whatever is wrong with it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{'standard input' if str(path) == '-' else path}: {error}") from error


@contextlib.contextmanager
def writing(name: object) -> Iterator[None]:
    """Names what could not be written, unless the error does. None is standard output."""
    try:
        yield
    except OSError as error:
        if WINDOWS and name is None and error.errno == errno.EINVAL:  # its word for a closed pipe
            raise BrokenPipeError from error
        error.filename = error.filename or f"cannot write {name or 'standard output'}"
        raise
