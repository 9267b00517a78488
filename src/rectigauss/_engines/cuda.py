"""The fused CUDA kernels, on CuPy arrays. It is handed the `cupy` module, and imports none."""

from typing import Any

import numpy as np

from .._core import bivariate, layer, owen, residual, validity
from .._core.activation import Activation
from .._core.layer import Affine, Gaussian
from .._core.ops import Array, Arrays, Ops
from .._core.piecewise import PiecewiseLinear
from .base import Engine, Footprint
from .cuda_driver import Driver
from .fused import with_fused_rules
from .points import Points
from .portable import PortableEngine


def free_entries(cupy: Any) -> int:
    """How many doubles the current device has room for."""
    pool, (free, _) = cupy.get_default_memory_pool(), cupy.cuda.runtime.memGetInfo()
    free += pool.free_bytes()
    if limit := pool.get_limit():
        free = min(free, limit - pool.used_bytes())
    return free // 8


class CudaEngine(Engine):
    """For one dtype. The pairs of piecewise-linear layers are fused, and Phi2 and R of the rest."""

    def __init__(self, cupy: Any, cupy_ops: Ops, dtype: Any) -> None:
        self._cupy, self._driver = cupy, Driver(cupy, dtype)
        self.ops = with_fused_rules(cupy_ops, self._map_elements)
        self._core = PortableEngine(self.ops)

    def _map_elements(self, function: int, vectors: Arrays, n: int) -> Array:
        vectors = tuple(map(self._cupy.ascontiguousarray, vectors))
        return self._driver.map_elements(function, vectors, n)

    def _contraction(
        self, ops: Ops, activation: Activation, mu: Array, left: Array, right: Array, b: Array
    ) -> Arrays:
        """Stands in for `layer.contraction`."""
        if not isinstance(activation, PiecewiseLinear):
            return layer.contraction(ops, activation, mu, left, right, b)
        mu, sigma, b = map(self._cupy.ascontiguousarray, (mu, ops.matmul(left.mT, right), b))
        gamma, slope, z = self._driver.contraction(activation, mu, sigma, b)
        half = ops.matmul(b.mT, z)
        return gamma, slope, half + half.mT

    def block_size(self, footprint: Footprint, points: Points) -> int:
        if not all(isinstance(f, PiecewiseLinear) for f in footprint.activations):
            return self._core.block_size(footprint, points)
        # The checks hold about eight arrays of a block at once. Half of the memory stays free.
        entries = max(footprint.entries, footprint.units**2)
        return max(1, free_entries(self._cupy) // (16 * entries))

    def valid_input(self, matrices: Array) -> Array:
        return self._core.valid_input(matrices)

    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Arrays:
        if not isinstance(activation, PiecewiseLinear):
            return self._core.moments(activation, mu, sigma, check)
        mu, sigma = map(self._cupy.ascontiguousarray, (mu, sigma))
        mean, cov = self._driver.moments(activation, mu, sigma)
        if not check:
            return mean, cov
        return mean, cov, validity.valid_hidden(self.ops, sigma, mean.shape[0])

    def network(
        self, activation: Activation, first: Affine, last: Affine, inputs: Gaussian, budget: bool
    ) -> Arrays:
        return layer.network(self.ops, activation, first, last, inputs, budget, self._contraction)


def load(cupy: Any, cupy_ops: Ops, like: Array) -> CudaEngine | str:
    """The engine once it agrees with the core on this device, or the reason why there is none."""
    subject = f"the CUDA kernel for {like.dtype} on device {like.device.id}"
    expected = _trial(cupy, PortableEngine(cupy_ops), like.dtype)
    try:
        engine = CudaEngine(cupy, cupy_ops, like.dtype)
        found = _trial(cupy, engine, like.dtype)
    except MemoryError:
        raise
    except Exception as error:  # NVRTC, the driver and their loaders each have their own kinds
        return f"{subject} failed to compile or run ({type(error).__name__}: {error})"
    difference = np.max(np.abs(found - expected) / (1 + np.abs(expected)))
    if not difference <= (1e-5 if like.dtype == np.float32 else 1e-13):
        return f"{subject} differs from the portable core by {difference:.1e}"
    return engine


def _trial(cupy: Any, engine: Engine, dtype: Any) -> Array:
    """Every kernel on 19 units, which cross a tile: one point within the series, one beyond it."""
    unit, ops = np.arange(19.0), engine.ops
    low_rank = np.stack([np.cos(unit), np.sin(unit)])
    mu, sigma, eye, zeros, b, rho = (
        cupy.asarray(np.asarray(x, dtype))
        for x in (
            3 * np.sin([unit, 2 * unit]),
            [low_rank.T @ low_rank / 4 + np.eye(19), low_rank.T @ low_rank],
            np.eye(19),
            np.zeros(19),
            low_rank.T / 4,
            0.99 * np.cos([unit, 3 * unit]),
        )
    )
    activation, k = PiecewiseLinear((0.0, 2.0), (0.25, 1.0, 0.0)), mu[::-1, :]
    results = (
        *engine.moments(activation, mu, sigma, False),
        *engine.network(activation, (eye, zeros), (b, zeros[:2]), Gaussian(mu, None, sigma), False),
        bivariate.bvn_cdf(ops, mu, k, rho),
        bivariate.bvn_cdf(ops, mu, k, rho, bivariate.gap_of(ops, rho)),
        owen.owens_t(ops, mu, k),
        residual.residual(ops, mu, k, rho),
    )
    return cupy.asnumpy(ops.xp.concat([ops.xp.reshape(x, (-1,)) for x in results]))
