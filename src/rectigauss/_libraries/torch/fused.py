"""A fused engine under autograd. First derivatives are fused, and the core gives the later ones."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ..._core.ops import Array, Arrays
from ..._engines.backward import COTANGENTS, DIFFERENTIABLE, FLAGS, PRIMALS, Gradient, Seeded
from ..._engines.cuda import CudaEngine
from ..._engines.fused import FusedEngine
from ..._engines.points import Points
from ..._engines.tasks import Task
from ..numpy import NUMPY
from . import cuda
from .derivatives import only_reverse_mode


def _vjp(
    function: Callable[..., Arrays], arrays: Arrays, wanted: Sequence[bool], cotangents: Arrays
) -> Arrays:
    """Return the gradients of a function by the arrays that are flagged in `wanted`."""

    def of_wanted(*values: Array) -> Arrays:
        rest = iter(values)
        return function(
            *(next(rest) if want else x for x, want in zip(arrays, wanted, strict=True))
        )

    return torch.func.vjp(of_wanted, *itertools.compress(arrays, wanted))[1](tuple(cotangents))


def _with_gaps(found: Arrays, wanted: Sequence[bool]) -> list[Array | None]:
    """Put None in the place of each gradient that is not wanted, as autograd expects."""
    rest = iter(found)
    return [next(rest) if want else None for want in wanted]


@dataclass(frozen=True)
class FusedCall:
    """One task on a fused engine. Its methods take arrays in the order of `Points.arrays`."""

    engine: FusedEngine
    task: Task
    layout: Points  # the structure of the points, with no arrays in it
    core: Callable[[Points], Arrays]

    def _run(self, task: Task, points: Points) -> Arrays:
        if isinstance(self.engine, CudaEngine):
            return cuda.run(self.engine, task, points)
        with NUMPY.scope(points.prototype):
            points = points.converted(lambda x: x.numpy(force=True))
            results = (
                task.over(self.engine, points)
                if isinstance(task, Gradient)
                else NUMPY.run_on(self.engine, task, points)
            )
        return tuple(map(torch.from_numpy, results))

    def results(self, *arrays: Array) -> Arrays:
        return self._run(self.task, self.layout.with_arrays(arrays))

    def gradients(self, wanted: Sequence[bool], *arrays: Array) -> Arrays:
        """Return the gradients by the wanted arrays. The last two arrays are the cotangents."""
        seeded = Seeded(self.layout.with_arrays(arrays[PRIMALS]), arrays[COTANGENTS])
        return self._run(Gradient(self.task, tuple(wanted)), seeded.joined())

    def core_gradients(self, wanted: Sequence[bool], *arrays: Array) -> Arrays:
        """Return the same as `gradients`, in steps that can be differentiated again."""

        def floating(*values: Array) -> Arrays:
            return self.core(self.layout.with_arrays(values))[DIFFERENTIABLE]

        return _vjp(floating, arrays[PRIMALS], wanted, arrays[COTANGENTS])


class Fused(torch.autograd.Function):
    """The forward pass of a `FusedCall`, for autograd."""

    @staticmethod
    def forward(call: FusedCall, *arrays: Array) -> Arrays:
        return call.results(*arrays)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Arrays) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.mark_non_differentiable(*output[FLAGS])

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> tuple[Array | None, ...]:
        wanted = ctx.needs_input_grad[1:]
        arrays = (*ctx.saved_tensors, *cotangents[DIFFERENTIABLE])
        if only_reverse_mode(cotangents[DIFFERENTIABLE], batched=True):
            found = _Gradients.apply(ctx.call, wanted, *arrays)
        else:
            found = ctx.call.core_gradients(wanted, *arrays)
        return None, *_with_gaps(found, wanted)


class _Gradients(torch.autograd.Function):
    """The backward pass of a `FusedCall`, as a function that can be differentiated again."""

    @staticmethod
    def forward(call: FusedCall, wanted: Sequence[bool], *arrays: Array) -> Arrays:
        return call.gradients(wanted, *arrays)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Arrays) -> None:
        ctx.call, ctx.wanted = inputs[:2]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> tuple[Array | None, ...]:
        def first(*arrays: Array) -> Arrays:
            return ctx.call.core_gradients(ctx.wanted, *arrays)

        wanted = ctx.needs_input_grad[2:]
        return None, None, *_with_gaps(_vjp(first, ctx.saved_tensors, wanted, cotangents), wanted)

    @staticmethod
    def vmap(info: Any, axes: Sequence[Any], *inputs: Any) -> tuple[Arrays, tuple[int, ...]]:
        pairs = list(zip(inputs[2:], axes[2:], strict=True))
        each = (
            _Gradients.apply(
                *inputs[:2], *(x if at is None else x.select(at, n) for x, at in pairs)
            )
            for n in range(info.batch_size)
        )
        found = tuple(map(torch.stack, zip(*each, strict=True)))
        return found, (0,) * len(found)
