"""At their first use on a device, the kernels must agree with the core as the host computes it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._core.activations.base import Activation
from ..._core.activations.catalogue import NAMED
from ..._core.activations.piecewise import PiecewiseLinear
from ..._core.exact.layer import Gaussian, HiddenLayer
from ..._core.ops import Array, Arrays, Ops
from ..._core.special import bivariate, owen, residual
from ..base import Engine
from ..points import PerPoint, Points
from ..portable import PortableEngine
from ..tasks import Check, Propagation, Task
from .engine import CudaEngine

_LIMITS = {4: 1e-5, 8: 2e-13}  # by the bytes of the dtype
FIRST_USE = (
    "the CUDA kernels are compiled and tried at their first use, which cannot be captured in a "
    "graph: make one call in this dtype and on this device before the capture"
)
Run: TypeAlias = Callable[[Task, Points], Arrays]  # from NumPy's arrays to NumPy's


def guarded(attempt: Callable[[], CudaEngine | str], subject: str) -> CudaEngine | str:
    """An error becomes a reason, unless it is a lack of memory, which may pass."""
    try:
        return attempt()
    except Exception as error:  # NVRTC, the driver and their loaders each have their own kinds
        if isinstance(error, MemoryError) or "out of memory" in str(error).lower():
            raise
        return f"{subject} failed to compile or run ({type(error).__name__}: {error})"


def _fault(found: Sequence[Array], expected: Sequence[Array], dtype: Any) -> str | None:
    got, wanted = (np.concatenate(x, axis=None, dtype=float) for x in (found, expected))
    difference = np.max(np.abs(got - wanted) / (1 + np.abs(wanted)))
    if difference <= _LIMITS[dtype.itemsize]:
        return None
    return f"the CUDA kernel for {dtype} differs from the portable core by {difference:.1e}"


def load(cupy: Any, cupy_ops: Ops, numpy_ops: Ops, dtype: Any) -> CudaEngine | str:
    """The engine on the current device, or the reason why there is none."""
    with np.errstate(all="ignore"):
        expected = _results(PortableEngine(numpy_ops), lambda x: np.asarray(x, dtype).astype(float))

    def attempt() -> CudaEngine | str:
        engine = CudaEngine(cupy, cupy_ops, dtype)
        results = _results(engine, lambda x: cupy.asarray(np.asarray(x, dtype)))
        return _fault(list(map(cupy.asnumpy, results)), expected, dtype) or engine

    return guarded(attempt, f"the CUDA kernel for {dtype} on device {cupy.cuda.Device().id}")


def bridge_fault(run: Run, numpy_ops: Ops, dtype: Any) -> str | None:
    """Tries another library's route to the engine, with strides, a lookup and flags."""
    x = np.sin(np.arange(1, 71, dtype=dtype)).reshape(35, 2)
    arguments = PerPoint(x[:3]), PerPoint(x[3:5] ** 2, np.array([1, 0, 1])), None
    network = Points(arguments, ((x.T, x[:, 0]), (x / 35, x[0])))
    matrices = Points((PerPoint(np.array([[[1, 2], [2, n]] for n in (3, 5)], dtype)),))
    found, expected, core = list[Array](), list[Array](), PortableEngine(numpy_ops)
    for task, points in ((Propagation((NAMED["relu"],), False), network), (Check("cov"), matrices)):
        found += run(task, points)
        with np.errstate(all="ignore"):
            expected += task.compute(core, points.layers, points.gathered(numpy_ops))
    return _fault(found, expected, dtype)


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
