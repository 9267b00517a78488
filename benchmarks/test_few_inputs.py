"""tanh with two inputs: the growth with the width, and a cubature through the forward pass."""

import functools
import itertools

import numpy as np
import pytest

import deep
import rectigauss as rg
from conftest import Measure

_POINTS = 2000


def _problem(units: int, std: float, seed: int, points: int = _POINTS) -> deep.Problem:
    rng = np.random.default_rng(seed)
    first = rng.normal(size=(2, units)) / 2**0.5, 0.3 * rng.normal(size=units)
    model = rg.MLP([first, (rng.normal(size=(units, 1)) / units**0.5, np.zeros(1))], "tanh")
    return deep.Problem(model, rng.normal(size=(points, 2)), np.full(2, std))


def _ours(measure: Measure, case: str, method: str, given: deep.Problem) -> None:
    call = functools.partial(rg.propagate, given.model, std=given.std)
    expected = call(given.points[:2], kernel="portable").std
    measure(
        case,
        method,
        lambda: call(given.points),
        lambda x: abs(x.std[:2] / expected - 1).max(),
        1e-11,
    )


@pytest.mark.parametrize("units", [100, 1000])
def test_width(measure: Measure, pytestconfig: pytest.Config, units: int) -> None:
    given = _problem(units, 0.03, pytestconfig.option.seed)
    _ours(measure, "tanh with two inputs", f"{units} units", given)


@pytest.mark.parametrize("ours", [False, True])
@pytest.mark.parametrize("points", [256, _POINTS])
def test_against_cubature(
    measure: Measure, pytestconfig: pytest.Config, ours: bool, points: int
) -> None:
    """The rule need only reach 1e-6 at the median point, and is told its order."""
    pytest.importorskip("jax")
    import rivals

    given = _problem(100, 0.01, pytestconfig.option.seed, points)
    case = f"2-100-1 at 1 %, {points} points"
    if ours:
        return _ours(measure, case, "rectigauss", given)
    std = rg.propagate(given.model, given.points, std=given.std).std

    def error(found: np.ndarray) -> float:
        return np.median(abs(found[1] / std - 1))

    rules = ((order, rivals.gauss_hermite(given, order)) for order in itertools.count(2))
    order, rule = next((order, rule) for order, rule in rules if error(rule()) <= 1e-6)
    measure(case, f"Gauss-Hermite, order {order}", rule, error, 1e-6)
