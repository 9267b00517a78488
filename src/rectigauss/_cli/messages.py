"""What the command says beside its results."""

import contextlib
import errno
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

WINDOWS = sys.platform == "win32"
_waiting: list[str] = []


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def say(kind: str, message: str) -> None:
    if sys.stderr is not None:  # Without this test, `print` would fall back on standard output.
        with contextlib.suppress(OSError):
            print(
                f"rectigauss: {kind}:",
                " ".join(map(str.strip, message.splitlines())),
                file=sys.stderr,
            )


def note(message: str) -> None:
    """Print a note, at once on a terminal and otherwise after success.

    A failure in a script then prints one line.
    """
    if on_terminal():
        say("note", message)
    else:
        _waiting.append(message)


@contextlib.contextmanager
def warnings_as_notes() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(str(message))
        yield


def release_notes(wanted: bool) -> None:
    for message in _waiting * wanted:
        say("note", message)
    _waiting.clear()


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
    """Put the file's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{'standard input' if str(path) == '-' else path}: {error}") from error


@contextlib.contextmanager
def writing(name: object) -> Iterator[None]:
    """Name what could not be written, unless the error does. None is standard output."""
    try:
        yield
    except OSError as error:
        # Windows reports a closed pipe as EINVAL.
        if WINDOWS and name is None and error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        error.filename = error.filename or f"cannot write {name or 'standard output'}"
        raise
