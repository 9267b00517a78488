"""NumPy in the place of cuSOLVER and Thrust, whose kernels CuPy does not compile from source."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _on_host(cupy: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(x: Any, *arguments: Any, **options: Any) -> Any:
        results = function(x.get(), *arguments, **options)
        if isinstance(results, tuple):
            return tuple(map(cupy.asarray, results))
        return cupy.asarray(results)

    return call


def replace(cupy: Any) -> None:
    cupy.argsort = _on_host(cupy, np.argsort)
    cupy.linalg.eigh = _on_host(cupy, np.linalg.eigh)
    cupy.linalg.svd = _on_host(cupy, np.linalg.svd)
