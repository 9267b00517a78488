"""The launch code of the CUDA driver. It is handed the `cupy` module, and imports none."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._core.ops import Array, Arrays
from .._core.piecewise import PiecewiseLinear
from .fused import FUNCTIONS

OPTIONS = ("--std=c++17",)
_TILE, _ROWS = 16, 4  # kTile and kRows in driver.cu
_MEAN, _SLOPE, _PLANES = 0, 1, 5  # kMean, kSlope and kPositions
_MOST_BLOCKS = 2**20  # the kernels stride over what is left


def source() -> str:
    """The driver with its headers written in, so that CuPy's cache sees a change in any of them."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path.resolve() in seen:
            return ""
        seen.add(path.resolve())
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(path.parent / match[1]), text)

    # An editable install has two roots.
    roots = sys.modules["rectigauss"].__path__
    paths = [Path(root, "_kernels", "cuda", "driver.cu") for root in roots]
    return expand(next((path for path in paths if path.exists()), paths[0]))


def kernel_names(ctype: str) -> list[str]:
    layers = [f"rg_cuda::{name}<{ctype}>" for name in ("units", "covariance", "contraction")]
    return layers + [f"rg_cuda::map<{ctype}, {number}>" for number in range(len(FUNCTIONS))]


def _step(x: Array) -> np.int64:
    """Entries from one point to the next, or 0 where all points share them."""
    return np.int64(x.size // x.shape[0] if x.shape[0] > 1 else 0)


class Driver:
    """The kernels for one dtype. They take contiguous arrays, on the current device and stream."""

    def __init__(self, cupy: Any, dtype: Any) -> None:
        self.cupy, self.dtype = cupy, dtype
        names = kernel_names("float" if dtype == np.float32 else "double")
        module = cupy.RawModule(code=source(), options=OPTIONS, name_expressions=names)
        self._units, self._covariance, self._contraction, *self._maps = map(
            module.get_function, names
        )

    def _launch(self, kernel: Any, blocks: int, *arguments: Any) -> None:
        kernel((min(blocks, _MOST_BLOCKS),), (_TILE, _ROWS), arguments)

    def _planes(self, activation: PiecewiseLinear, mu: Array, sigma: Array) -> tuple[Any, ...]:
        """n, p, the table of hinges, its length, and the values of the units."""
        n, p = max(mu.shape[0], sigma.shape[0]), mu.shape[1]
        table = self.cupy.asarray(np.array(activation.hinges, self.dtype))
        planes = self.cupy.empty((_PLANES + len(activation.hinges), n, p), self.dtype)
        head = np.int64(n), np.int64(p), table, np.int32(len(activation.hinges))
        blocks = -(-n * p // (_TILE * _ROWS))
        self._launch(self._units, blocks, *head, mu, _step(mu), sigma, _step(sigma), planes)
        return *head, planes

    def moments(self, activation: PiecewiseLinear, mu: Array, sigma: Array) -> Arrays:
        head = self._planes(activation, mu, sigma)
        _, n, p = head[-1].shape
        gamma, side = self.cupy.empty((n, p, p), self.dtype), -(-p // _TILE)
        blocks = n * side * (side + 1) // 2
        self._launch(self._covariance, blocks, *head, sigma, _step(sigma), gamma)
        return head[-1][_MEAN].copy(), gamma

    def contraction(self, activation: PiecewiseLinear, mu: Array, sigma: Array, b: Array) -> Arrays:
        """gamma, the slopes, and Z such that B^T Z + Z^T B is the residual part of B^T Gamma B."""
        head = self._planes(activation, mu, sigma)
        (_, n, p), q = head[-1].shape, b.shape[1]
        z = self.cupy.empty((n, p, q), self.dtype)
        arguments = *head[:2], np.int64(q), *head[2:], sigma, _step(sigma), b, z
        self._launch(self._contraction, n * -(-p // _TILE), *arguments)
        return head[-1][_MEAN], head[-1][_SLOPE], z

    def map_elements(self, function: int, arguments: Arrays, n: int) -> Array:
        result = self.cupy.empty(n, self.dtype)
        pairs = [value for x in arguments for value in (x, _step(x))]
        pairs += [arguments[0], np.int64(0)] * (4 - len(arguments))
        self._launch(self._maps[function], -(-n // (_TILE * _ROWS)), np.int64(n), *pairs, result)
        return result
