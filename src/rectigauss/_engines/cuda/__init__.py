"""The fused CUDA kernels, on CuPy arrays. They are handed the `cupy` module, and import none."""

from .engine import CudaEngine
from .memory import free_bytes
from .scratch import obstacle, scratch_bytes
from .trial import FIRST_USE, Run, bridge_fault, guarded, load

__all__ = [
    "FIRST_USE",
    "CudaEngine",
    "Run",
    "bridge_fault",
    "free_bytes",
    "guarded",
    "load",
    "obstacle",
    "scratch_bytes",
]
