"""CuPy: the CUDA driver once it has proved itself on the device, and else the portable core."""

import contextlib
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core import bivariate, owen, residual
from .._core.activation import Activation
from .._core.ops import Array, Arrays
from .._core.piecewise import PiecewiseLinear
from .base import Backend, Job, Operands
from .cuda import Driver
from .fused import Fused, all_piecewise


class CupyBackend(Backend):
    name = "CuPy"
    adaptive = False  # a boolean index makes the host wait for the device
    tile = 256

    def __init__(self, cupy: Any, xp: Any) -> None:
        super().__init__(xp)
        self.cupy = cupy
        self._found: dict[tuple[int, Any], Backend | str] = {}
        self._warned: set[tuple[int, Any]] = set()
        self._lock = threading.Lock()

    def free_entries(self) -> int:
        """How many doubles the current device has room for."""
        pool, (free, _) = self.cupy.get_default_memory_pool(), self.cupy.cuda.runtime.memGetInfo()
        free += pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, limit - pool.used_bytes())
        return free // 8

    @property
    def block(self) -> int:  # type: ignore[override]
        return min(2**22, self.free_entries() // 512)

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        with device:
            return (x if x.device == device else x.copy()).astype(dtype, copy=False)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        with device:
            return self.cupy.asarray(np.asarray(x, dtype))

    def to_numpy(self, x: Array) -> Array:
        return self.cupy.asnumpy(x)

    def strides(self, x: Array) -> Sequence[int]:
        return x.strides

    def on_host(self, x: Array) -> bool:
        return False

    def wait(self, x: Array) -> None:
        self.cupy.cuda.get_current_stream().synchronize()

    def scope(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        return self.device(like)

    def definite(self, matrices: Array) -> Array:
        # Elimination by hand: cuSOLVER reports a failed factorisation only by synchronising.
        positive = matrices[:, 0, 0] > 0
        for _ in range(matrices.shape[-1] - 1):
            column = matrices[:, 1:, :1]
            matrices = matrices[:, 1:, 1:] - column * (column.mT / matrices[:, :1, :1])
            positive = positive & (matrices[:, 0, 0] > 0)
        return positive

    def fused(self, arrays: Arrays, required: bool) -> Backend | str:
        like = arrays[0]
        key = self.device(like).id, like.dtype
        with self._lock:
            if key not in self._found:
                self._found[key] = self._prove(like)
        found = self._found[key]
        if isinstance(found, str):
            if required:
                raise RuntimeError(found)
            if key not in self._warned:
                self._warned.add(key)
                warnings.warn(f"{found}; using the portable core", RuntimeWarning, stacklevel=2)
        return found

    def _prove(self, like: Array) -> Backend | str:
        """Compiles the kernels, and compares each with the core on a small fixed case."""
        subject = f"the CUDA kernel for {like.dtype} on device {self.device(like).id}"
        expected = _trial(self, like)
        try:
            candidate = _OnCudaKernels(self, Driver(self.cupy, like.dtype))
            found = _trial(candidate, like)
        except MemoryError:
            raise
        except Exception as error:  # NVRTC, the driver and their loaders each have their own kinds
            return f"{subject} failed to compile or run ({type(error).__name__}: {error})"
        difference = np.max(np.abs(found - expected) / (1 + np.abs(expected)))
        if not difference <= (1e-5 if like.dtype == np.float32 else 1e-13):
            return f"{subject} differs from the portable core by {difference:.1e}"
        return candidate


def _trial(backend: Backend, like: Array) -> Array:
    """Every kernel on 19 units, which cross a tile: one point within the series, one beyond it."""
    unit = np.arange(19.0)
    low_rank = np.stack([np.cos(unit), np.sin(unit), *np.zeros((19, 19))])
    factor = np.stack([np.vstack([0.5 * low_rank[:2], np.eye(19)]), low_rank])
    mu, left, sigma, b, rho = (
        backend.from_numpy(x, like.dtype, backend.device(like))
        for x in (
            3 * np.sin([unit, 2 * unit]),
            factor,
            factor.mT @ factor,
            low_rank[:2].T / 4,
            0.99 * np.cos([unit, 3 * unit]),
        )
    )
    activation, k = PiecewiseLinear((0.0, 2.0), (0.25, 1.0, 0.0)), mu[::-1, :]
    results = (
        *backend.moments(activation, mu, sigma, False),
        *backend.contraction(activation, mu, left, left, b),
        bivariate.bvn_cdf(backend, mu, k, rho),
        bivariate.bvn_cdf(backend, mu, k, rho, bivariate.gap_of(backend, rho)),
        owen.owens_t(backend, mu, k),
        residual.residual(backend, mu, k, rho),
    )
    return backend.to_numpy(backend.xp.concat([backend.xp.reshape(x, (-1,)) for x in results]))


class _OnCudaKernels(Fused, CupyBackend):
    def __init__(self, portable: CupyBackend, driver: Driver) -> None:
        super().__init__(portable.cupy, portable.xp)
        self.driver = driver

    def contiguous(self, x: Array) -> Array:
        return self.cupy.ascontiguousarray(x)

    def block_size(self, job: Job, operands: Operands) -> int:
        if not all_piecewise(job):
            return super().block_size(job, operands)
        # The checks hold about eight arrays of a block at once. Half of the memory stays free.
        return max(1, self.free_entries() // (16 * max(job.entries, job.units**2)))

    def map_elements(self, function: int, arguments: Arrays, n: int) -> Array:
        return self.driver.map_elements(function, arguments, n)

    def piecewise_moments(
        self, activation: PiecewiseLinear, mu: Array, sigma: Array, check: bool
    ) -> Arrays:
        results = self.driver.moments(activation, mu, sigma)
        return (*results, self.valid_hidden(sigma, results[0].shape[0])) if check else results

    def contraction(self, activation: Activation, *arguments: Array) -> Arrays:
        if not isinstance(activation, PiecewiseLinear):
            return super().contraction(activation, *arguments)
        mu, left, right, b = arguments
        mu, sigma, b = map(self.contiguous, (mu, self.matmul(left.mT, right), b))
        gamma, slope, z = self.driver.contraction(activation, mu, sigma, b)
        half = self.matmul(b.mT, z)
        return gamma, slope, half + half.mT
