"""Other activations beside ReLU, on the same networks and points."""

from collections.abc import Callable

import numpy as np
import pytest

import rectigauss as rg
from baseline import Array, Layers
from conftest import Measure
from devices import Device
from workloads import Workload

_CHECKED = 2  # points, against the portable core


def _slowest(seed: int) -> tuple[Layers, Array, Array]:
    """One input and units of sigma 5 to 6, so that no pair's series ends within the most terms."""
    rng = np.random.default_rng(seed)
    weights = rng.choice([-1, 1], (1, 64)) * rng.uniform(1, 1.2, (1, 64))
    layers = [(weights, 0.3 * rng.normal(size=64)), (rng.normal(size=(64, 1)) / 8, np.zeros(1))]
    return layers, rng.normal(size=(64, 1)), np.full((64, 1, 1), 25.0)


@pytest.fixture
def timed(measure: Measure, device: Device) -> Callable[..., None]:
    def run(case: str, activation: str, layers: Layers, mean: Array, cov: Array) -> None:
        few = mean[:_CHECKED], cov if cov.ndim == 2 else cov[:_CHECKED]
        expected = rg.propagate(rg.MLP(layers, activation), *few, kernel="portable").cov
        model = rg.MLP([(device.put(a), device.put(c)) for a, c in layers], activation)
        call = device.prepared(rg.propagate, model, device.put(mean), device.put(cov))

        def error(out: rg.Moments) -> float:
            return abs(device.get(out.cov)[:_CHECKED] / expected - 1).max()

        limit = 1e-10 if device.dtype == np.float64 else 1e-3
        measure(f"activations on {case}", activation, call, error, limit)

    return run


def test_activation(
    timed: Callable[..., None], workload: str, arrays: Workload, activation: str
) -> None:
    timed(workload, activation, *arrays)


def test_slowest_case(
    timed: Callable[..., None], activation: str, pytestconfig: pytest.Config
) -> None:
    timed("the slowest case", activation, *_slowest(pytestconfig.option.seed))
