"""A simulated GPU beneath the real CuPy. It runs the PTX that NVRTC emits, CuPy's own included.

| Module | Job |
|---|---|
| `ptx` | Parses a module |
| `instructions` | Gives each instruction its meaning, as C |
| `translation` | Makes a shared library of a module |
| `machine.c` | Runs the threads, and holds the detectors and the counters |
| `device` | Memory, launches, and the record of what happened |
| `streams` | Judges the order of work on different streams, and captures graphs |
| `runtime` | Stands in for the CUDA runtime and driver |
| `blas`, `solvers` | Stand in for cuBLAS, cuSOLVER and Thrust, with NumPy |
| `tensors` | Makes PyTorch's and JAX's arrays on the CPU pass for those of this device |

It does not model SASS, time, or the error of the hardware's approximate instructions.
"""

from . import tensors
from .device import Counts, Device, Event
from .runtime import install

__all__ = ["Counts", "Device", "Event", "install", "tensors"]
