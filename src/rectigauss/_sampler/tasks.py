"""The tasks that assemble a model, statistics and the loop for one block of points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.activations.base import Function
from .._core.activations.catalogue import RELU
from .._core.exact.layer import Gaussian, widths
from .._core.groups import Groups
from .._core.ops import Array, Arrays, Ops, Results
from .._core.trees import mapped
from .._core.uncertainty import UncertainPoints
from .._engines.base import Engine, MemoryNeed
from .._engines.cpu import CpuEngine
from .._engines.tasks import Layers, Shapes, Task
from . import fused
from .controls.flatten import MAX_CURVES
from .controls.quadratic import MAX_PAIRED
from .effects import EffectSource
from .inputs import GroupInputs, Partition, partitioned
from .loop import Loop, Plan
from .models.base import HostFunction, PointSetup
from .models.function import FunctionModel
from .models.network import Centred, NetworkModel, centred
from .models.weighted_sum import WeightedSum
from .status import Status, overflowing, underflowing

_BLOCK_ENTRIES = 2**21


def _filled(ops: Ops, found: Results, shapes: Shapes, n: int, prototype: Array) -> Results:
    """Keep the results that `shapes` names. If there are none, no point was finite: give NaN."""
    if found:
        return {name: found[name] for name in shapes}
    full = functools.partial(ops.xp.full, dtype=prototype.dtype, device=ops.device(prototype))
    return {name: full((n, *shape), math.nan if shape else 0.0) for name, shape in shapes.items()}


def _cast_back(found: Results, prototype: Array) -> Results:
    """Cast results from float64 to the caller's dtype.

    A point whose variance does not fit that dtype has not converged.
    """
    if "variance" in found and prototype.dtype == np.float32:
        status = found["status"]
        status[(status == Status.CONVERGED) & overflowing(found["variance"])] = Status.OVERFLOWED
        status[(status == Status.CONVERGED) & underflowing(found["variance"])] = Status.UNDERFLOWED
    return {name: x.astype(prototype.dtype, copy=False) for name, x in found.items()}


@dataclass(frozen=True)
class NetworkSampling(Task):
    """Samples a network with normal inputs.

    The arguments are the arrays of a `Gaussian`, and then any low parts of layers in float32.
    """

    plan: Plan
    functions: tuple[Function, ...]

    reads_values = True
    traceable = False
    has_relu_control = True

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        m, *_, q = widths(layers)
        return self.plan.shapes(m, q)

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        m, *hidden, q = sizes = widths(layers)
        units = sum(hidden)
        control = max(2 * units * max(min(sizes[:2]), q), min(units, MAX_CURVES) ** 2)
        entries = max(m * max(m // 4, sizes[1]), control, self.plan.entries(m, q))
        most = max(1, min(256, _BLOCK_ENTRIES // entries))
        return MemoryNeed(entries, passed=max(m * m, q * (q + 6)), most_points=most)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        mean, scale, matrix, *low_parts = arguments
        given = layers, tuple(low_parts), Gaussian(mean, scale, matrix)
        ops = engine.ops
        if isinstance(engine, CpuEngine):
            found = fused.estimate(engine, self.plan, self.functions, *given)
        else:
            network = self._centred(ops, *given)
            setup = ops.compiled(_prepared, engine, self.functions)(layers, network)
            found = Loop(ops, NetworkModel(self.functions, layers), self.plan, setup).run()
        n = max(x.shape[0] for x in (mean, scale, matrix) if x is not None)
        return _filled(ops, found, self.plan.shapes(0, widths(layers)[-1]), n, mean)

    def _centred(self, ops: Ops, layers: Layers, low_parts: Arrays, given: Gaussian) -> Centred:
        """Centre the network. That needs float64, so it runs on the host if the device has none."""
        device = ops.device(given.mean)
        if ops.has_float64(device):
            return ops.compiled(centred, ops, self.functions)(layers, low_parts, given)
        with np.errstate(all="ignore"):
            on_host = mapped(ops.to_numpy, (tuple(layers), low_parts, given))
            found = centred(Ops(np), self.functions, *on_host)
        found = mapped(lambda x: ops.from_numpy(x, given.mean.dtype, device), found)
        return found._replace(finite=found.finite > 0)


def _prepared(
    engine: Engine, functions: tuple[Function, ...], layers: Layers, network: Centred
) -> PointSetup:
    relu_moments = functools.partial(engine.moments, RELU, check=False)
    return NetworkModel(functions, layers).prepare(engine.ops, network, relu_moments)


@dataclass(frozen=True)
class FunctionSampling(Task):
    """Samples a function.

    The arguments are the NumPy arrays of `UncertainPoints`, with an uncertainty for each of the
    `sources`.

    Attributes:
        correlated: Whether any uncertainty has a matrix.
        model_for: Makes the model for the points of one partition. If it is None, that is a plain
            `FunctionModel`, whose components are free to rotate if they are all normal.
    """

    plan: Plan
    f: HostFunction
    sources: tuple[EffectSource, ...]
    correlated: bool
    model_for: Callable[[HostFunction, Partition], FunctionModel] | None = None

    reads_values = True
    traceable = False
    fewest_points = 128  # A call of the function may cost as much for one row as for many.

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return self.plan.shapes(self.f.inputs, self.f.outputs)

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        m = self.f.inputs
        components = sum(len(x.touched) for x in self.sources)
        k = min(components, MAX_PAIRED)
        entries = m * (components if self.correlated else k)
        entries += 2 * self.f.outputs * (k * k + 2 * components)
        entries += self.plan.entries(m, self.f.outputs)
        most = max(1, min(2048, _BLOCK_ENTRIES // entries))
        return MemoryNeed(entries, most_points=most, whole=False)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        points = UncertainPoints.from_arguments(arguments)
        shapes = self.plan.shapes(self.f.inputs, self.f.outputs)
        ops = engine.ops
        rotate = self.model_for is None and all(x.is_normal for x in self.sources)
        indices = []
        parts = []
        for partition in partitioned(ops, points, self.sources, rotate):
            if self.model_for:
                model = self.model_for(self.f, partition)
            else:
                model = FunctionModel(self.f, partition.marginals, rotate)
            found = Loop(ops, model, self.plan, model.prepare(ops, partition.inputs)).run()
            found = _cast_back(found, points.mean)
            indices.append(partition.index)
            parts.append(_filled(ops, found, shapes, len(partition.index), points.mean))
        order = np.argsort(np.concatenate(indices))
        return mapped(lambda *x: np.concatenate(x)[order], *parts) if parts[1:] else parts[0]


@dataclass(frozen=True)
class GroupSampling(Task):
    """Samples weighted sums of a function over one group of points.

    The arguments are the NumPy arrays of `Groups`, with an uncertainty for each of the `sources`.
    `advance` is told how many more points are done, which may be a fraction.
    """

    plan: Plan
    f: HostFunction
    sources: tuple[EffectSource, ...]
    sums: int
    advance: Callable[[float], None]

    reads_values = True
    traceable = False

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return self.plan.shapes(0, self.sums * self.f.outputs)

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        return MemoryNeed(1, most_points=1, whole=False)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        """Leave out the points that are not finite, and give NaN for the sums that weight them."""
        ops = engine.ops
        group = Groups.from_arguments(arguments)
        prototype = group.points.mean
        (usable,), (known,) = group.finite(ops)
        shapes = self.plan.shapes(0, self.sums * self.f.outputs)
        done = 0.0

        # The progress is a share of max_draws, since we do not know how many draws the group needs.
        def advance(draws: float) -> None:
            nonlocal done
            step = min(draws / self.plan.stopping.max_draws, 1 - done)
            done += step
            self.advance(step * len(usable))

        found: Results = {}
        if known.any() and usable.any():
            finite = group if usable.all() else group.only(usable, known)
            inputs = GroupInputs(ops, finite, [x.among(usable) for x in self.sources])
            model = WeightedSum(self.f, inputs, self.plan.seed, advance)
            found = _cast_back(Loop(ops, model, self.plan, model.prepare(ops)).run(), prototype)
        advance(math.inf)
        if known.all():
            return _filled(ops, found, shapes, 1, prototype)
        results = _filled(ops, {}, shapes, 1, prototype)
        places = np.flatnonzero(known.repeat(self.f.outputs))
        for name in found.keys() & shapes:
            results[name][np.ix_(np.arange(1), *[places] * len(shapes[name]))] = found[name]
        results["status"][results["status"] == Status.CONVERGED] = Status.NOT_FINITE
        return results
