"""The compiled kernels of kernels/cuda/driver.cu, and the form in which they take arguments."""

import functools
import math
import re
import struct
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._core.ops import Array
from ..fused import FUNCTIONS

OPTIONS = ("--std=c++17",)
THREADS = 256  # This must equal kThreads in the CUDA source.
_MOST_BLOCKS = 2**20  # The kernels loop over any further work.
_OLDEST_FOR_CUDA_12 = 50  # CUDA 12 supports no compute capability below this one, which is sm_50.

# A kernel for a layer is named by its job, and by the family of activations that it serves.
KERNELS = (
    "validity",
    "contraction",
    "network Kinks",
    "network Smooth",
    "moments Kinks",
    "moments Smooth",
    "network_gradient KinkSlopes",
    "network_gradient SmoothSlopes",
    "moments_gradient KinkSlopes",
    "moments_gradient SmoothSlopes",
    "between Kinks",
    "between Smooth",
    "unit_moments Kinks",
    "unit_moments Smooth",
    *FUNCTIONS,
)

# The C++ class of each job on a layer, less its prefix "Cuda", and its stages in their order. Each
# stage is one launch.
LAYER_JOBS = {
    "network": ("NetworkJob", ("factors", "units", "pairs", "outputs")),
    "moments": ("MomentsJob", ("units", "pairs")),
    "network_gradient": ("NetworkGradientJob", ("factors", "units", "pairs", "outputs")),
    "moments_gradient": ("MomentsGradientJob", ("units", "pairs", "outputs")),
    "between": ("BetweenJob", ("units", "pairs")),
}

# The fields of a struct, 8 bytes each: integers, addresses, and the bits of doubles.
Fields: TypeAlias = list[int]


class Schedule(NamedTuple):
    """How the blocks of one launch share its work. It mirrors kernels/cuda/layer.h."""

    group: int  # points that a block takes at once
    parts: int  # blocks that share a group
    first_slot: int = 0


class Buffer(NamedTuple):
    """An array that only the kernels use. It costs the host less than one of CuPy's."""

    memory: Any  # It is freed with the buffer.
    view: Fields


def kernels_in(dtype: Any) -> list[str]:
    """List the kernels that are used in a dtype. `between` always works in float64."""
    return [x for x in KERNELS if np.dtype(dtype) == np.float64 or not x.startswith("between")]


