"""Warnings about the kernels that are given once in a process."""

import threading

from .._engines.points import Points
from .._engines.tasks import Task
from .base import Library
from .caller import warn
from .numpy import cpu_engine

_LARGE = 2**20  # The core takes some hundredths of a second for this many pairs of units.
_LEAST_FOR_A_POINT = 16  # The cheapest point costs as much as this many pairs.
_SAMPLING = 64  # A sampled point costs this many times more.
_said: set[str] = set()  # the topics of the warnings given so far
_lock = threading.Lock()


def _warn_once(topic: str, message: str) -> None:
    with _lock:
        if topic in _said:
            return
        _said.add(topic)
    warn(message, RuntimeWarning)


def no_cuda_kernels(reason: str, substitute: str = "the portable core") -> None:
    """Say that a call on a GPU goes without the CUDA kernels that exist for it."""
    _warn_once(
        "no CUDA kernels",
        f"{reason}; using {substitute}, which gives the same results far more slowly. "
        "To go on as it is without this notice, pass kernel='portable'",
    )


def untried_in_graph(kernel: str) -> None:
    """Say that a kernel goes into a CUDA graph without its trial."""
    _warn_once(
        "untried in a graph",
        f"the CUDA kernel {kernel!r} is captured in a graph before it has been compared with the "
        "portable core on this device. Make the same call once before the capture",
    )


def if_slow(library: Library, task: Task, points: Points) -> None:
    """Say at a large call that the CPU kernel is missing, since pip hides the build's warning."""
    if not (library.computes_on_cpu(points.prototype) and isinstance(reason := cpu_engine(), str)):
        return
    needs = task.memory_need(points.layers, points.prototype)
    each = max(needs.entries, needs.units**2, _LEAST_FOR_A_POINT) * (
        _SAMPLING if task.reads_values else 1
    )
    # Under jax.export the number of points may be a symbol.
    large = isinstance(points.size, int) and points.size * each >= _LARGE
    if large:
        _warn_once(
            "no CPU kernel",
            f"rectigauss gives the same results here, but 10 to 200 times more slowly than it "
            f"could, since {reason}. To go on as it is without this notice, pass kernel='portable'",
        )
