"""The fused CUDA kernels, on CuPy arrays. They are handed the `cupy` module, and import none."""

from .coverage import kernels_for, obstacle
from .engine import CudaEngine
from .memory import free_bytes
from .module import compiler_fault
from .scratch import scratch_bytes
from .trial import Route, disagreement

__all__ = [
    "CudaEngine",
    "Route",
    "compiler_fault",
    "disagreement",
    "free_bytes",
    "kernels_for",
    "obstacle",
    "scratch_bytes",
]
