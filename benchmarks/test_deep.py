"""`estimate` on real deep networks: error against time, and speed at the default tolerance."""

import functools
from pathlib import Path

import numpy as np
import pytest

import deep
import rectigauss as rg
import rivals
from baseline import Array
from conftest import Measure
from devices import Device

pytestmark = [
    pytest.mark.parametrize("name", [*deep.PLAIN, *deep.ONNX], scope="module"),
    pytest.mark.filterwarnings("ignore:.*reached max_draws"),
]
_JUDGED = 8  # of the 64 points
METHODS = [
    *(("estimate", tolerance) for tolerance in (1e-2, 1e-3, 3e-4)),
    *(("Monte Carlo", 10**power) for power in (3, 4)),
    *(("Sobol points", 2**power) for power in (7, 10, 13, 16)),
    *(("Gauss-Hermite", order) for order in (2, 3, 5)),
    ("linearisation", None),
    ("approximate=True", None),
]


@functools.lru_cache(2)
def _with_reference(
    folder: Path, name: str, uncertainty: float, seed: int
) -> tuple[deep.Problem, Array]:
    """The reference is for the first points alone."""
    given = deep.problem(folder, name, uncertainty, 64, seed)
    return given, deep.reference(given._replace(points=given.points[:_JUDGED]), 2**19, seed + 1)


def _errors(device: Device, expected: Array, out: Array | rg.Moments | rg.Estimate) -> Array:
    """Those of the mean and std, over the std."""
    found = [device.get(x) for x in (out.mean, out.std)] if isinstance(out, tuple) else out
    return abs(np.array(found)[:, :_JUDGED] - expected) / expected[1]


def _rms(device: Device, expected: Array, out: Array | rg.Moments | rg.Estimate) -> float:
    return np.sqrt(np.mean(_errors(device, expected, out) ** 2))


def _estimation(device: Device, given: deep.Problem, tolerance: float) -> functools.partial:
    layers = [(device.put(a), device.put(c)) for a, c in given.model.layers]
    model = rg.MLP(layers, given.model.activation)
    points = device.put(given.points)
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
    given, expected = _with_reference(folder, name, 0.05, pytestconfig.option.seed)
    dimension = min(given.model.layers[0][0].shape)
    if method == "Gauss-Hermite" and setting**dimension > rivals.MOST_NODES:
        pytest.skip("the rule has too many nodes")
    call = {
        "estimate": lambda: _estimation(device, given, setting),
        "Monte Carlo": lambda: functools.partial(deep.monte_carlo, given, setting),
        "Sobol points": lambda: rivals.sobol(given, setting),
        "Gauss-Hermite": lambda: rivals.gauss_hermite(given, setting),
        "linearisation": lambda: functools.partial(deep.linearised, given),
        "approximate=True": lambda: functools.partial(
            rg.propagate, *given[:2], std=given.std, approximate=True
        ),
    }[method]()
    # The others have no contract. The reference itself is good only to about 1e-3 on `vcas`.
    limit = 3 * max(setting, 1e-3) if method == "estimate" else np.inf
    label = f"{method}, {setting:g}" if setting else method
    error = functools.partial(_rms, device, expected)
    measure(f"deep {name}", label, call, error, limit, scale=1 / len(given.points))


@pytest.mark.parametrize("method", ["baseline", "estimate", "Gauss-Hermite", "Sobol points"])
@pytest.mark.parametrize("uncertainty", [0.01, 0.05])
def test_at_the_default_tolerance(
    measure: Measure,
    device: Device,
    folder: Path,
    pytestconfig: pytest.Config,
    name: str,
    uncertainty: float,
    method: str,
) -> None:
    """The baseline is 10^6 plain draws. A rival takes the fewest nodes that meet our contract."""
    given, expected = _with_reference(folder, name, uncertainty, pytestconfig.option.seed)
    scale = 1 / len(given.points)
    limit = np.inf
    if method == "baseline":
        first = given._replace(points=given.points[:1])
        call = functools.partial(deep.monte_carlo, first, 10**5)
        scale = 10
        expected = expected[:, :1]
    elif method == "estimate":
        call = _estimation(device, given, 1e-3)
        limit = 3e-3
    else:
        for nodes, call in rivals.growing(given, method):
            errors = _errors(device, expected, call())
            good = np.mean(errors**2) <= 1e-6 and np.mean(errors <= 3e-3) >= 0.99
            label = f"{nodes} nodes" + ", not enough" * (not good)
            if good:
                break
        method = f"{method}, {label}"
    error = functools.partial(_rms, device, expected)
    measure(f"a point of {name} at {uncertainty:.0%}", method, call, error, limit, scale)
