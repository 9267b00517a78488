"""How the core is differentiated, by autograd and by the transforms of torch.func."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
from torch.autograd import forward_ad

from ..._core.ops import Array, Arrays, Ops, Rule
from ..base import no_gradient


def transformed(x: Array) -> bool:
    """Return whether a transform of torch.func has wrapped x."""
    return torch._C._functorch.is_functorch_wrapped_tensor(x)


def beyond_backward(x: Array) -> bool:
    """Return whether x is under torch.func or forward mode, and not under autograd alone."""
    return transformed(x) or forward_ad.unpack_dual(x).tangent is not None


def differentiated(x: Array) -> bool:
    """Return whether a derivative of any kind may be taken by x."""
    return (x.requires_grad and torch.is_grad_enabled()) or beyond_backward(x)


def only_reverse_mode(arrays: Sequence[Array], batched: bool) -> bool:
    """Return whether reverse mode is the only transform, or with `batched` also vmap."""
    functorch = torch._C._functorch
    allowed = [functorch.TransformType.Grad, *[functorch.TransformType.Vmap] * batched]
    return (
        forward_ad._current_level < 0
        and all(layer.key() in allowed for layer in functorch.get_interpreter_stack() or ())
        and not any(map(functorch.is_legacy_batchedtensor, arrays))
    )


def under_func_derivative() -> bool:
    """Return whether forward mode or a derivative of torch.func is on.

    torch.compile can trace this function.
    """
    if forward_ad._current_level >= 0:
        return True
    if not torch._C._are_functorch_transforms_active():
        return False
    innermost = retrieve_current_functorch_interpreter()
    if innermost.key() != torch._C._functorch.TransformType.Vmap:
        return True
    with innermost.lower():
        return under_func_derivative()


class Recomputed(torch.autograd.Function):
    """A block that the backward pass computes again. PyTorch's own checkpoint keeps its graph."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Arrays], *arrays: Array) -> Arrays:
        ctx.function = function
        ctx.save_for_backward(*arrays)
        return function(*arrays)

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> tuple[Array | None, ...]:
        with torch.enable_grad():
            # We take views, so that each argument gets its own gradient even if two are the same
            # tensor.
            arrays = [x.view_as(x) for x in ctx.saved_tensors]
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


class NoGradient(torch.autograd.Function):
    """Ties a result to the tensors that it came from, and raises if a derivative reaches it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: str, result: Array, *sources: Array) -> Array:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        ctx.call = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Array) -> None:
        raise no_gradient(ctx.call)

    jvp = backward


class AppliedRule(torch.autograd.Function):
    """Applies a `Rule` of the core, with its own derivatives in every mode."""

    @staticmethod
    def forward(ops: Ops, rule: Rule, *arguments: Array) -> Array:
        return ops.evaluate(rule, *arguments)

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
        return AppliedRule.apply(*inputs[:2], *moved), 0
