"""PyTorch: the portable core under autograd, or the fused CPU kernel if no gradient is needed."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from array_api_compat import array_namespace
from torch.autograd import forward_ad

from .._core.ops import Array, Arrays, Rule
from . import cpu
from .base import Backend, Job, Operand, Operands


def _transformed(x: Array) -> bool:
    """Whether a transform of torch.func is looking at x."""
    return torch._C._functorch.is_functorch_wrapped_tensor(x)


def _beyond_backward(x: Array) -> bool:
    return _transformed(x) or forward_ad.unpack_dual(x).tangent is not None


def _differentiated(x: Array) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or _beyond_backward(x)


class _Recomputed(torch.autograd.Function):
    """A block that the backward pass computes again. PyTorch's own checkpoint keeps its graph."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Arrays], *arrays: Array) -> Arrays:
        ctx.function = function
        ctx.save_for_backward(*arrays)
        return function(*arrays)

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array | None, ...]:
        with torch.enable_grad():
            # Views, so that each argument gets its own gradient even if two share a source.
            arrays = [None if x is None else x.view_as(x) for x in ctx.saved_tensors]
            results = ctx.function(*arrays)
        used = [n for n, result in enumerate(results) if result.requires_grad]
        wanted = ctx.needs_input_grad[1:]
        found = torch.autograd.grad(
            [results[n] for n in used],
            list(itertools.compress(arrays, wanted)),
            [gradients[n] for n in used],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
        remaining = iter(found)
        return None, *(next(remaining) if needed else None for needed in wanted)


class _Elementwise(torch.autograd.Function):
    """A rule of the core, for every mode of differentiation."""

    @staticmethod
    def forward(backend: Backend, rule: Rule, *arguments: Array) -> Array:
        return rule.value(backend, *arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        ctx.partials = functools.partial(inputs[1].partials, inputs[0])
        ctx.save_for_backward(*inputs[2:])
        ctx.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array | None, ...]:
        arguments = ctx.saved_tensors
        terms = zip(ctx.partials(*arguments), arguments, strict=True)
        sums = (None if s is None else (s * gradients[0]).sum_to_size(x.shape) for s, x in terms)
        return None, None, *sums

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        terms = zip(ctx.partials(*ctx.saved_tensors), tangents[2:], strict=True)
        return sum(slope * step for slope, step in terms if slope is not None and step is not None)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], *inputs: Any) -> tuple[Array, int]:
        # The core gives all arguments of a rule the same rank.
        pairs = zip(inputs[2:], axes[2:], strict=True)
        moved = (x[None] if axis is None else x.movedim(axis, 0) for x, axis in pairs)
        return _Elementwise.apply(*inputs[:2], *moved), 0


class TorchBackend(Backend):
    name = "PyTorch"

    def __init__(self, host: bool) -> None:
        super().__init__(array_namespace(torch.empty(0)))
        # Picking pairs out by value would make a device wait for the host.
        self.adaptive = host
        self.block, self.tile = (2**17, 128) if host else (2**22, 256)

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        return x.to(device=device, dtype=dtype)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        return torch.from_numpy(np.array(x, np.float64, order="C")).to(dtype).to(device)

    def to_numpy(self, x: Array) -> Array:
        return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)

    def strides(self, x: Array) -> Sequence[int] | None:
        return None if _differentiated(x) else x.stride()

    def on_host(self, x: Array) -> bool:
        return x.device.type == "cpu"

    def traced(self, x: Array) -> bool:
        return _transformed(x) or x.is_meta

    def wait(self, x: Array) -> None:
        if not self.on_host(x) and not self.traced(x):
            torch.accelerator.synchronize(x.device)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        return _Elementwise.apply(self, rule, *arguments)

    def definite(self, matrices: Array) -> Array:
        return torch.linalg.cholesky_ex(matrices).info == 0

    def fused(self, arrays: Arrays, required: bool) -> Backend | str:
        if not self.on_host(arrays[0]):
            return f"there is no fused kernel for PyTorch tensors on {arrays[0].device}"
        if isinstance(found := cpu.find(), str):
            return found
        if not any(map(_differentiated, arrays)):
            return _OnCpuKernels(found)
        if required:
            return "the fused kernel gives no gradients; call it under torch.no_grad()"
        return _WithFusedBvn(found)

    def run(self, job: Job, operands: Operands, n: int) -> Arrays:
        size, weights = self.block_size(job, operands), [x for layer in job.weights for x in layer]
        arrays = [x.rows for x in operands if x] + weights
        if n <= size or not any(map(_differentiated, arrays)) or any(map(_beyond_backward, arrays)):
            return super().run(job, operands, n)

        def flat(*arrays: Array) -> Arrays:
            blocks, rest = arrays[: len(operands)], arrays[len(operands) :]
            layers = list(zip(rest[::2], rest[1::2], strict=True))
            return job.function(self, job.settings, layers, *blocks)

        def block(part: Operands, count: int) -> Arrays:
            return _Recomputed.apply(flat, *self.blocks(part), *weights)

        return self.loop(block, operands, n, size)

    def join(self, pieces: Iterator[Arrays], n: int) -> Arrays:
        first = next(pieces)
        pieces = itertools.chain([first], pieces)
        return (
            self.concatenate(pieces)
            if any(map(_differentiated, first))
            else super().join(pieces, n)
        )


class _WithFusedBvn(TorchBackend):
    """The core under autograd. Phi2 is nearly all of a backward pass, so its values are fused."""

    def __init__(self, kernels: Backend) -> None:
        super().__init__(host=True)
        self.kernels = kernels

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        def value(_: Backend, *tensors: Array) -> Array:
            return torch.from_numpy(self.kernels.apply(rule, *map(self.to_numpy, tensors)))

        fused = rule.name.startswith("bvn_cdf")
        return super().apply(rule._replace(value=value) if fused else rule, *arguments)


class _OnCpuKernels(_WithFusedBvn):
    """Hands views of the tensors to the fused kernels."""

    def run(self, job: Job, operands: Operands, n: int) -> Arrays:
        def views(arrays: Sequence[Array | None]) -> tuple[Any, ...]:
            return tuple(None if x is None else self.to_numpy(x) for x in arrays)

        job = job._replace(weights=[views(layer) for layer in job.weights])
        results = self.kernels.run(job, [x and Operand(*views(x)) for x in operands], n)
        return tuple(map(torch.from_numpy, results))


HOST, DEVICE = TorchBackend(host=True), TorchBackend(host=False)
