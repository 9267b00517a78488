"""NumPy in the place of cuSOLVER and Thrust, whose kernels CuPy does not compile from source."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_MATRICES = 32_000  # about what cuSOLVER's batched eigensolver is reported to take


def _on_host(cupy: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(x: Any, *arguments: Any, **options: Any) -> Any:
        if function is not np.argsort and math.prod(x.shape[:-2]) > _MOST_MATRICES:
            raise RuntimeError(f"CUSOLVER_STATUS_INVALID_VALUE for matrices of shape {x.shape}")
        results = function(x.get(), *arguments, **options)
        if isinstance(results, tuple):
            return tuple(map(cupy.asarray, results))
        return cupy.asarray(results)

    return call


def replace(cupy: Any) -> None:
    cupy.argsort = _on_host(cupy, np.argsort)
    cupy.linalg.eigh = _on_host(cupy, np.linalg.eigh)
    cupy.linalg.svd = _on_host(cupy, np.linalg.svd)
