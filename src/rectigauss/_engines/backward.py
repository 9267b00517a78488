"""The fused backward pass over all points, on the CPU kernels or on the CUDA kernels."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._core.exact.layer import Gaussian, HiddenLayer, Wanted
from .._core.ops import Array, Arrays, Results
from .base import Engine, MemoryNeed
from .fused import FUSED_ACTIVATIONS, FusedEngine
from .points import PerPoint, Points
from .tasks import HiddenMoments, IndependentUnits, Layers, Propagation, Shapes, Task

# The largest array of a block that has to be gathered has at most this many entries.
_COPIED_ENTRIES = 2**22


# JAX and PyTorch pass flat sequences. These slices name the parts of those.
# Of a task's results, the mean and the covariance have derivatives, and the flag has none.
DIFFERENTIABLE = slice(2)
FLAGS = slice(2, None)
PRIMALS = slice(-2)  # The arrays of a backward pass start with those of the forward pass.
COTANGENTS = slice(-2, None)


def has_gradient(task: Task) -> bool:
    """Return whether the fused engines have a backward pass for a task."""
    if isinstance(task, Propagation) and len(task.activations) == 1:
        is_fused = isinstance(task.activations[0], FUSED_ACTIVATIONS)
        return is_fused and task.wanted is Wanted.MOMENTS
    if isinstance(task, HiddenMoments | IndependentUnits):
        return isinstance(task.activation, FUSED_ACTIVATIONS)
    return False


class Seeded(NamedTuple):
    """The points of a forward call, and the cotangents of its two floating results."""

    points: Points
    cotangents: Arrays

    @classmethod
    def of(cls, joined: Points) -> "Seeded":
        """Undo `joined`."""
        cotangents = tuple(x and x.rows for x in joined.arguments[COTANGENTS])
        return cls(joined._replace(arguments=joined.arguments[PRIMALS]), cotangents)

    def joined(self) -> Points:
        """Return the points with the cotangents as their last two arguments."""
        arguments = *self.points.arguments, *map(PerPoint, self.cotangents)
        return self.points._replace(arguments=arguments)


@dataclass(frozen=True)
class Gradient(Task):
    """The backward pass of a task, as a task, so that it reaches an engine as any other does.

    Its points are those of `Seeded.joined`. Unlike other results, its own have no axis for the
    points: they have the shapes of the forward call's `Points.arrays()` that are `wanted`.
    """

    forward: Task
    wanted: tuple[bool, ...] = ()

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return {}

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        return self.forward.memory_need(layers, prototype)

    def names(self, layers: Layers, prototype: Array) -> list[str]:
        return [f"gradient {n}" for n in range(sum(self.wanted))]

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        rows = tuple(None if x is None else PerPoint(x) for x in arguments)
        found = self.over(engine, Points(rows, tuple(layers)))
        return dict(zip(self.names(layers, arguments[0]), found, strict=True))

    def over(self, engine: Engine, points: Points) -> Arrays:
        """Return the gradients from all points, which may have lookups."""
        assert isinstance(engine, FusedEngine)
        return tuple(gradients(engine, self.forward, *Seeded.of(points), self.wanted))


def gradients(
    engine: FusedEngine, task: Task, points: Points, cotangents: Arrays, wanted: Sequence[bool]
) -> list[Array]:
    """Return the gradients by those of `points.arrays()` that are wanted."""
    chosen = points.with_arrays(wanted)
    flags = [x is not None and x.rows for x in chosen.arguments] + [*sum(chosen.layers, ())]
    if all(x is None or x.lookup is None for x in points.arguments):
        found = _of_block(engine, task, points, cotangents, flags)
        return list(itertools.compress(found, flags))

    xp = engine.ops.xp
    totals = [xp.zeros(x.shape, dtype=x.dtype) for x in itertools.compress(points.arrays(), wanted)]
    size = max(1, _COPIED_ENTRIES // task.memory_need(points.layers, points.prototype).passed)
    for start in range(0, len(cotangents[0]), size):
        block = points.part(start, start + size)
        by = tuple(x[start : start + size] for x in cotangents)
        pairs = itertools.zip_longest(_of_block(engine, task, block, by, flags), points.arguments)
        for total, (x, argument) in zip(totals, itertools.compress(pairs, flags), strict=True):
            # None stands for a weight, which all points share.
            if argument is None or argument.shared:
                total += x
            elif argument.lookup is None:
                total[start : start + size] = x
            else:
                engine.add_rows(total, argument.lookup[start : start + size], x)
    return totals


def _of_block(
    engine: FusedEngine, task: Task, block: Points, cotangents: Arrays, wanted: Sequence[bool]
) -> list[Array | None]:
    """Return the gradient by each gathered argument and then by each weight, where it is wanted."""
    arguments = block.gathered(engine.ops)
    if isinstance(task, Propagation):
        layer = HiddenLayer(task.activations[0], *block.layers)
        found = engine.network_gradient(
            layer, Gaussian(*arguments), cotangents, [*wanted[:3], *wanted[-4:]]
        )
        # Any arguments after the third are low parts of weights. Their gradient is 0, since the
        # weights get all of it.
        later = zip(arguments[3:], wanted[3:-4], strict=True)
        zeros = [engine.ops.xp.zeros_like(x) if want else None for x, want in later]
        return [*found[:3], *zeros, *found[3:]]
    assert isinstance(task, HiddenMoments | IndependentUnits)
    assert isinstance(task.activation, FUSED_ACTIVATIONS)
    if isinstance(task, HiddenMoments):
        return engine.moments_gradient(task.activation, arguments, cotangents, wanted)
    # Each independent unit is a layer of its own.
    mu, variance = arguments
    by_mean, by_variance = cotangents
    variance = engine.ops.xp.where(variance < 0, math.nan, variance)
    found = engine.moments_gradient(
        task.activation,
        (mu[:, None], variance[:, None, None]),
        (by_mean[:, None], by_variance[:, None, None]),
        wanted,
    )
    return [x if x is None else x.reshape(-1) for x in found]
