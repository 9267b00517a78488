"""`estimate` on real deep networks: error against time, and speed at the default tolerance."""

import functools
from pathlib import Path

import numpy as np
import pytest

import deep
import rectigauss as rg
from baseline import Array
from conftest import Measure
from devices import Device

pytestmark = [
    pytest.mark.parametrize("name", [*deep.PLAIN, *deep.ONNX], scope="module"),
    pytest.mark.filterwarnings("ignore:.*reached max_draws"),
]
METHODS = [
    *(("estimate", tolerance) for tolerance in (1e-2, 1e-3, 1e-4)),
    *(("Monte Carlo", 10**power) for power in (3, 4, 5)),
    *(("Sobol points", 2**power) for power in (10, 13, 16)),
    ("linearisation", None),
    ("approximate=True", None),
]


@functools.lru_cache(1)
def _with_reference(folder: Path, name: str, seed: int) -> tuple[deep.Problem, Array]:
    given = deep.problem(folder, name, 0.05, 4, seed)
    return given, deep.sobol(given, 2**22, seed=seed + 1, wide=True)


def _estimation(device: Device, given: deep.Problem, tolerance: float) -> functools.partial:
    layers = [(device.put(a), device.put(c)) for a, c in given.model.layers]
    model, points = rg.MLP(layers, given.model.activation), device.put(given.points)
    return functools.partial(
        rg.estimate, model, points, std=device.put(given.std), tolerance=tolerance
    )


@pytest.mark.parametrize(("method", "setting"), METHODS)
def test_error_against_time(
    measure: Measure,
    device: Device,
    folder: Path,
    pytestconfig: pytest.Config,
    name: str,
    method: str,
    setting: float | None,
) -> None:
    given, expected = _with_reference(folder, name, pytestconfig.option.seed)
    call = {
        "estimate": _estimation(device, given, setting),
        "Monte Carlo": functools.partial(deep.monte_carlo, given, setting),
        "Sobol points": functools.partial(deep.sobol, given, setting),
        "linearisation": functools.partial(deep.linearised, given),
        "approximate=True": functools.partial(
            rg.propagate, *given[:2], std=given.std, approximate=True
        ),
    }[method]

    def error(out: Array | rg.Moments | rg.Estimate) -> float:
        found = [device.get(x) for x in (out.mean, out.std)] if isinstance(out, tuple) else out
        return np.sqrt(np.mean(((found - expected) / expected[1]) ** 2))

    # The others have no contract. The reference itself is good only to about 1e-3 on `vcas`.
    limit = 3 * max(setting, 1e-3) if method == "estimate" else np.inf
    label = f"{method}, {setting:g}" if setting else method
    measure(f"deep {name}", label, call, error, limit, scale=1 / len(given.points))


@pytest.mark.parametrize("method", ["baseline", "estimate"])
@pytest.mark.parametrize("uncertainty", [0.01, 0.05])
def test_against_a_million_draws(
    measure: Measure,
    device: Device,
    folder: Path,
    pytestconfig: pytest.Config,
    name: str,
    uncertainty: float,
    method: str,
) -> None:
    given = deep.problem(folder, name, uncertainty, 64, pytestconfig.option.seed)
    first = given._replace(points=given.points[:1])
    expected = deep.sobol(first, 2**18, wide=True)[:, 0]
    if method == "baseline":
        call, scale = functools.partial(deep.monte_carlo, first, 10**5), 10
    else:
        call, scale = _estimation(device, given, 1e-3), 1 / len(given.points)

    def error(out: Array | rg.Estimate) -> float:
        found = (
            [device.get(x)[0] for x in (out.mean, out.std)] if isinstance(out, tuple) else out[:, 0]
        )
        return abs((found - expected) / expected[1]).max()

    measure(f"a point of {name} at {uncertainty:.0%}", method, call, error, 0.3, scale)
