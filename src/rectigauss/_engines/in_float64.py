"""A task that wants float64, for arrays in float32 that cannot leave their library."""

from dataclasses import dataclass

from .._core.exact.offsets import in_float64
from .._core.ops import Array, Arrays, Results
from .base import Engine, MemoryNeed
from .tasks import Layers, Shapes, Task


@dataclass(frozen=True)
class InFloat64(Task):
    """Runs a task in float64. It takes that task's arguments, and then each layer's low part.

    It serves JAX with 64-bit types turned off, and devices without them. The CPU engine still
    computes in float64. The core, which gives the derivatives, can only use float32.
    """

    task: Task

    reads_values = True

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return self.task.shapes(layers, prototype)

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        return self.task.memory_need(layers, prototype)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        ops = engine.ops
        xp = ops.xp
        own = arguments[: -len(layers)]
        if not ops.has_float64(ops.device(own[0])):
            return self.task.compute(engine, layers, own)
        pairs = zip(layers, arguments[len(own) :], strict=True)
        precise_layers = [in_float64(ops, *layer, low_part) for layer, low_part in pairs]
        precise = tuple(x if x is None else xp.astype(x, xp.float64) for x in own)
        results = self.task.compute(engine, precise_layers, precise)
        return {name: xp.astype(x, xp.float32) for name, x in results.items()}
