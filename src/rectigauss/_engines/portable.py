"""The portable core as an engine, on the arrays of any library."""

from .._core.activations.base import Activation
from .._core.exact import layer as core
from .._core.exact import validity
from .._core.exact.layer import Gaussian, HiddenLayer, Wanted
from .._core.ops import Array, Ops, Results
from .base import Engine, MemoryNeed
from .points import Points


class PortableEngine(Engine):
    def __init__(self, ops: Ops) -> None:
        self.ops = ops

    def block_size(self, memory_need: MemoryNeed, points: Points) -> int:
        if memory_need.most_points:
            max_entries = self.ops.max_entries(points.prototype) if memory_need.whole else 0
            return max(memory_need.most_points, max_entries // memory_need.entries)
        cost = max((activation.cost for activation in memory_need.activations), default=1)
        tile = cost * core.tiling(self.ops, memory_need.units).side ** 2
        return max(1, self.ops.block // max(tile, memory_need.entries // 32))

    def valid_input(self, matrices: Array) -> Array:
        return validity.valid_input(self.ops, self.ops.detach(matrices))

    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Results:
        results = core.moments(self.ops, activation, mu, sigma)
        if check:
            results["valid"] = validity.valid_hidden(self.ops, sigma, results["mean"].shape[0])
        return results

    def unit_moments(self, activation: Activation, mu: Array, variance: Array) -> Results:
        return core.unit_moments(self.ops, activation, mu, variance)

    def network(
        self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, flags_precision: bool
    ) -> Results:
        return core.network(self.ops, layer, inputs, wanted, flags_precision)
