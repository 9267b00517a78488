"""`joint` and `sobol_indices`, beside `propagate` and beside SciPy."""

import functools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import baseline
import deep
import rectigauss as rg
import workloads
from conftest import Measure


@pytest.mark.parametrize("method", ["baseline", "own and shared errors", "a shared error alone"])
def test_exact_joint(measure: Measure, method: str) -> None:
    """For a million pairs of units: in `lowrank`, and in the average of 2,000 points of `paper`."""
    layers, mean, cov = baseline.workload("lowrank" if method == "baseline" else "paper", 0)
    model = rg.MLP(layers)
    p = len(layers[0][1])
    n = 2000
    if method == "baseline":
        call = functools.partial(rg.propagate, model, mean, cov)
        expected = call(kernel="portable").std
        limit = 1e-11
        pairs = len(mean) * p * (p - 1) / 2
    else:
        given = dict(cov=cov[:n] * ("own" in method), shared=0.3, weights=np.full(n, 1 / n))
        call = functools.partial(rg.joint, model, mean[:n], **given)
        expected = rg.joint(model.__call__, mean[:n], **given).std
        limit = 4e-3
        pairs = (n * p) ** 2 / 2
    measure(
        "exact joint", method, call, lambda x: abs(x.std / expected - 1).max(), limit, 1e6 / pairs
    )


@pytest.mark.parametrize("n", [10**4, 10**5])
def test_sampled_joint(measure: Measure, folder: Path, n: int) -> None:
    model, mean, std = deep.problem(folder, "foqus_sklearn", 0.01, n, 0)
    call = functools.partial(rg.joint, model, mean, std=std, shared=std, weights=np.full(n, 1 / n))
    measure("sampled joint", f"n = {n}", call, lambda x: max(x.std_error / x.std), 1e-3)


@pytest.mark.parametrize("method", ["baseline", "exact", "sampled", "SciPy"])
def test_sobol_indices(measure: Measure, folder: Path, method: str) -> None:
    """The baseline is `propagate`. SciPy gets the fewest draws that are within 1e-3 (RMS)."""
    layers, mean, cov = workloads.make("real", 0, folder)
    model = rg.MLP(layers)
    std = np.sqrt(np.linalg.diagonal(cov))
    case = "Sobol indices of real"
    few = 8
    scale = len(mean) / 8
    expected = np.array(rg.sobol_indices(model, mean[:few], std=std[:few], kernel="portable")[:2])

    def error(out: rg.SobolIndices) -> float:
        return np.sqrt(np.mean((np.array(out[:2])[:, :few] - expected) ** 2))

    def scipy(draws: int) -> np.ndarray:
        found = [
            stats.sobol_indices(func=lambda x: model(x.T).T, n=draws, dists=dists, rng=0)
            for dists in ([*map(stats.norm, *x)] for x in zip(mean[:few], std, strict=False))
        ]
        return np.array([[x.first_order, x.total_order] for x in found]).swapaxes(0, 1)[..., None]

    if method == "baseline":
        call = functools.partial(rg.propagate, model, mean, std=std)
        measure(case, method, call, lambda out: np.isnan(out.var).any(), 0)
    elif method == "exact":
        measure(
            case, method, functools.partial(rg.sobol_indices, model, mean, std=std), error, 1e-11
        )
    elif method == "sampled":
        call = functools.partial(rg.sobol_indices, model.__call__, mean[:few], std=std[:few])
        measure(case, method, call, error, 1e-3, scale)
    else:
        draws = next(2**n for n in range(6, 20) if error(scipy(2**n)) <= 1e-3)
        measure(case, f"SciPy, {draws} draws", functools.partial(scipy, draws), error, 1e-3, scale)
