"""What each route of the sampler takes, beside the fused `estimate` of the same network."""

import functools
from pathlib import Path

import numpy as np
import pytest

import deep
import rectigauss as rg
from conftest import Measure

POINTS = 64
ROUTES = {
    "baseline": rg.estimate,
    "rectangular inputs": functools.partial(rg.estimate, distribution="rectangular"),
    "inside a function": lambda model, x, std: rg.estimate(model.__call__, x, std=std),
    "sobol_indices": rg.sobol_indices,
    "joint with weights": lambda model, x, std: rg.joint(
        model, x, std=std, shared=std, weights=np.full(POINTS, 1 / POINTS)
    ),
    "a 95 % interval": functools.partial(rg.estimate, coverage=0.95),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["foqus_sklearn", "globalemu", "calcite"])
def test_route(measure: Measure, folder: Path, name: str, route: str) -> None:
    model, points, std = deep.problem(folder, name, 0.01, POINTS, 0)
    call = functools.partial(ROUTES[route], model, points, std=std)
    measure(f"routes on {name}", route, call, lambda out: np.mean(~out.converged), 0)
