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


def _wide_units(inputs: int, seed: int) -> tuple[Layers, Array, Array]:
    """Units of sigma 5 to 6 with |rho| at or near 1, whose series do not end."""
    rng = np.random.default_rng(seed)
    weights = rng.choice([-1, 1], (1, 64)) * rng.uniform(1, 1.2, (1, 64))
    weights = np.vstack([weights, 0.01 * rng.normal(size=(inputs - 1, 64))])
    layers = [(weights, 0.3 * rng.normal(size=64)), (rng.normal(size=(64, 1)) / 8, np.zeros(1))]
    return layers, rng.normal(size=(64, inputs)), np.tile(25 * np.eye(inputs), (64, 1, 1))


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


@pytest.mark.parametrize(
    ("case", "inputs"),
    [("one wide input", 1), ("a faint second input", 2), ("three faint inputs", 4)],
)
def test_wide_units(
    timed: Callable[..., None], activation: str, pytestconfig: pytest.Config, case: str, inputs: int
) -> None:
    timed(case, activation, *_wide_units(inputs, pytestconfig.option.seed))
