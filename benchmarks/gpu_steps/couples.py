"""Checks and times the exact `joint` and `sobol_indices` on a published network, through CuPy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import rectigauss as rg
import workloads
from baseline import Array

from .bench import Bench, milliseconds

_LIMIT = 1e-10  # over the largest entry of the result


def _average(model: rg.MLP, mean: Any, **options: Any) -> Any:
    weights = np.full(len(mean), 1 / len(mean))
    return rg.joint(
        model, mean, std=0.02 * abs(mean), shared=0.01 * mean, weights=weights, **options
    ).cov


def _every_point(model: rg.MLP, mean: Any, **options: Any) -> Any:
    return rg.joint(model, mean, std=0.02 * abs(mean), shared=0.01 * mean, **options).cov


def _indices(model: rg.MLP, mean: Any, **options: Any) -> Any:
    return rg.sobol_indices(model, mean, std=0.02 * abs(mean), **options).total_order


def _compare(bench: Bench, title: str, function: Callable[..., Any], mean: Array) -> None:
    """The core on the host takes only a few points. All of them are timed."""
    device = bench.device("cupy")
    few = mean[: bench.size(6, rehearsal=2)]
    expected = function(few, kernel="portable")
    error = abs(device.get(function(device.put(few), kernel="fused")) - expected).max()
    bench.check(f"{title}, against the core", error / abs(expected).max(), _LIMIT)
    call = functools.partial(function, device.put(mean), kernel="fused")
    print(f"{title} at {len(mean):,} points: {milliseconds(bench.seconds(device, call, 1))}")


def run(bench: Bench) -> None:
    model, mean = workloads.real_network(bench.options.networks, bench.size(2000, rehearsal=2))
    cases = (
        ("joint of an average", _average, 600),  # More points would be sampled.
        ("joint of every point", _every_point, 2000),
        ("sobol_indices", _indices, 2000),
    )
    for title, function, points in cases:
        with bench.attempt(title):
            _compare(bench, title, functools.partial(function, model), mean[:points])
