"""The fused CUDA kernels, on CuPy arrays. They are handed the `cupy` module, and import none."""

from .engine import CudaEngine
from .memory import free_bytes
from .trial import load

__all__ = ["CudaEngine", "free_bytes", "load"]
