"""The task of `estimate`."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.activations.base import Function
from .._core.activations.catalogue import RELU
from .._core.exact.layer import Gaussian, widths
from .._core.ops import Array, Arrays, Ops
from .._core.trees import mapped
from .._engines.base import Engine, Footprint
from .._engines.cpu import CpuEngine
from .._engines.tasks import Layers, Shape, Task
from . import fused as cpu_sampler
from .controls.flatten import MOST_CURVES
from .controls.quadratic import MOST_PAIRED
from .distribution import WideNormal, Widths, even_widths, turned_widths
from .draws import RUNS, Sobol
from .host import HOST
from .loop import Sampler, result_shapes
from .marginals import Axes
from .models import function, network
from .models.base import Integrand, Known
from .models.centres import centres
from .narrowing import narrowed
from .stopping import Stopping


@dataclass(frozen=True)
class Estimation(Task):
    """From the arrays of a `Gaussian`, the sampler's results."""

    stopping: Stopping
    seed: int

    stepwise = True

    def sampled(
        self, ops: Ops, integrand: Integrand, widths: Widths, state: Any, known: Known
    ) -> Arrays:
        draws, distribution = Sobol(HOST, len(widths), (self.seed,)), WideNormal(HOST, widths)
        return Sampler(ops, draws, distribution, integrand, self.stopping).run(state, known)

    def held(self, q: int) -> int:
        """The entries that the sampler holds for one point."""
        coverage, most = self.stopping.coverage, self.stopping.max_draws
        return q * (2 * q + 4 * RUNS * (math.isqrt(most) + 32 if coverage else 1))


@dataclass(frozen=True)
class NetworkEstimation(Estimation):
    functions: tuple[Function, ...]

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        return result_shapes(widths(layers)[-1], self.stopping.coverage)

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        m, *hidden, q = sizes = widths(layers)
        units, k = sum(hidden), min(sizes[:2])
        entries = max(m * max(m // 4, sizes[1]), 2 * units * max(k, q), self.held(q))
        entries = max(entries, min(units, MOST_CURVES) ** 2)
        passed = max(m * m, q * (q + 6))
        return Footprint(entries, passed, most_points=max(1, min(256, 2**21 // entries)))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        """The arguments end in the remainders of the layers, if those are in float32."""
        inputs = Gaussian(*arguments[:3])
        remainders = arguments[3:]
        if isinstance(engine, CpuEngine):
            network_at = self.functions, layers, remainders, inputs
            return cpu_sampler.estimate(engine, *network_at, self.stopping, self.seed)
        values = self._centres(engine.ops, layers, remainders, inputs.mean)
        prepare = engine.ops.compiled(_prepared, engine, self.functions)
        integrand = network.Network(self.functions, layers)
        stretch = turned_widths(min(layers[0][0].shape))
        return self.sampled(engine.ops, integrand, stretch, *prepare(layers, inputs, values))

    def _centres(self, ops: Ops, layers: Layers, remainders: Arrays, mean: Array) -> Arrays:
        """Run the forward pass in float64, on the host if the device has none."""
        device = ops.device(mean)
        if ops.has_float64(device):
            return ops.compiled(centres, ops, self.functions)(layers, remainders, mean)
        on_host = mapped(ops.to_numpy, (tuple(layers), remainders, mean))
        with np.errstate(all="ignore"):
            values = centres(Ops(np), self.functions, *on_host)
        return tuple(ops.from_numpy(x, mean.dtype, device) for x in values)


@dataclass(frozen=True)
class FunctionEstimation(Estimation):
    """On NumPy arrays. A last argument numbers the points, or is None."""

    f: function.Rows
    correlated: bool
    distributions: tuple[str, ...] | None  # of the inputs, or None if their axes may be turned

    fewest_points = 128  # since a call of the function may cost as much for one row as for many

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        return result_shapes(self.f.outputs, self.stopping.coverage)

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        m, q, k = self.f.inputs, self.f.outputs, min(self.f.inputs, MOST_PAIRED)
        entries = m * (m if self.correlated else k) + 2 * q * (k * k + 2 * m) + self.held(q)
        return Footprint(entries, most_points=max(1, min(2048, 2**21 // entries)))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        ops, (*inputs, numbers), dtype = engine.ops, arguments, arguments[0].dtype
        mean, scale, matrix = (None if x is None else np.asarray(x, np.float64) for x in inputs)
        places, parts = [], []
        for index, points, axes in function.by_axes(
            ops, mean, scale, matrix, numbers, self.distributions
        ):
            places.append(index)
            parts.append(self.of_points(ops, points, axes))
        order = np.argsort(np.concatenate(places))
        results = (np.concatenate(x)[order] if x[1:] else x[0] for x in zip(*parts, strict=True))
        return self.in_dtype(tuple(results), dtype)

    def in_dtype(self, results: Arrays, dtype: Any) -> Arrays:
        return narrowed(results, dtype)

    def of_points(self, ops: Ops, points: function.Points, axes: Axes) -> Arrays:
        integrand = function.Function(self.f, axes)
        stretch = turned_widths(axes.k) if axes.turned else even_widths(axes.unbounded)
        return self.sampled(ops, integrand, stretch, *integrand.prepare(ops, points))


def _prepared(
    engine: Engine,
    functions: tuple[Function, ...],
    layers: Layers,
    inputs: Gaussian,
    values: Arrays,
) -> tuple[network.State, Known]:
    relu_moments = functools.partial(engine.moments, RELU, check=False)
    return network.Network(functions, layers).prepare(engine.ops, inputs, values, relu_moments)
