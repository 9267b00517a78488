"""`estimate` at its extremes: many calm points, one point, an interval, many outputs or inputs."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest

import baseline
import deep
import rectigauss as rg
import rivals
from conftest import Measure
from devices import Device

pytestmark = pytest.mark.filterwarnings("ignore:.*reached max_draws")
kernels = pytest.mark.parametrize("kernel", ["portable", "fused"])


def _random(sizes: list[int], activation: str, bias: float, seed: int) -> rg.MLP:
    rng = np.random.default_rng(seed)
    shapes = itertools.pairwise(sizes)
    layers = [(rng.normal(0, (2 / a) ** 0.5, (a, b)), rng.normal(0, bias, b)) for a, b in shapes]
    return rg.MLP(layers, activation)


def _stated(out: rg.Estimate) -> float:
    return (out.std_error / out.std).max()


@pytest.mark.parametrize("method", ["baseline", "estimate"])
def test_many_calm_points(measure: Measure, folder: Path, method: str) -> None:
    """The baseline is the 5 x 5 Gauss-Hermite rule."""
    given = deep.problem(folder, "idaes_sco2", 0.01, 2000, 0)
    expected = rivals.gauss_hermite(given, 16)()[1]
    ours = functools.partial(rg.estimate, *given[:2], std=given.std)
    call = rivals.gauss_hermite(given, 5) if method == "baseline" else ours

    def error(out: baseline.Array | rg.Estimate) -> float:
        return abs((out.std if isinstance(out, tuple) else out[1]) / expected - 1).max()

    measure("2,000 points of idaes_sco2", method, call, error, 1e-3)


@pytest.mark.parametrize("method", ["baseline", "estimate"])
def test_one_calm_point(measure: Measure, folder: Path, method: str) -> None:
    """The baseline is the paper's formulas, on one point of `paper`."""
    given = deep.problem(folder, "idaes_sco2", 0.01, 1, 0)
    case = "one point of idaes_sco2"
    if method == "estimate":
        call = functools.partial(rg.estimate, *given[:2], std=given.std)
        measure(case, method, call, _stated, 1e-3)
        return
    layers, mean, cov = baseline.workload("paper", 0)
    expected = rg.propagate(rg.MLP(layers), mean[:1], cov[:1]).cov.item()
    call = functools.partial(baseline.propagate, layers, mean[:1], cov[:1])
    measure(case, method, call, lambda out: abs(out[1].item() / expected - 1), 1e-9)


@kernels
def test_an_interval(measure: Measure, folder: Path, kernel: str) -> None:
    given = deep.problem(folder, "globalemu", 0.01, 64, 0)
    call = functools.partial(rg.estimate, *given[:2], std=given.std, coverage=0.95, kernel=kernel)
    label = "baseline" if kernel == "portable" else kernel
    measure(
        "an interval on globalemu", label, call, lambda x: (x.interval_error / x.std).max(), 1e-2
    )


@kernels
def test_many_outputs(measure: Measure, kernel: str) -> None:
    model = _random([10, 384, 384, 1378], "silu", 0.1, 0)
    points = np.random.default_rng(1).normal(size=(4, 10))
    call = functools.partial(rg.estimate, model, points, std=0.01, kernel=kernel)
    measure("10-384-384-1378", "baseline" if kernel == "portable" else kernel, call, _stated, 1e-3)


def test_many_inputs(note: Callable[[str], None]) -> None:
    """Both means are unbiased, so the variance between seeds is the squared error."""
    model = _random([256] * 10, "relu", 0, 0)
    draws = 2**14
    seeds = range(100)
    given = deep.Problem(model, np.zeros((1, 256)), np.ones(256))
    options = dict(std=1, tolerance=1e-6, max_draws=draws)
    ours = [rg.estimate(*given[:2], seed=seed, **options).mean for seed in seeds]
    plain = [rivals.sobol(given, draws, seed)()[0] for seed in seeds]
    ratio = np.var(ours, axis=0).mean() / np.var(plain, axis=0).mean()
    assert abs(np.mean(ours, 0) - np.mean(plain, 0)).max() < np.std(plain, 0).max()
    note(f"Width 256, depth 8: the mean's squared error is {ratio:.2f} times plain Sobol points'.")


@pytest.mark.parametrize("count", [64, 4096])
def test_estimate_on_a_device(measure: Measure, device: Device, folder: Path, count: int) -> None:
    """On the chosen backend. The call has waited for its device when it returns."""
    model, points, std = deep.problem(folder, "globalemu", 0.01, count, 0)
    expected = rg.estimate(model, points[:64], std=std).std
    call = functools.partial(rg.estimate, model, device.put(points), std=device.put(std))

    def error(out: rg.Estimate) -> float:
        return abs(device.get(out.std)[:64] / expected - 1).max()

    measure(f"{count} points of globalemu", f"estimate on {device.backend}", call, error, 1e-2)
