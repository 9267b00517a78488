"""The task of `estimate`."""

import functools
import math
from dataclasses import dataclass
from typing import Any

from .._core.activations.base import Function
from .._core.activations.catalogue import RELU
from .._core.exact.layer import Gaussian, widths
from .._core.ops import Array, Arrays, Ops
from .._core.sampling import network
from .._core.sampling.distribution import WideNormal
from .._core.sampling.draws import RUNS, Sobol
from .._core.sampling.flatten import MOST_CURVES
from .._core.sampling.integrand import Integrand, Known
from .._core.sampling.rounds import Sampler, result_shapes
from .._core.sampling.stopping import Stopping
from .base import Engine, Footprint
from .host import HOST
from .tasks import Layers, Shape, Task


@dataclass(frozen=True)
class Estimation(Task):
    """From the arrays of a `Gaussian`, the sampler's results."""

    stopping: Stopping
    seed: int

    stepwise = True

    def sampled(self, ops: Ops, integrand: Integrand, state: Any, known: Known) -> Arrays:
        k = known.linear.shape[-1]
        parts = Sobol(HOST, k, (self.seed,)), WideNormal(HOST, k), integrand, self.stopping
        return Sampler(ops, *parts).run(state, known)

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
        return Footprint(entries, most_points=max(1, min(256, 2**21 // entries)))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        prepare = engine.ops.compiled(_prepared, engine, self.functions)
        integrand = network.Network(self.functions, layers)
        return self.sampled(engine.ops, integrand, *prepare(layers, Gaussian(*arguments)))


def _prepared(
    engine: Engine, functions: tuple[Function, ...], layers: Layers, inputs: Gaussian
) -> tuple[network.State, Known]:
    relu_moments = functools.partial(engine.moments, RELU, check=False)
    return network.Network(functions, layers).prepare(engine.ops, inputs, relu_moments)
