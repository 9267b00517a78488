"""CUDA tensors on the CUDA engine: in place, on PyTorch's current stream and in its memory."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ..._core.ops import Array, Arrays
from ..._engines.cuda import FIRST_USE, CudaEngine, Run
from ..._engines.points import Points
from ..._engines.tasks import Task
from ..bridge import Loan, Trials, borrowed_cupy
from ..cupy import CupyLibrary

_NAMES = "float32", "float64", "int64", "bool"
_TO_NUMPY = {getattr(torch, name): np.dtype(name) for name in _NAMES}
_FROM_NUMPY = {dtype: own for own, dtype in _TO_NUMPY.items()}
_TRIALS = Trials()


def is_cuda(device: torch.device) -> bool:
    return device.type == "cuda" and torch.version.hip is None  # ROCm calls itself "cuda" too


def is_capturing(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def _bytes(size: int, device: torch.device) -> Array:
    return torch.empty(size, dtype=torch.uint8, device=device)


def _view(loan: Loan, x: Array) -> Array:
    x = x.detach().resolve_neg()
    size = x.untyped_storage().nbytes() - x.storage_offset() * x.itemsize
    strides = [stride * x.itemsize for stride in x.stride()]
    return loan.view(loan.pointer(x.data_ptr(), size, x), x.shape, _TO_NUMPY[x.dtype], strides)


def _tensor(x: Array) -> Array:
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
    """CuPy's adapter and its views of the tensors, on a device that has an engine."""
    library, device = borrowed_cupy(), tensors[0].device
    assert not isinstance(library, str)
    with _working(device, loan := Loan(library, device.index or 0)):
        yield library, [_view(loan, x) for x in tensors]


def call(function: Callable[..., Sequence[Array]], tensors: Sequence[Array]) -> Arrays:
    """`function(CuPy's adapter, *views)`, with its results as tensors."""
    with lent(tensors) as (library, views):
        return tuple(map(_tensor, function(library, *views)))


def run(engine: CudaEngine, task: Task, points: Points) -> Arrays:
    def compute(library: CupyLibrary, *views: Array) -> Arrays:
        return library.run_on(engine, task, points.with_arrays(views))

    return call(compute, points.arrays())


def _trial(device: torch.device, engine: CudaEngine) -> Run:
    def on_host(task: Task, points: Points) -> Arrays:
        results = run(engine, task, points.converted(lambda x: torch.from_numpy(x).to(device)))
        return tuple(x.numpy(force=True) for x in results)

    return on_host


def _obstacle(tensors: Sequence[Array]) -> str | None:
    device = tensors[0].device
    if not is_cuda(device):
        kind = "ROCm" if device.type == "cuda" else device
        return f"there is no fused kernel for PyTorch tensors on {kind}"
    if torch.compiler.is_compiling() or {*map(type, tensors)} - {torch.Tensor, torch.nn.Parameter}:
        return "the CUDA kernels take only plain tensors"
    return None


def is_ready(tensors: Sequence[Array]) -> bool:
    """Whether an earlier call has found an engine on their device."""
    found = (_TRIALS.known(tensors[0].device.index or 0, dtype) for dtype in _FROM_NUMPY)
    return not _obstacle(tensors) and any(isinstance(x, CudaEngine) for x in found)


def engine_for(tensors: Sequence[Array]) -> CudaEngine | str:
    """For the device and the dtype of the first, or the reason why there is none."""
    if obstacle := _obstacle(tensors):
        return obstacle
    device = tensors[0].device
    key = device.index or 0, _TO_NUMPY[tensors[0].dtype]
    if found := _TRIALS.known(*key):
        return found
    if is_capturing(device):
        return FIRST_USE
    return _TRIALS.engine(
        *key, functools.partial(_working, device), functools.partial(_trial, device)
    )
