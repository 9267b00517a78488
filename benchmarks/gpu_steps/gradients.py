"""Checks and times the backward kernels, through PyTorch or JAX and in float64."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import baseline
import rectigauss as rg
from baseline import Array
from devices import Device

from .bench import Bench, milliseconds

_CASES = ("paper", "relu"), ("wide", "relu"), ("shared", "relu"), ("paper", "tanh")
_CHECKED_POINTS = 4
_STEP = 1e-6
_LIMIT = 1e-7  # of a slope, which is compared with a central difference


def _loss(activation: str, kernel: str, mean: Any, cov: Any, *weights: Any) -> Any:
    model = rg.MLP([weights[:2], weights[2:]], activation)
    out = rg.propagate(model, mean, cov, kernel=kernel, check=False)
    return out.mean.sum() + out.cov.sum()


def _arrays(bench: Bench, name: str, points: int | None) -> list[Array]:
    ((a, c), (b, d)), mean, cov = baseline.workload(name)
    units = slice(35 if bench.simulated else None)
    cov = cov[:points] if cov.ndim > 2 else cov
    return [mean[:points], cov, a[:, units], c[units], b[units], d]


def _calls(device: Device, activation: str, arrays: Sequence[Array]) -> list[Callable[[], Any]]:
    """Return the forward call, and the one that also gives the gradients by all arrays."""
    library = device.library
    loss = functools.partial(_loss, activation, "fused")
    given = [*map(device.put, arrays)]
    if device.backend == "jax":
        both = library.value_and_grad(loss, range(len(given)))
        return [functools.partial(library.jit(f), *given) for f in (loss, both)]
    leaves = [x.detach().requires_grad_() for x in given]
    return [
        functools.partial(loss, *given),
        lambda: (value := loss(*leaves), library.autograd.grad(value, leaves)),
    ]


def _check(bench: Bench, device: Device, name: str, activation: str) -> None:
    """Each array grows in proportion, and the core on the host gives the slope along that way."""
    arrays = _arrays(bench, name, bench.size(_CHECKED_POINTS, rehearsal=2))
    _, both = _calls(device, activation, arrays)
    found = [device.get(x) for x in both()[1]]
    parts = [np.vdot(x, y) for x, y in zip(found, arrays, strict=True)]
    up, down = (
        _loss(activation, "portable", *(x * (1 + step) for x in arrays)) for step in (_STEP, -_STEP)
    )
    error = abs(sum(parts) - (up - down) / (2 * _STEP)) / np.abs(parts).sum()
    bench.check(f"{name}, {activation}: against a difference", error, _LIMIT)


def _time(bench: Bench, device: Device, name: str, activation: str) -> None:
    forward, both = _calls(device, activation, _arrays(bench, name, 2 if bench.simulated else None))
    forward()
    first, second = ([device.get(x) for x in both()[1]] for _ in range(2))
    changes = sum(np.count_nonzero(x != y) for x, y in zip(first, second, strict=True))
    bench.check(f"{name}, {activation}: entries that differ between two runs", changes, 0)
    seconds = [milliseconds(bench.seconds(device, call)) for call in (forward, both)]
    print(f"{name}, {activation}: forward {seconds[0]}, with the gradients {seconds[1]}")


def run(bench: Bench) -> None:
    device = bench.device(bench.options.library)
    for name, activation in _CASES:
        with bench.attempt(f"{name}, {activation}"):
            _check(bench, device, name, activation)
            _time(bench, device, name, activation)
