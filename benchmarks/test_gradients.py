"""The value and the gradient by the means, the covariances and all weights, in forward calls."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytest

import rectigauss as rg
from conftest import Measure
from devices import Device
from workloads import Workload


def _loss(activation: str, *arrays: Any) -> Any:
    mean, cov, *weights = arrays
    out = rg.propagate(rg.MLP([weights[:2], weights[2:]], activation), mean, cov)
    return out.mean.sum() + out.var.sum()


def _gradient(device: Device, loss: Callable[..., Any], given: Sequence[Any]) -> Callable[[], Any]:
    library = device.library
    arrays = [*map(device.put, given)]
    if device.backend == "jax":
        return device.prepared(library.value_and_grad(loss, range(len(arrays))), *arrays)
    leaves = [x.requires_grad_() for x in arrays]
    return device.prepared(lambda: (value := loss(*leaves), library.autograd.grad(value, leaves)))


@pytest.mark.parametrize("method", ["forward", "value and gradient"])
def test_gradient(
    measure: Measure, device: Device, workload: str, arrays: Workload, activation: str, method: str
) -> None:
    if device.backend not in ("jax", "torch"):
        pytest.skip(f"{device.backend} has no gradients")
    (first, last), mean, cov = arrays
    given = (mean, cov, *first, *last)
    loss = functools.partial(_loss, activation)
    # Each array grows in proportion, and a central difference gives the slope along that way.
    up, down = (loss(*(x * (1 + step) for x in given)) for step in (1e-6, -1e-6))
    slope = (up - down) / 2e-6
    case = f"gradient on {workload}, {activation}"

    def error(result: Any) -> float:
        parts = [np.vdot(device.get(x), y) for x, y in zip(result[1], given, strict=True)]
        return abs(sum(parts) - slope) / np.abs(parts).sum()

    limit = 1e-7 if device.dtype == np.float64 else 1e-2
    if method == "forward":  # on NumPy arrays
        call = functools.partial(loss, *(x.astype(device.dtype) for x in given))
        measure(case, method, call, lambda value: abs(2 * value / (up + down) - 1), limit)
    else:
        measure(case, method, _gradient(device, loss, given), error, limit)
