"""The adapter for PyTorch. A task runs on a fused engine, or on the core under autograd."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from array_api_compat import array_namespace

from ..._core.ops import Array, Arrays, Ops, Results, Rule
from ..._core.special import bivariate
from ..._engines import cuda as cuda_engine
from ..._engines.backward import has_gradient
from ..._engines.base import Engine
from ..._engines.cpu import CpuEngine
from ..._engines.fused import FusedEngine
from ..._engines.points import PerPoint, Points
from ..._engines.portable import PortableEngine
from ..._engines.tasks import Check, ForwardPass, Task
from ..base import (
    NO_DERIVATIVE,
    Library,
    block_size,
    device_entries,
    filled,
    no_fused_kernel,
    run_block,
    run_by_parts,
)
from ..cupy import CupyLibrary
from ..numpy import NUMPY, cpu_engine
from . import cuda
from .derivatives import (
    AppliedRule,
    NoGradient,
    Recomputed,
    beyond_backward,
    differentiated,
    only_reverse_mode,
    transformed,
    under_func_derivative,
)
from .encoding import layout_text, task_text
from .fused import Fused, FusedCall


def _has_float64(device: torch.device | None) -> bool:
    if device is None or device.type == "cpu":
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def _is_eager_on_cuda(device: torch.device) -> bool:
    return cuda.is_cuda(device) and not torch.compiler.is_compiling()


def _autocasts(device_type: str) -> bool:
    # PyTorch 2.11 cannot trace `is_autocast_available`, so we ask it only of unusual devices.
    available = device_type in ("cpu", "cuda") or torch.amp.is_autocast_available(device_type)
    return available and torch.is_autocast_enabled(device_type)


def _refuse_autocast(device_type: str, gradient: Array) -> None:
    if _autocasts(device_type):
        raise RuntimeError(
            f"torch.autocast would lower the precision of rectigauss's gradients on {device_type}, "
            "which has no float64; call backward() outside the autocast block"
        )


def _needs_backward_alone(arrays: Sequence[Array]) -> bool:
    return any(map(differentiated, arrays)) and not any(map(beyond_backward, arrays))


@torch.compiler.assume_constant_result
def _as_constants(function: Callable[..., Arrays], *arguments: Hashable) -> Arrays:
    """Return a function's NumPy arrays as tensors. torch.compile runs this once, untraced."""
    return tuple(torch.tensor(x) for x in function(*arguments))


