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

# The fields of a struct, 8 bytes each: integers, addresses and doubles.
Fields: TypeAlias = list[int | float]


def source() -> str:
    """The driver with its headers written in, so that CuPy's cache sees a change in any of them."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path.resolve() in seen:
            return ""
        seen.add(path.resolve())
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(path.parent / match[1]), text)

    # An editable install has two roots.
    roots = sys.modules["rectigauss"].__path__
    paths = [Path(root, "_kernels", "cuda", "driver.cu") for root in roots]
    return expand(next((path for path in paths if path.exists()), paths[0]))


def kernel_names(ctype: str) -> dict[str, str]:
    """The name in C++ of each kernel."""
    names = {"validity": f"rg_cuda::validity<{ctype}>"}
    for job in ("network", "moments"):
        for family in ("Kinks", "Smooth"):
            names[f"{job} {family}"] = f"rg_cuda::{job}<{ctype}, rg_cuda::{family}>"
    return names | {name: f"rg_cuda::map<{ctype}, {n}>" for n, name in enumerate(FUNCTIONS)}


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
    """The kernels for one dtype. They run on the current device and stream."""

    def __init__(self, cupy: Any, dtype: Any) -> None:
        names = kernel_names("float" if dtype == np.float32 else "double")
        module = cupy.RawModule(code=source(), options=OPTIONS, name_expressions=[*names.values()])
        self._kernels = {key: module.get_function(name) for key, name in names.items()}

    def launch(self, kernel: str, blocks: int, job: Fields, *numbers: int) -> None:
        packed = b"".join(struct.pack("d" if isinstance(x, float) else "q", x) for x in job)
        arguments = np.frombuffer(packed, f"V{len(packed)}"), *map(np.int64, numbers)
        self._kernels[kernel]((min(blocks, _MOST_BLOCKS),), (THREADS,), arguments)
