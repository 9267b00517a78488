"""Says once that the CPU kernel is missing, since pip hides the warning of the build."""

import threading

from .._engines.points import Points
from .._engines.tasks import Task
from .base import Library
from .caller import warn
from .numpy import cpu_engine

_LARGE = 2**20  # pairs of units or the like, which take the core some hundredths of a second
_LEAST_FOR_A_POINT, _SAMPLING = 16, 64
_unsaid = threading.Semaphore()


def if_slow(library: Library, task: Task, points: Points) -> None:
    if not (library.computes_on_cpu(points.like) and isinstance(reason := cpu_engine(), str)):
        return
    needs = task.footprint(points.layers, points.like)
    each = max(needs.entries, needs.units**2, _LEAST_FOR_A_POINT) * (
        _SAMPLING if task.stepwise else 1
    )
    # Under jax.export the number of points may be a symbol.
    large = isinstance(points.size, int) and points.size * each >= _LARGE
    if large and _unsaid.acquire(blocking=False):
        warn(
            f"rectigauss gives the same results here, but 10 to 200 times more slowly than it "
            f"could, since {reason}. To go on as it is without this notice, pass kernel='portable'",
            RuntimeWarning,
        )
