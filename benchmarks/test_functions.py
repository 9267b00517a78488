"""`estimate` of a function: what the whole call takes, over what the function itself takes."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest

import deep
import rectigauss as rg
from baseline import Array


@pytest.mark.parametrize("name", ["foqus_sklearn", "globalemu", "idaes_pt_sigmoid", "idaes_sco2"])
@pytest.mark.parametrize("count", [64, 1000])
def test_share_of_the_function(
    note: Callable[[str], None], folder: Path, name: str, count: int
) -> None:
    given = deep.problem(folder, name, 0.01, count, 0)
    inside = []
    rows = []

    def timed(x: Array) -> Array:
        start = time.perf_counter()
        y = deep.forward(given.model, x)
        inside.append(time.perf_counter() - start)
        rows.append(len(x))
        return y

    ratios = []
    for _ in range(7):
        inside.clear()
        rows.clear()
        start = time.perf_counter()
        out = rg.estimate(timed, given.points, std=given.std)
        ratios.append((time.perf_counter() - start) / sum(inside))
    expected = rg.estimate(given.model, given.points, std=given.std)
    assert np.quantile(abs(out.std / expected.std - 1), 0.99) < 5e-3
    note(
        f"- {name} as a function, {count} points: {np.median(ratios):.2f} times its own time, "
        f"{sum(rows) / count:.0f} rows a point, {len(rows)} calls"
    )
