"""The command as a process: its signals, its standard streams and its exit status."""

import contextlib
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import IO, NoReturn

from . import messages

# These signals ask us to stop. SIGBREAK is Ctrl-Break, on Windows.
_REQUESTS = "SIGTERM", "SIGHUP", "SIGBREAK"


def _stop(number: int, frame: object) -> NoReturn:
    raise SystemExit(128 + number)


@contextlib.contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Turn a request to end into an exception, so that unfinished files are removed."""
    with contextlib.ExitStack() as stack:
        names = _REQUESTS if threading.current_thread() is threading.main_thread() else ()
        for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
            # A signal that is ignored, as under nohup, stays ignored.
            if signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, _stop))
        yield


def _flush_or_abandon(stream: IO[str] | None) -> None:
    """Flush a stream, or discard what cannot be written so that it does not fail at exit."""
    try:
        if stream is not None:
            stream.flush()
    except OSError:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), stream.fileno())  # type: ignore[union-attr]


@contextlib.contextmanager
def _whole_writes() -> Iterator[None]:
    """Buffer standard output. Under PYTHONUNBUFFERED, Python drops the rest of a short write."""
    with contextlib.ExitStack() as stack:
        if isinstance(getattr(old := sys.stdout, "buffer", None), io.RawIOBase):
            buffered = open(old.fileno(), "w", -1, old.encoding, old.errors, closefd=False)  # noqa: SIM115
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(buffered)))
        # A Windows code page lacks many letters.
        if isinstance(stream := sys.stdout, io.TextIOWrapper):
            stack.callback(stream.reconfigure, errors=stream.errors)
            stream.reconfigure(errors="backslashreplace")
        stack.callback(_flush_or_abandon, sys.stdout)
        try:
            yield
        except SystemExit as stop:
            if stop.code == 0:  # argparse exits with 0 after --help.
                _flush()
            raise
        _flush()


def _flush() -> None:
    with messages.writing(None):
        if sys.stdout is not None:
            sys.stdout.flush()


def status_of(command: Callable[[], None]) -> int:
    """Run the command, print any error as one line, and return the exit status."""
    status = 1
    try:
        with _unwinding_on_signals(), _whole_writes(), messages.warnings_as_notes():
            command()
        status = 0
    except KeyboardInterrupt:
        status = 130
    except BrokenPipeError:  # The program that reads our output has all that it wants.
        status = 141
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        messages.say("error", messages.explained(error))
    finally:
        messages.release_notes(wanted=status in (0, 141))
        _flush_or_abandon(sys.stderr)
    return status
