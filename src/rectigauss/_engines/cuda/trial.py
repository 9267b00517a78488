"""Small cases on which each CUDA kernel must agree with the portable core before it is used."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..._core.activations.base import Activation
from ..._core.activations.catalogue import NAMED
from ..._core.activations.piecewise import PiecewiseLinear
from ..._core.exact.layer import Wanted
from ..._core.ops import Array, Arrays, Ops
from ..._core.special import residual
from ..base import Engine
from ..points import PerPoint, Points
from ..portable import PortableEngine
from ..tasks import Check, Elementwise, HiddenMoments, IndependentUnits, Layers, Propagation, Task

# A library's whole way to the kernels. It takes NumPy's arrays to the device, and the results back.
Route: TypeAlias = Callable[[Task, Points], Arrays]
Case: TypeAlias = tuple[Task, Points]

_LIMITS = {4: 1e-5, 8: 2e-13}  # by the bytes of the dtype
_TWO_TILES = 35  # units
_TWO_KNOTS = PiecewiseLinear((0.0, 2.0), (0.25, 1.0, 0.0))


def disagreement(kernel: str, dtype: Any, route: Route, numpy_ops: Ops) -> str | None:
    """Run a kernel's cases along a route, and say by how much they miss the core, if they do."""
    core = PortableEngine(numpy_ops)
    found: list[Array] = []
    expected: list[Array] = []
    for task, exact in _cases(kernel):
        points = exact.converted(lambda x: x.astype(dtype))
        found += route(task, points)
        points = points.converted(lambda x: x.astype(np.float64))
        with np.errstate(all="ignore"):
            expected += task.compute(core, points.layers, points.gathered(numpy_ops))
    got, wanted = (np.concatenate(x, axis=None, dtype=float) for x in (found, expected))
    difference = np.max(np.abs(got - wanted) / (1 + np.abs(wanted)))
    if difference <= _LIMITS[dtype.itemsize]:
        return None
    return (
        f"the CUDA kernel {kernel!r} for {dtype} differs from the portable core by {difference:.1e}"
    )


@dataclass(frozen=True)
class _Residual(Elementwise):
    """The residual covariance of ReLU at (h, k, rho), which no public call gives."""

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        return (residual.residual(engine.ops, *arguments),)


def _points(*arguments: Array, layers: Layers = ()) -> Points:
    return Points(tuple(PerPoint(np.asarray(x)) for x in arguments), tuple(layers))


def _cases(kernel: str) -> Iterator[Case]:
    """Yield layers of one tile and of two, with correlations within the series and beyond it."""
    unit = np.arange(float(_TWO_TILES))
    weights = np.stack([np.cos(unit), np.sin(unit)])
    means = 3 * np.sin([unit, 2 * unit])
    sigmas = np.array([weights.T @ weights / 4 + np.eye(_TWO_TILES), weights.T @ weights]) / 4
    h = means.ravel()
    k = means[::-1].ravel()
    rho = 0.99 * np.cos([unit, 3 * unit]).ravel()

    def network(activation: Activation, p: int, std: float, wanted: Wanted) -> Case:
        first = weights[:, :p], unit[:p] / _TWO_TILES
        last = weights.T[:p] / p, np.array([1.0, 2.0])  # The transpose tries a route's strides.
        corr = [[[1, 0.5], [0.5, 1]]]
        points = _points(means[:, 1:3], [[std, std / 9]], corr, layers=(first, last))
        return Propagation((activation,), wanted), points

    def moments(activation: Activation, p: int) -> Case:
        return HiddenMoments(activation, check=False), _points(means[:, :p], sigmas[:, :p, :p])

    match kernel:
        case "validity":  # The last two matrices are invalid.
            yield Check("cov"), _points([np.where(np.eye(5), 1, x) for x in (0.9, -0.3, 1.1)])
        case "network Kinks":
            yield network(_TWO_KNOTS, _TWO_TILES, 0.5, Wanted.CROSS)
            yield network(_TWO_KNOTS, 5, 0.5, Wanted.BUDGET)
        case "network Smooth":
            yield network(NAMED["tanh"], _TWO_TILES, 0.2, Wanted.CROSS)
            for name in ("sigmoid", "softplus", "silu", "gelu"):
                yield network(NAMED[name], 4, 6.0, Wanted.MOMENTS)
        case "moments Kinks":
            yield moments(_TWO_KNOTS, _TWO_TILES)
        case "moments Smooth":
            yield moments(NAMED["tanh"], 5)
        case "unit_moments Kinks":
            yield IndependentUnits(_TWO_KNOTS), _points(h, rho**2)
        case "unit_moments Smooth":
            yield IndependentUnits(NAMED["tanh"]), _points(h[:4], [0.0, 0.01, 1.0, 36.0])
        case "bvn_cdf":
            yield Elementwise("bvn_cdf"), _points(h, k, rho)
        case "bvn_cdf_with_gap":
            yield Elementwise("bvn_cdf"), _points(h, k, rho, 1 - abs(rho))
        case "owens_t":
            yield Elementwise("owens_t"), _points(h, k)
        case "residual":
            yield _Residual("residual"), _points(h, k, rho)
        case _:
            raise LookupError(f"the CUDA kernel {kernel!r} has no trial")
