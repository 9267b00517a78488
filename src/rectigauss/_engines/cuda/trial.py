"""Small cases on which each CUDA kernel must agree with the portable core before it is used."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..._core.activations.base import Activation
from ..._core.activations.catalogue import NAMED
from ..._core.activations.piecewise import PiecewiseLinear
from ..._core.exact.layer import Wanted
from ..._core.ops import Array, Arrays, Ops, Results
from ..._core.special import residual
from ..backward import Gradient, Seeded
from ..base import Engine
from ..joint import ExactJoint
from ..points import PerPoint, Points
from ..portable import PortableEngine
from ..sensitivity import ExactIndices
from ..tasks import Check, Elementwise, HiddenMoments, IndependentUnits, Layers, Propagation, Task

# A route is a library's whole way to the kernels. It takes NumPy's arrays to the device, runs a
# task there, and brings the results back.
Route: TypeAlias = Callable[[Task, Points], Arrays]
Case: TypeAlias = tuple[Task, Points]

# A kernel may differ from the core by this much. The keys are the bytes of the dtype.
_LIMITS = {4: 1e-5, 8: 2e-13}
# Gradients are compared with finite differences, which are less precise.
_GRADIENT_LIMITS = {4: 1e-4, 8: 1e-8}
_STEP = 1e-5
_TWO_TILES = 35  # This many units fill more than one tile.
_TWO_KNOTS = PiecewiseLinear((0.0, 2.0), (0.25, 1.0, 0.0))


def disagreement(kernel: str, dtype: Any, route: Route, numpy_ops: Ops) -> str | None:
    """Run a kernel's cases along a route, and say by how much they miss the core, if they do."""
    core = PortableEngine(numpy_ops)
    found: list[Array] = []
    expected: list[Array] = []

    def by_the_core(task: Task, points: Points) -> Arrays:
        with np.errstate(all="ignore"):
            results = task.compute(core, points.layers, points.gathered(numpy_ops))
        return tuple(results[name] for name in task.names(points.layers, points.prototype))

    for task, exact in _cases(kernel):
        points = exact.converted(lambda x: x.astype(dtype))
        results = route(task, points)
        points = points.converted(lambda x: x.astype(np.float64))
        if isinstance(task, Gradient):
            found += [np.vdot(x, _direction(x)) for x in results]
            expected += _differences(
                functools.partial(by_the_core, task.forward), Seeded.of(points)
            )
        else:
            found += results
            expected += by_the_core(task, points)
    got, wanted = (np.concatenate(x, axis=None, dtype=float) for x in (found, expected))
    difference = np.max(np.abs(got - wanted) / (1 + np.abs(wanted)))
    if difference <= (_GRADIENT_LIMITS if isinstance(task, Gradient) else _LIMITS)[dtype.itemsize]:
        return None
    return (
        f"the CUDA kernel {kernel!r} for {dtype} differs from the portable core by {difference:.1e}"
    )


def _direction(x: Array) -> Array:
    """Return a direction in which to move an array. Each entry moves in its own way."""
    return np.cos(np.arange(x.size)).reshape(x.shape)


def _differences(function: Callable[[Points], Arrays], seeded: Seeded) -> list[float]:
    """Return the slope of the results times their cotangents, as each array moves in turn."""
    arrays = seeded.points.arrays()

    def total(moving: int, step: float) -> float:
        moved = (x + step * _direction(x) if n == moving else x for n, x in enumerate(arrays))
        return sum(map(np.vdot, function(seeded.points.with_arrays(moved)), seeded.cotangents))

    return [(total(n, _STEP) - total(n, -_STEP)) / (2 * _STEP) for n in range(len(arrays))]


@dataclass(frozen=True)
class _Residual(Elementwise):
    """The residual covariance of ReLU at (h, k, rho), which no public call gives."""

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        return {"value": residual.residual(engine.ops, *arguments)}


def _arguments(*arrays: Array | None) -> tuple[PerPoint | None, ...]:
    return tuple(None if x is None else PerPoint(np.asarray(x)) for x in arrays)


def _points(*arguments: Array, layers: Layers = ()) -> Points:
    return Points(_arguments(*arguments), tuple(layers))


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
        # The transposed weights test how a route handles strides.
        last = weights.T[:p] / p, np.array([1.0, 2.0])
        corr = [[[1, 0.5], [0.5, 1]]]
        points = _points(means[:, 1:3], [[std, std / 9]], corr, layers=(first, last))
        return Propagation((activation,), wanted), points

    def moments(activation: Activation, p: int) -> Case:
        return HiddenMoments(activation, check=False), _points(means[:, :p], sigmas[:, :p, :p])

    def gradient(task: Task, points: Points) -> Case:
        shapes = task.shapes(points.layers, points.prototype).values()
        cotangents = tuple(_direction(np.empty((points.size, *x))) / math.prod(x) for x in shapes)
        return Gradient(task, (True,) * len(points.arrays())), Seeded(points, cotangents).joined()

    def moments_gradient(activation: Activation, p: int, size: float) -> Case:
        # Its matrix is definite, so that it can move in any direction.
        sigma = size * (weights.T @ weights + np.eye(_TWO_TILES) / 4)
        return gradient(
            HiddenMoments(activation, check=False), _points(means[:, :p], sigma[None, :p, :p])
        )

    def couples(activation: Activation, p: int) -> Iterator[Case]:
        _, points = network(activation, p, 0.5, Wanted.MOMENTS)
        mean, std, corr = points.arrays()[:3]
        uncertainties = std[None], corr[None], mean[None] / 9, None
        arguments = _arguments(
            mean[None], None, None, *uncertainties, np.array([[[1.0, 2.0], [0.0, 1.0]]])
        )
        yield ExactJoint((activation,), (True,), 2), Points(arguments, points.layers)
        arguments = _arguments(mean, None, None, std, None)
        yield ExactIndices((activation,), 1, ((0,),)), Points(arguments, points.layers)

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
        case "network_gradient KinkSlopes":
            yield gradient(*network(_TWO_KNOTS, _TWO_TILES, 0.5, Wanted.MOMENTS))
        case "network_gradient SmoothSlopes":
            yield gradient(*network(NAMED["gelu"], 4, 6.0, Wanted.MOMENTS))
        case "moments_gradient KinkSlopes":
            yield moments_gradient(_TWO_KNOTS, _TWO_TILES, 0.25)
        case "moments_gradient SmoothSlopes":
            yield moments_gradient(NAMED["tanh"], 5, 0.25)
        case "between Kinks":
            yield from couples(_TWO_KNOTS, _TWO_TILES)
        case "between Smooth":
            yield from couples(NAMED["tanh"], 5)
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
