"""A task that wants float64, for arrays in float32 that cannot leave their library."""

from dataclasses import dataclass

from .._core.exact.offsets import in_float64
from .._core.ops import Array, Arrays
from .base import Engine, Footprint
from .tasks import Layers, Shape, Task


@dataclass(frozen=True)
class Widened(Task):
    """Takes the arguments of a stepwise task, and then the remainder of each layer.

    It serves JAX with 64-bit types turned off, and devices without them. The CPU engine still
    computes in float64. The core, which gives the derivatives, can only use float32.
    """

    task: Task

    stepwise = True

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        return self.task.shapes(layers, like)

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        return self.task.footprint(layers, like)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        ops = engine.ops
        xp = ops.xp
        own = arguments[: -len(layers)]
        if not ops.has_float64(ops.device(own[0])):
            return self.task.compute(engine, layers, own)
        pairs = zip(layers, arguments[len(own) :], strict=True)
        wide_layers = [in_float64(ops, *layer, remainder) for layer, remainder in pairs]
        wide = tuple(x if x is None else xp.astype(x, xp.float64) for x in own)
        return tuple(xp.astype(x, xp.float32) for x in self.task.compute(engine, wide_layers, wide))