def source() -> str:
    """Return the driver with its headers inlined, so that CuPy's cache sees any change."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path.resolve() in seen:
            return ""
        seen.add(path.resolve())
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(path.parent / match[1]), text)

    return expand(_driver_path())


def _driver_path() -> Path:
    """Find driver.cu in the checkout that the package is in, or else in the installed package."""
    roots = [*map(Path, sys.modules["rectigauss"].__path__)]  # An editable install has two folders.
    folders = [root.parent.parent / "kernels" for root in roots if root.parent.name == "src"]
    folders += [root / "_kernels" for root in roots]
    paths = [folder / "cuda" / "driver.cu" for folder in folders]
    return next((path for path in paths if path.exists()), paths[0])


def cpp_names(kernel: str, dtype: Any) -> dict[str, str]:
    """Return the C++ name of each stage of one of `KERNELS`. Some have only the stage ""."""
    ctype = "float" if np.dtype(dtype) == np.float32 else "double"
    if kernel in FUNCTIONS:
        return {"": f"rg_cuda::map<{ctype}, {FUNCTIONS.index(kernel)}>"}
    if " " not in kernel:
        return {"": f"rg_cuda::{kernel}<{ctype}>"}
    job, family = kernel.split()
    if job not in LAYER_JOBS:
        return {"": f"rg_cuda::{job}<{ctype}, rg_cuda::Cuda{family}>"}
    job_class, stages = LAYER_JOBS[job]
    arguments = f"{ctype}, rg_cuda::Cuda{job_class}, rg_cuda::Cuda{family}"
    return {stage: f"rg_cuda::{stage}_stage<{arguments}>" for stage in stages}


def compiler_fault(cupy: Any, device: int) -> str | None:
    """Return the reason why NVRTC cannot compile for a device, if it cannot.

    This only asks for the device's kind, so it takes none of its memory.
    """
    try:
        capability = int(cupy.cuda.Device(device).compute_capability)
        oldest = min(cupy.cuda.nvrtc.getSupportedArchs())
    except Exception as error:  # The driver and the loader of NVRTC raise their own kinds of error.
        return f"CuPy cannot compile for device {device} ({type(error).__name__}: {error})"
    if capability >= oldest:
        return None
    release = ".".join(map(str, cupy.cuda.nvrtc.getVersion()))
    fault = f"NVRTC {release} compiles for sm_{oldest} or later, and this GPU is sm_{capability}"
    if capability < _OLDEST_FOR_CUDA_12:
        return fault
    return (
        f"{fault}. CUDA 12 serves it, with a newer driver too: pip uninstall cupy-cuda13x, and "
        'then pip install "rectigauss[cupy-cuda12]"'
    )


def address(x: Array | None) -> int:
    return 0 if x is None else x.data.ptr


def double_bits(*values: float) -> Fields:
    """Return the fields that hold these doubles."""
    return list(struct.unpack(f"{len(values)}q", struct.pack(f"{len(values)}d", *values)))


def views(*arrays: Array | Buffer | None) -> Fields:
    """Return a `BatchView` of each array, whose first axis runs over the points.

    An axis of length 1 gets a step of 0, so that it is shared.
    """
    fields: Fields = []
    for x in arrays:
        if x is None:
            fields += (0, 0, 0, 0)
        elif isinstance(x, Buffer):
            fields += x.view
        else:
            view = [x.data.ptr, 0, 0, 0]
            strides = x.strides
            for axis, size in enumerate(x.shape):
                if size > 1:
                    view[axis + 1] = strides[axis] // x.itemsize
            fields += view
    return fields


@functools.cache
def _struct_dtype(fields: int) -> np.dtype:
    return np.dtype(f"V{8 * fields}")


def packed(fields: Sequence[int]) -> np.ndarray:
    """Return a struct in the form that CuPy passes to a kernel by value."""
    return np.frombuffer(struct.pack(f"{len(fields)}q", *fields), _struct_dtype(len(fields)))


class Module:
    """The kernels for one dtype. They run on the current device and stream.

    Each is compiled at its first launch, so a program waits only for those that it uses.
    """

    def __init__(self, cupy: Any, dtype: Any) -> None:
        self.cupy = cupy
        self.dtype = dtype
        self._compiled: dict[str, dict[str, Any]] = {}

    def empty(self, *shape: int) -> Array:
        return self.cupy.empty(shape, self.dtype)

    def buffer(self, count: int, shape: tuple[int, ...], itemsize: int | None = None) -> Buffer:
        """Allocate a vector or a matrix for each of this many points, by default in our dtype."""
        size = math.prod(shape)
        memory = self.cupy.cuda.alloc(count * size * (itemsize or self.dtype.itemsize))
        row_step = shape[1] if len(shape) > 1 else 1
        return Buffer(memory, [memory.ptr, size if count > 1 else 0, row_step, 1])

    def _stages(self, kernel: str) -> dict[str, Any]:
        if kernel not in self._compiled:
            names = cpp_names(kernel, self.dtype)
            module = self.cupy.RawModule(
                code=source(), options=OPTIONS, name_expressions=list(names.values())
            )
            self._compiled[kernel] = {stage: module.get_function(x) for stage, x in names.items()}
        return self._compiled[kernel]

    def launch(self, kernel: str, blocks: int, job: Fields) -> None:
        """Launch a kernel that has no stages."""
        self._stages(kernel)[""]((min(blocks, _MOST_BLOCKS),), (THREADS,), (packed(job),))

    def launch_stage(
        self, kernel: str, stage: str, job: np.ndarray, points: int, schedule: Schedule
    ) -> None:
        """Launch one stage of a `packed` job on this many points."""
        blocks = min(math.ceil(points / schedule.group) * schedule.parts, _MOST_BLOCKS)
        self._stages(kernel)[stage]((blocks,), (THREADS,), (job, packed(schedule)))