class TorchLibrary(Library):
    name = "PyTorch"

    def __init__(self, host: bool) -> None:
        super().__init__(array_namespace(torch.empty(0)))
        # Picking pairs out by value would make a device wait for the host.
        self.adaptive = host
        self.block = 2**18 if host else 2**22
        self.tile = 128 if host else 256

    def has_float64(self, device: Any) -> bool:
        return _has_float64(device)

    def max_entries(self, prototype: Array) -> int:
        if prototype.device.type != "cuda":
            return 0 if self.adaptive else self.block
        cached = torch.cuda.memory_reserved(prototype.device) - torch.cuda.memory_allocated(
            prototype.device
        )
        return device_entries(torch.cuda.mem_get_info(prototype.device)[0] + cached)

    def follows(self, x: Array) -> bool:
        return x.ndim == 0 and x.device.type == "cpu"

    def is_number(self, x: Any) -> bool:
        # To torch.compile a NumPy scalar is an array.
        disguised = torch.compiler.is_dynamo_compiling() and isinstance(x, np.ndarray)
        return x.ndim == 0 if disguised else super().is_number(x)

    def scope(self, prototype: Array) -> contextlib.AbstractContextManager[Any]:
        kind = prototype.device.type
        if not _autocasts(kind):
            return contextlib.nullcontext()
        return torch.autocast(kind, enabled=False)

    def matmul(self, a: Array, b: Array) -> Array:
        # Autocast and the TF32 switches lower float32 products, and the backward pass obeys the
        # settings of its own time. Neither touches float64.
        if a.dtype == torch.float64 or _has_float64(a.device):
            return (a.double() @ b.double()).to(a.dtype)
        product = a @ b
        if product.requires_grad:
            product.register_hook(functools.partial(_refuse_autocast, a.device.type))
        return product

    def multiply_add(self, a: Array, b: Array, c: Array) -> Array:
        return torch.addcmul(c, a, b)

    def power_series(self, left: Array, right: Array, x: Array) -> Array:
        if self.adaptive:  # On the CPU, addcmul is slow for a column times a row.
            return super().power_series(left, right, x)
        total = torch.zeros_like(x)
        for a, b in zip(left.unbind()[::-1], right.unbind()[::-1], strict=True):
            total = torch.addcmul(total, a, b).mul_(x)
        return total

    # torch.compile warns of the wrappers that array-api-compat has for these two.

    def running_sum(self, x: Array) -> Array:
        return x.cumsum(-1)

    def running_product(self, x: Array) -> Array:
        return x.cumprod(-1)

    def cast(self, x: Array, dtype: Any, device: Any) -> Array:
        is_upload = x.device.type == "cpu" and x.device != device
        if is_upload and _is_eager_on_cuda(device) and cuda.is_capturing(device):
            if differentiated(x):
                raise RuntimeError(
                    "a tensor that requires a gradient is on the host, and a CUDA graph cannot "
                    "hold its upload. Move it to the device before the capture"
                )
            return self.from_numpy(self.to_numpy(x), dtype, device)
        if x.dtype == torch.float64 and dtype == torch.float32 and torch.compiler.is_compiling():
            # PyTorch 2.11 drops a cast to float32 that is widened again, and offsets.py needs it.
            # It does not look through two changes of sign.
            return x.neg().to(device=device, dtype=dtype).neg()
        return x.to(device=device, dtype=dtype)

    def from_numpy(self, x: Array, dtype: Any, device: Any) -> Array:
        x = np.array(x, np.float64)
        eager = not self.adaptive and _is_eager_on_cuda(device)
        if eager and cuda.is_capturing(device):
            return filled(torch.empty(x.shape, dtype=dtype, device=device), x, torch.Tensor.fill_)
        # CUDA has taken its own copy of memory that is not pinned when this returns.
        return torch.from_numpy(x).to(dtype).contiguous().to(device, non_blocking=eager)

    def indices(self, numbers: Array, prototype: Array) -> Array:
        return torch.from_numpy(numbers).to(
            prototype.device, non_blocking=cuda.is_cuda(prototype.device)
        )

    def pick(self, x: Array, index: Array, axis: int) -> Array:
        # With take_along_dim, torch.compile would compile again for each size of the batch.
        shape = list(x.shape)
        shape[axis] = index.shape[axis]
        return x.gather(axis, (index % x.shape[axis]).expand(shape))

    def rows(self, x: Array, index: Array) -> Array:
        return x.index_select(0, index)

    def host_float64(self) -> Array:
        # torch.compile cannot trace what we do with NumPy's arrays.
        compiling = torch.compiler.is_compiling()
        return torch.empty(0, dtype=torch.float64, device="cpu") if compiling else np.empty(0)

    def to_numpy(self, x: Array) -> Array:
        return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)

    def strides(self, x: Array) -> Sequence[int] | None:
        return None if torch.compiler.is_compiling() or differentiated(x) else x.stride()

    def on_host(self, x: Array) -> bool:
        return self.adaptive and not torch.compiler.is_compiling()

    def traced(self, x: Array) -> bool:
        return torch.compiler.is_compiling() or transformed(x) or x.is_meta

    def wait(self, x: Array) -> None:
        if not self.on_host(x) and not self.traced(x):
            torch.accelerator.synchronize(x.device)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def is_tracing(self, arrays: Sequence[Any]) -> bool:
        return any([isinstance(x, torch.Tensor) and self.traced(x) for x in arrays])  # noqa: C419

    def may_differentiate(self, x: Array) -> bool:
        return self.traced(x) or differentiated(x)

    @property
    def traceable(self) -> Ops:
        return _TRACEABLE.ops if torch.compiler.is_compiling() else self

    def constants(self, function: Callable[..., Arrays], *arguments: Hashable) -> Arrays:
        if torch.compiler.is_dynamo_compiling():
            return _as_constants(function, *arguments)
        return function(*arguments)

    def recomputed(self, function: Callable[..., Array], *arrays: Array) -> Array:
        if not _needs_backward_alone(arrays):
            return function(*arrays)
        return Recomputed.apply(lambda *x: (function(*x),), *arrays)[0]

    def wants_gradient(self, x: Any) -> bool:
        if not isinstance(x, torch.Tensor):
            return False
        return x.requires_grad if torch.compiler.is_compiling() else differentiated(x)

    def refusing_gradients(self, call: str, results: Results, sources: Sequence[Any]) -> Results:
        if not (wanted := list(filter(self.wants_gradient, sources))):
            return results
        return {
            name: NoGradient.apply(call, x, *wanted) if x.is_floating_point() else x
            for name, x in results.items()
        }

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        return AppliedRule.apply(self, rule, *arguments)

    def definite(self, matrices: Array) -> Array:
        return torch.linalg.cholesky_ex(matrices).info == 0

    def computes_on_cpu(self, prototype: Array) -> bool:
        return self.on_host(prototype)

    def takes_cpu_kernel(self, arrays: Sequence[Array]) -> bool:
        return self.adaptive and not any(map(differentiated, arrays))

    def fused_engine(self, task: Task, points: Points, required: bool) -> Engine | str:
        return cpu_engine() if self.adaptive else cuda.engine_for(task, points.arrays(), required)

    # The checks on CUDA are CuPy's, which take fewer launches than PyTorch's operations.

    def _can_lend(self, tensors: Sequence[Array]) -> bool:
        return not (self.adaptive or any(map(self.traced, tensors)))

    def are_valid(self, forms: Mapping[str, Array], kernel: str) -> list[Array]:
        if self._can_lend(rows := list(forms.values())):
            with torch.no_grad():  # A check has no derivative that could keep it from the kernel.
                points = Points(tuple(map(PerPoint, rows)))
                engine = self.engine(Check(next(iter(forms))), points, kernel)
            if isinstance(engine, cuda_engine.CudaEngine):
                return list(
                    cuda.call(
                        lambda _, *x: engine.are_valid(dict(zip(forms, x, strict=True))), rows
                    )
                )
        return super().are_valid(forms, kernel)

    def all_true(self, flags: Sequence[Array]) -> bool:
        if self._can_lend(flags) and cuda.is_ready(flags):
            with cuda.lent(flags) as (library, views):
                return library.all_true(views)
        return super().all_true(flags)

    def clear_constant_inputs(self, std: Array, corr: Array) -> Arrays | None:
        given = std, corr
        if self._can_lend(given) and cuda.is_ready(given) and not any(map(differentiated, given)):
            return cuda.call(CupyLibrary.clear_constant_inputs, given)
        return super().clear_constant_inputs(std, corr)

    def _core_beside(self, engine: Engine, task: Task) -> Callable[[Points], Arrays]:
        """Return the core, for the derivatives that a fused engine does not give."""

        def value(rule: Rule, *tensors: Array) -> Array:
            return torch.from_numpy(engine.ops.evaluate(rule, *map(self.to_numpy, tensors)))

        # Phi2 is nearly all of the core's backward pass, so on the CPU its values are fused.
        rules = bivariate.RULES if isinstance(engine, CpuEngine) else ()
        kernels = {rule.name: functools.partial(value, rule) for rule in rules}
        return functools.partial(self.run_on, PortableEngine(self.using(kernels)), task)

    def fused_call(self, engine: Engine, task: Task, points: Points) -> FusedCall | None:
        """Return the call with its fused backward pass, if the engine has one that can serve."""
        if not (isinstance(engine, FusedEngine) and has_gradient(task)):
            return None
        if not only_reverse_mode(points.arrays(), batched=False):
            return None
        return FusedCall(
            engine, task, points.converted(lambda _: ()), self._core_beside(engine, task)
        )

    def _run_differentiated(
        self, engine: Engine, task: Task, points: Points, kernel: str
    ) -> Arrays:
        if call := self.fused_call(engine, task, points):
            return Fused.apply(call, *points.arrays())
        core = self._core_beside(engine, task)
        if task.reads_values and _needs_backward_alone(points.arrays()):
            # The values come from the kernel. Only a backward pass, if one comes, takes the core.
            def compute(*arrays: Array) -> Arrays:
                given = points.with_arrays(arrays)
                return core(given) if torch.is_grad_enabled() else self.run_on(engine, task, given)

            return Recomputed.apply(compute, *points.arrays())
        if kernel == "fused":
            raise no_fused_kernel(NO_DERIVATIVE)
        return core(points)

    def run_eagerly(self, task: Task, points: Points, kernel: str) -> Arrays:
        is_differentiated = any(map(differentiated, points.arrays()))
        if is_differentiated and task.has_parts and kernel == "auto":
            return run_by_parts(task, points, lambda part: self.run_eagerly(part, points, kernel))
        engine = self.engine(task, points, kernel)
        if is_differentiated and isinstance(engine, FusedEngine):
            return self._run_differentiated(engine, task, points, kernel)
        if isinstance(engine, cuda_engine.CudaEngine):
            return cuda.run(engine, task, points)
        return self.run_on(engine, task, points)

    def run(self, task: Task, points: Points, kernel: str) -> Arrays:
        if not task.traceable:
            points = points.converted(self.detach)
        if not torch.compiler.is_compiling():
            return self.run_eagerly(task, points, kernel)
        # A forward pass is a few plain steps, which the compiler can fuse.
        if isinstance(task, ForwardPass):
            return run_block(_TRACEABLE, task, points)
        # An operator cannot serve a derivative of torch.func, so the graph breaks here.
        if under_func_derivative():
            return torch.compiler.disable(TorchLibrary.run_eagerly)(self, task, points, kernel)
        texts = task_text(task), layout_text(points), kernel
        return tuple(torch.ops.rectigauss.compute(*texts, points.arrays()))

    def run_on(self, engine: Engine, task: Task, points: Points) -> Arrays:
        if isinstance(engine, CpuEngine):
            with NUMPY.scope(points.prototype):
                results = NUMPY.run_on(engine, task, points.converted(self.to_numpy))
            return tuple(map(torch.from_numpy, results))
        size = block_size(engine, task, points)
        if points.size <= size or not _needs_backward_alone(points.arrays()):
            return super().run_on(engine, task, points)

        def compute(*arrays: Array) -> Arrays:
            with self.scope(arrays[0]):
                return run_block(engine, task, points.with_arrays(arrays))

        return self.loop(lambda block: Recomputed.apply(compute, *block.arrays()), points, size)

    def join(self, blocks: Iterator[Arrays], n: int) -> Arrays:
        first = next(blocks)
        blocks = itertools.chain([first], blocks)
        return (
            self.concatenate(blocks) if any(map(differentiated, first)) else super().join(blocks, n)
        )


class _WithoutRules(TorchLibrary):
    """Leaves derivatives to autograd, as torch.compile cannot trace a rule for forward mode."""

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        return self.evaluate(rule, *arguments)


HOST = TorchLibrary(host=True)
DEVICE = TorchLibrary(host=False)
_TRACEABLE = PortableEngine(_WithoutRules(host=False))


def library_on(x: Array) -> TorchLibrary:
    return HOST if x.device.type == "cpu" else DEVICE
