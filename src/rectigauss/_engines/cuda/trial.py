"""At their first use on a device, the kernels must agree with the core as the host computes it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.activations.base import Activation
from ..._core.activations.catalogue import NAMED
from ..._core.activations.piecewise import PiecewiseLinear
from ..._core.exact.layer import Gaussian, HiddenLayer
from ..._core.ops import Array, Ops
from ..._core.special import bivariate, owen, residual
from ..base import Engine
from ..portable import PortableEngine
from .engine import CudaEngine

_LIMITS = {4: 1e-5, 8: 2e-13}  # by the bytes of the dtype


def load(cupy: Any, cupy_ops: Ops, numpy_ops: Ops, like: Array) -> CudaEngine | str:
    """The engine, or the reason why there is none."""
    dtype = like.dtype
    subject = f"the CUDA kernel for {dtype} on device {like.device.id}"
    with np.errstate(all="ignore"):
        expected = _results(PortableEngine(numpy_ops), lambda x: np.asarray(x, dtype).astype(float))
    try:
        engine = CudaEngine(cupy, cupy_ops, dtype)
        results = _results(engine, lambda x: cupy.asarray(np.asarray(x, dtype)))
        found = list(map(cupy.asnumpy, results))
    except MemoryError:
        raise
    except Exception as error:  # NVRTC, the driver and their loaders each have their own kinds
        return f"{subject} failed to compile or run ({type(error).__name__}: {error})"
    got, wanted = (np.concatenate(x, axis=None, dtype=float) for x in (found, expected))
    difference = np.max(np.abs(got - wanted) / (1 + np.abs(wanted)))
    if not difference <= _LIMITS[dtype.itemsize]:
        return f"{subject} differs from the portable core by {difference:.1e}"
    return engine


def _results(engine: Engine, put: Callable[[Any], Array]) -> list[Array]:
    """Every kernel, on a layer of two tiles and on a small one, within the series and beyond it."""
    unit, ops = np.arange(35.0), engine.ops
    a, means = np.stack([np.cos(unit), np.sin(unit)]), 3 * np.sin([unit, 2 * unit])
    sigmas = np.array([a.T @ a / 4 + np.eye(35), a.T @ a]) / 4
    kinked: Activation = PiecewiseLinear((0.0, 2.0), (0.25, 1.0, 0.0))
    results: list[Array] = []
    layers = [(kinked, 35, 0.5), (kinked, 5, 0.5), (NAMED["tanh"], 35, 0.2)]
    layers += [(NAMED[name], 4, 6.0) for name in ("sigmoid", "softplus", "silu", "gelu")]
    for activation, p, std in layers:
        first, last = (put(a[:, :p]), put(unit[:p] / 35)), (put(a.T[:p] / p), put([1, 2]))
        inputs = Gaussian(put(means[:, 1:3]), put([[std, std / 9]]), put([[[1, 0.5], [0.5, 1]]]))
        results += engine.network(HiddenLayer(activation, first, last), inputs, p == 5, False)
    for activation, p in ((kinked, 35), (NAMED["tanh"], 5)):
        results += engine.moments(activation, put(means[:, :p]), put(sigmas[:, :p, :p]), True)
    correlations = [np.where(np.eye(5), 1, rho) for rho in (0.9, -0.3, 1.1)]
    rho = 0.99 * np.cos([unit, 3 * unit])
    arguments = put(means), put(means[::-1]), put(rho)
    return [
        *results,
        engine.valid_input(put(correlations)),
        bivariate.bvn_cdf(ops, *arguments),
        bivariate.bvn_cdf(ops, *arguments, put(1 - abs(rho))),
        owen.owens_t(ops, *arguments[:2]),
        residual.residual(ops, *arguments),
    ]
