"""NumPy on the portable core."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from .._core.ops import Array, Arrays
from .base import Backend

_KINDS = {"d": "float64", "f": "float32", "e": "half"}


class NumpyBackend(Backend):
    name = "NumPy"

    def __init__(self) -> None:
        super().__init__(array_namespace(np.empty(0)))

    def kind(self, dtype: Any) -> str:
        if dtype.kind in "iub":
            return "integer"
        return _KINDS.get(dtype.char) or ("half" if dtype.name == "bfloat16" else "other")

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        if type(x) is not np.ndarray and np.ma.isMaskedArray(x):
            return np.asarray(np.ma.filled(x.astype(dtype), np.nan))
        if 0 in x.strides and x.size and x.dtype != dtype:
            # Convert what a broadcast array holds, and not each repeat of it.
            held = x[tuple(slice(None if stride else 1) for stride in x.strides)]
            return np.broadcast_to(held.astype(dtype), x.shape)
        return np.asarray(x, dtype=dtype)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        return self.cast(x, dtype, device)

    def to_numpy(self, x: Array) -> Array:
        return x

    def strides(self, x: Array) -> Sequence[int]:
        return x.strides

    # The rest are the same operations as the defaults, in forms that NumPy runs faster.

    def at_least(self, x: Array, low: Array | float) -> Array:
        return x.clip(low, np.inf) if isinstance(low, float) else np.maximum(x, low)

    def at_most(self, x: Array, high: Array | float) -> Array:
        return x.clip(-np.inf, high) if isinstance(high, float) else np.minimum(x, high)

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return x.clip(low, high)

    def products(self, left: Sequence[Array], right: Sequence[Array]) -> Iterator[Array]:
        # BLAS takes a column times a row only once it is padded to an inner size of 2.
        a, b = left[0], right[0]
        if a.ndim < 2 or (a.shape[-1], b.shape[-2]) != (1, 1) or a.shape[-2] * b.shape[-1] < 64:
            return super().products(left, right)
        columns = np.zeros((len(left), *a.shape[:-1], 2), a.dtype)
        rows = np.zeros((len(right), *b.shape[:-2], 2, b.shape[-1]), b.dtype)
        columns[..., :1], rows[..., :1, :] = left, right
        return map(np.matmul, columns, rows)

    def definite(self, matrices: Array) -> Array:
        try:
            np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:  # which does not say of which matrix
            return super().definite(matrices)
        return np.ones(len(matrices), bool)

    def fused(self, arrays: Arrays, required: bool) -> Backend | str:
        from .cpu import find

        return find()
