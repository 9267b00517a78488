"""The compiled kernels of kernels/cuda/driver.cu, and the form in which they take arguments."""

import re
import struct
import sys
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._core.ops import Array
from ..fused import FUNCTIONS

OPTIONS = ("--std=c++17",)
THREADS = 256  # kThreads
_MOST_BLOCKS = 2**20  # the kernels stride over what is left
_OLDEST_FOR_CUDA_12 = 50  # a compute capability, as in sm_50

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

# The fields of a struct, 8 bytes each: integers, addresses and doubles.
Fields: TypeAlias = list[int | float]


def kernels_in(dtype: Any) -> list[str]:
    """List the kernels that are used in a dtype. `between` always works in float64."""
    return [x for x in KERNELS if np.dtype(dtype) == np.float64 or not x.startswith("between")]


def source() -> str:
    """The driver with its headers written in, so that CuPy's cache sees a change in any of them."""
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
    roots = [*map(Path, sys.modules["rectigauss"].__path__)]  # An editable install has two.
    folders = [root.parent.parent / "kernels" for root in roots if root.parent.name == "src"]
    folders += [root / "_kernels" for root in roots]
    paths = [folder / "cuda" / "driver.cu" for folder in folders]
    return next((path for path in paths if path.exists()), paths[0])


def cpp_name(kernel: str, dtype: Any) -> str:
    """Return the C++ name of one of `KERNELS`, with its template arguments."""
    ctype = "float" if np.dtype(dtype) == np.float32 else "double"
    if kernel in FUNCTIONS:
        return f"rg_cuda::map<{ctype}, {FUNCTIONS.index(kernel)}>"
    if " " not in kernel:
        return f"rg_cuda::{kernel}<{ctype}>"
    job, family = kernel.split()
    return f"rg_cuda::{job}<{ctype}, rg_cuda::{family}>"


def compiler_fault(cupy: Any, device: int) -> str | None:
    """Return the reason why NVRTC cannot compile for a device, if it cannot.

    This only asks for the device's kind, so it takes none of its memory.
    """
    try:
        capability = int(cupy.cuda.Device(device).compute_capability)
        oldest = min(cupy.cuda.nvrtc.getSupportedArchs())
    except Exception as error:  # The driver and the loader of NVRTC have their own kinds.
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


def _steps(x: Array) -> list[int]:
    axes = zip(x.shape, x.strides, strict=True)
    return [stride // x.itemsize if size > 1 else 0 for size, stride in axes]


def views(*arrays: Array | None) -> Fields:
    """A `View` of each, whose first axis runs over the points. An axis of length 1 is shared."""
    fields: Fields = []
    for x in arrays:
        steps = [] if x is None else _steps(x)
        fields += [address(x), *steps, *[0] * (3 - len(steps))]
    return fields


class Module:
    """The kernels for one dtype. They run on the current device and stream.

    Each is compiled at its first launch, so a program waits only for those that it uses.
    """

    def __init__(self, cupy: Any, dtype: Any) -> None:
        self.cupy = cupy
        self.dtype = dtype
        self._compiled: dict[str, Any] = {}

    def empty(self, *shape: int) -> Array:
        return self.cupy.empty(shape, self.dtype)

    def _function(self, kernel: str) -> Any:
        if kernel not in self._compiled:
            name = cpp_name(kernel, self.dtype)
            module = self.cupy.RawModule(code=source(), options=OPTIONS, name_expressions=[name])
            self._compiled[kernel] = module.get_function(name)
        return self._compiled[kernel]

    def launch(self, kernel: str, blocks: int, job: Fields, *numbers: int) -> None:
        packed = b"".join(struct.pack("d" if isinstance(x, float) else "q", x) for x in job)
        arguments = np.frombuffer(packed, f"V{len(packed)}"), *map(np.int64, numbers)
        self._function(kernel)((min(blocks, _MOST_BLOCKS),), (THREADS,), arguments)
