"""Run CUDA tensors on the CUDA engine, on PyTorch's current stream and in its memory."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ..._core.ops import Array, Arrays
from ..._engines import cuda as cuda_engine
from ..._engines.backward import Gradient, has_gradient
from ..._engines.base import Engine
from ..._engines.points import Points
from ..._engines.tasks import Task
from .. import notice
from ..base import NO_DERIVATIVE
from ..bridge import Loan, borrowed_cupy
from ..cupy import CupyLibrary
from ..trials import Trials
from .derivatives import differentiated, only_reverse_mode

_NAMES = "float32", "float64", "int64", "bool"
_TO_NUMPY = {getattr(torch, name): np.dtype(name) for name in _NAMES}
_FROM_NUMPY = {dtype: own for own, dtype in _TO_NUMPY.items()}
_TRIALS = Trials()
_ONLY_PLAIN = "the CUDA kernels take only plain tensors, and no subclass"


def is_cuda(device: torch.device) -> bool:
    return device.type == "cuda" and torch.version.hip is None  # ROCm calls itself "cuda" too.


def is_capturing(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def _bytes(size: int, device: torch.device) -> Array:
    return torch.empty(size, dtype=torch.uint8, device=device)


def _view(loan: Loan, x: Array) -> Array:
    """Return a CuPy array on the memory of a tensor."""
    x = x.detach().resolve_neg()
    size = x.untyped_storage().nbytes() - x.storage_offset() * x.itemsize
    strides = [stride * x.itemsize for stride in x.stride()]
    return loan.view(loan.pointer(x.data_ptr(), size, x), x.shape, _TO_NUMPY[x.dtype], strides)


def _tensor(x: Array) -> Array:
    """Return a tensor on the memory of a CuPy array, which PyTorch must have allocated."""
    owner, offset = Loan.owner_of(x)
    start = (owner.storage_offset() * owner.itemsize + offset) // x.itemsize
    strides = [stride // x.itemsize for stride in x.strides]
    result = torch.empty(0, dtype=_FROM_NUMPY[x.dtype], device=owner.device)
    return result.set_(owner.untyped_storage(), start, x.shape, strides)


def _working(device: torch.device, loan: Loan) -> contextlib.AbstractContextManager[None]:
    def allocate(size: int) -> Any:
        memory = _bytes(size, device)
        return loan.pointer(memory.data_ptr(), size, memory)

    return loan.working(torch.cuda.current_stream(device).cuda_stream, allocate)


@contextlib.contextmanager
def lent(tensors: Sequence[Array]) -> Iterator[tuple[CupyLibrary, list[Array]]]:
    """Yield CuPy's adapter and its views of the tensors, on a device that has an engine."""
    library = borrowed_cupy()
    device = tensors[0].device
    assert not isinstance(library, str)
    loan = Loan(library, device.index or 0)
    # Inside a transform of torch.func, even a view of a constant would be a wrapper with no memory.
    with torch._C._DisableFuncTorch(), _working(device, loan):
        yield library, [_view(loan, x) for x in tensors]


def call(function: Callable[..., Sequence[Array]], tensors: Sequence[Array]) -> Arrays:
    """Call `function(adapter, *views)` with CuPy's adapter, and return its results as tensors."""
    with lent(tensors) as (library, views):
        return tuple(map(_tensor, function(library, *views)))


def run(engine: cuda_engine.CudaEngine, task: Task, points: Points) -> Arrays:
    def compute(library: CupyLibrary, *views: Array) -> Arrays:
        return library.run_on(engine, task, points.with_arrays(views))

    return call(compute, points.arrays())


def _trial_route(device: torch.device, engine: cuda_engine.CudaEngine) -> cuda_engine.Route | None:
    def route(task: Task, points: Points) -> Arrays:
        results = run(engine, task, points.converted(lambda x: torch.from_numpy(x).to(device)))
        return tuple(x.numpy(force=True) for x in results)

    return None if is_capturing(device) else route


def _are_plain(tensors: Sequence[Array]) -> bool:
    return {*map(type, tensors)} <= {torch.Tensor, torch.nn.Parameter}


def is_ready(tensors: Sequence[Array]) -> bool:
    """Return whether the tensors can be lent, on a device where an earlier call has done so."""
    device = tensors[0].device
    return is_cuda(device) and _are_plain(tensors) and _TRIALS.any_passed(device.index or 0)


def engine_for(task: Task, tensors: Sequence[Array], required: bool) -> Engine | str:
    """Return the engine for the first tensor's device and dtype, or the reason why there is none.

    If the call has kernels that cannot be used, and they are not `required`, a warning says so.
    """
    device = tensors[0].device
    if not is_cuda(device):
        kind = "ROCm" if device.type == "cuda" else device
        return f"there is no fused kernel for PyTorch tensors on {kind}"
    if torch.compiler.is_compiling():
        return _ONLY_PLAIN
    is_differentiated = any(map(differentiated, tensors))
    if is_differentiated and not (has_gradient(task) and only_reverse_mode(tensors, batched=False)):
        return NO_DERIVATIVE
    if obstacle := cuda_engine.obstacle(task):
        return obstacle
    kernels = cuda_engine.kernels_for(task)
    if is_differentiated:
        kernels += cuda_engine.kernels_for(Gradient(task))
    found = _tried_engine(kernels, tensors) if _are_plain(tensors) else _ONLY_PLAIN
    if isinstance(found, str) and not required:
        notice.no_cuda_kernels(found)
    return found


def _tried_engine(kernels: Sequence[str], tensors: Sequence[Array]) -> Engine | str:
    if isinstance(library := borrowed_cupy(), str):
        return library
    device = tensors[0].device
    dtype = _TO_NUMPY[tensors[0].dtype]
    engine = library.cuda_engine(dtype)
    make_route = functools.partial(_trial_route, device, engine)
    return _TRIALS.fault(library.cupy, device.index or 0, dtype, kernels, make_route) or engine
