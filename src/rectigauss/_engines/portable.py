"""The portable core as an engine, on the arrays of any library."""

from .._core.activations.base import Activation
from .._core.exact import layer as core
from .._core.exact import validity
from .._core.exact.layer import Gaussian, HiddenLayer, Wanted
from .._core.ops import Array, Arrays, Ops
from .base import Engine, Footprint
from .points import Points


class PortableEngine(Engine):
    def __init__(self, ops: Ops) -> None:
        self.ops = ops

    def block_size(self, footprint: Footprint, points: Points) -> int:
        if footprint.most_points:
            room = self.ops.room(points.like) if footprint.whole else 0
            return max(footprint.most_points, room // footprint.entries)
        cost = max((activation.cost for activation in footprint.activations), default=1)
        tile = cost * core.tiling(self.ops, footprint.units)[1] ** 2
        return max(1, self.ops.block // max(tile, footprint.entries // 32))

    def valid_input(self, matrices: Array) -> Array:
        return validity.valid_input(self.ops, self.ops.detach(matrices))

    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Arrays:
        mean, cov = core.moments(self.ops, activation, mu, sigma)
        if not check:
            return mean, cov
        return mean, cov, validity.valid_hidden(self.ops, sigma, mean.shape[0])

    def unit_moments(self, activation: Activation, mu: Array, variance: Array) -> Arrays:
        return core.unit_moments(self.ops, activation, mu, variance)

    def network(self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, judged: bool) -> Arrays:
        return core.network(self.ops, layer, inputs, wanted, judged)
