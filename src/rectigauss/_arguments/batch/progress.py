"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator

from ..._libraries.extras import require


@contextlib.contextmanager
def progress_bar(points: int, wanted: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that moves the bar on by some number of points, which need not be whole."""
    if not wanted:
        yield lambda count: None
        return
    done = 0.0
    with require("tqdm.auto", "progress", "progress=True").tqdm(total=points, unit="point") as bar:

        def advance(count: float) -> None:
            nonlocal done
            done += count
            bar.update(int(done + 1e-3) - bar.n)

        yield advance
