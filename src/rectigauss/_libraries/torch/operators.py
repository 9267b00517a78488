"""A task as one operator, for torch.compile and torch.export.

The compiler sees shapes alone. When the program runs, the operator makes the eager call, with its
engine and its blocks, so the core's thousands of steps are never compiled.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..._core.ops import Arrays
from ..._engines.backward import has_gradient
from .. import notice
from .encoding import layout_text, read_points, read_task
from .library import library_on

# This tag keeps an operator out of CUDA graphs, since the core and a first use wait for the device.
# PyTorch has had it since 2.8.
_TAGS = {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
_TEXTS = "str task, str layout, str kernel"


def _operator(name: str, arguments: str) -> Any:
    """Return a decorator that registers an operator.

    The schema is written out, since PyTorch 2.6 cannot infer one from `list`.
    """
    schema = f"({_TEXTS}, Tensor[] arrays{arguments}) -> Tensor[]"
    return torch.library.custom_op(f"rectigauss::{name}", mutates_args=(), schema=schema, **_TAGS)


def _run(task: str, layout: str, kernel: str, arrays: Sequence[Tensor]) -> Arrays:
    library = library_on(arrays[0])
    with library.scope(arrays[0]):
        work = read_task(task)
        points = read_points(layout, arrays)
        if kernel == "auto":
            notice.if_slow(library, work, points)
        # The compiler itself runs an operator whose arrays are all constants, so we force the eager
        # path.
        return library.run_eagerly(work, points, kernel)


def _refuse_forward_mode() -> None:
    # In forward mode, PyTorch would silently give an operator no tangent.
    if forward_ad._current_level >= 0:
        raise NotImplementedError(
            "a compiled or exported call of rectigauss has no forward-mode derivative; "
            "differentiate the eager function"
        )


@_operator("compute", "")
def _compute(task: str, layout: str, kernel: str, arrays: list[Tensor]) -> list[Tensor]:
    _refuse_forward_mode()
    return [x.contiguous() for x in _run(task, layout, kernel, [x.detach() for x in arrays])]


@_compute.register_fake
def _(task: str, layout: str, kernel: str, arrays: list[Tensor]) -> list[Tensor]:
    _refuse_forward_mode()
    work = read_task(task)
    points = read_points(layout, arrays)
    prototype = points.prototype
    n = points.size
    results = [
        prototype.new_empty((n, *shape)) for shape in work.shapes(points.layers, prototype).values()
    ]
    return results + [prototype.new_empty((n,), dtype=torch.bool)] * (work.flag is not None)


@_compute.register_vmap
def _(
    info: Any, axes: Sequence[Any], task: str, layout: str, kernel: str, arrays: list[Tensor]
) -> tuple[list[Tensor], list[int]]:
    pairs = list(zip(arrays, axes[-1], strict=True))
    count = info.batch_size
    points = read_points(layout, [x if axis is None else x.select(axis, 0) for x, axis in pairs])
    if any(axis is not None for _, axis in pairs[len(pairs) - 2 * len(points.layers) :]):
        each = (
            [x if axis is None else x.select(axis, n) for x, axis in pairs] for n in range(count)
        )
        by_model = (_compute(task, layout, kernel, one) for one in each)
        results = [torch.stack(parts) for parts in zip(*by_model, strict=True)]
    else:
        batch = (count, points.size)
        library = library_on(arrays[0])
        mapped = points.with_arrays(
            x[None] if axis is None else x.movedim(axis, 0) for x, axis in pairs
        )
        points = points._replace(
            arguments=tuple(x and x.folded(library, batch) for x in mapped.arguments)
        )
        flat = _compute(task, layout_text(points), kernel, points.arrays())
        results = [x.unflatten(0, batch) for x in flat]
    return results, [0] * len(results)


@_operator("gradient", ", bool[] wanted, Tensor[] cotangents")
def _gradient(
    task: str,
    layout: str,
    kernel: str,
    arrays: list[Tensor],
    wanted: list[bool],
    cotangents: list[Tensor],
) -> list[Tensor]:
    """Return the gradients by the wanted arrays, from those by the floating-point results."""
    # PyTorch turns autograd off inside an operator. We turn it on again, since the core needs it.
    autograd = torch._C.DispatchKey.AutogradFunctionality
    with torch._C._SetExcludeDispatchKeyGuard(autograd, False), torch.enable_grad():
        leaves = [x.detach().requires_grad_(want) for x, want in zip(arrays, wanted, strict=True)]
        library = library_on(arrays[0])
        work = read_task(task)
        points = read_points(layout, leaves)
        call = None
        if has_gradient(work):
            call = library.fused_call(library.engine(work, points, kernel), work, points)
        if call:  # The fused backward pass needs no forward pass.
            found = call.gradients(wanted, *leaves, *cotangents)
        else:
            results = _run(task, layout, kernel, leaves)[: len(cotangents)]
            total = sum(
                (x * cotangent).sum() for x, cotangent in zip(results, cotangents, strict=True)
            )
            found = torch.autograd.grad(
                total, list(itertools.compress(leaves, wanted)), materialize_grads=True
            )
    return [x.clone(memory_format=torch.contiguous_format) for x in found]


@_gradient.register_fake
def _(
    task: str,
    layout: str,
    kernel: str,
    arrays: list[Tensor],
    wanted: list[bool],
    cotangents: list[Tensor],
) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in itertools.compress(arrays, wanted)]


def _save(ctx: Any, inputs: tuple[str, str, str, list[Tensor]], output: list[Tensor]) -> None:
    *ctx.texts, arrays = inputs
    ctx.wanted = [x.requires_grad for x in arrays]
    ctx.save_for_backward(*arrays)


def _backward(ctx: Any, cotangents: list[Tensor]) -> tuple[None, None, None, list[Tensor | None]]:
    floating = cotangents[: len(cotangents) - (read_task(ctx.texts[0]).flag is not None)]
    found = iter(_gradient(*ctx.texts, list(ctx.saved_tensors), ctx.wanted, floating))
    return None, None, None, [next(found) if want else None for want in ctx.wanted]


_compute.register_autograd(_backward, setup_context=_save)
