"""Five normal effects beside their summed covariance, and a sampled budget beside `estimate`."""

import functools
from pathlib import Path

import numpy as np
import pytest

import deep
import rectigauss as rg
from baseline import Array
from conftest import Measure

METHODS = ["baseline", "five effects"]


def _five_effects(mean: Array, std: Array) -> tuple[dict[str, rg.Effect], Array]:
    """Return the effects and their sum. The gain makes that differ from point to point."""
    corr = np.where(np.eye(len(std)), 1, 0.3)
    effects = {
        "noise": rg.Effect(std),
        "gain": rg.Effect("0.1%", corr=1),
        "drift": rg.Effect({0: std[0]}),
        "calibration": rg.Effect(std, corr=corr),
        "fit": rg.Effect(cov=np.diag(std**2)),
    }
    cov = 2 * np.diag(std**2) + std * corr * std[:, None]
    cov[0, 0] += std[0] ** 2
    return effects, cov + 1e-6 * mean[:, :, None] * mean[:, None, :]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [1, 64, 1000])
@pytest.mark.parametrize("name", ["foqus_sklearn", "globalemu", "idaes_sco2"])
def test_deep_effects(measure: Measure, folder: Path, name: str, count: int, method: str) -> None:
    """Together the effects come to about 1 % of each input's range."""
    model, mean, std = deep.problem(folder, name, 0.006, count, 0)
    effects, cov = _five_effects(mean, std)
    given = {"cov": cov} if method == "baseline" else {"effects": effects}
    expected = rg.estimate(model, mean, cov).std
    call = functools.partial(rg.estimate, model, mean, **given)
    measure(
        f"{name}, {count} points", method, call, lambda x: abs(x.std / expected - 1).max(), 6e-3
    )


@pytest.mark.parametrize("method", METHODS)
def test_exact_effects(measure: Measure, workload: str, arrays: Array, method: str) -> None:
    layers, mean, given_cov = arrays
    std = 0.5 * np.sqrt(np.linalg.diagonal(given_cov)).reshape(-1, mean.shape[-1])[0]
    effects, cov = _five_effects(mean, std)
    given = {"cov": cov} if method == "baseline" else {"effects": effects}
    model = rg.MLP(layers)
    expected = rg.propagate(model, mean, cov).std
    call = functools.partial(rg.propagate, model, mean, **given)
    measure(f"effects on {workload}", method, call, lambda x: abs(x.std - expected).max(), 1e-9)


@pytest.mark.parametrize("method", ["baseline", "budget"])
@pytest.mark.parametrize("name", ["foqus_sklearn", "globalemu", "idaes_sco2"])
def test_sampled_budget(measure: Measure, folder: Path, name: str, method: str) -> None:
    """The baseline is `estimate` of the same 64 points."""
    model, mean, std = deep.problem(folder, name, 0.006, 64, 0)
    function = rg.estimate if method == "baseline" else rg.budget
    call = functools.partial(function, model, mean, effects=_five_effects(mean, std)[0])
    measure(f"budget of {name}", method, call, lambda x: np.mean(~x.converged), 0)
