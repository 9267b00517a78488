"""Says what the report ran on. It fails if CuPy cannot compute on a GPU."""

import importlib.metadata
import platform
import re
import shutil
import subprocess

import rectigauss as rg
from rectigauss._engines import cpu
from rectigauss._libraries.numpy import cpu_engine

from .bench import Bench

_PACKAGES = r"numpy|scipy|torch|triton|jax.*|cupy.*|nvidia-(cuda-nvrtc|cublas|cusolver).*"
_CARD = "--query-gpu=name,driver_version,memory.total,clocks.max.sm", "--format=csv"


def run(bench: Bench) -> None:
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(f"rectigauss {rg.__version__} from {rg.__path__[0]}")
    versions = {x.name: x.version for x in importlib.metadata.distributions()}
    print(", ".join(f"{x} {versions[x]}" for x in sorted(versions) if re.fullmatch(_PACKAGES, x)))
    engine = cpu_engine()
    kernels = "not built" if isinstance(engine, str) else engine.instruction_set()
    print(f"CPU: {cpu.thread_count()} threads, kernels {kernels}")

    import cupy  # Only now may the simulator be beneath it.

    properties = cupy.cuda.runtime.getDeviceProperties(0)
    print(f"GPU: {properties['name'].decode()}, sm_{cupy.cuda.Device(0).compute_capability}")
    print(
        f"CUDA driver {cupy.cuda.runtime.driverGetVersion()}, NVRTC {cupy.cuda.nvrtc.getVersion()}"
    )
    if not bench.simulated and shutil.which("nvidia-smi"):
        subprocess.run(["nvidia-smi", *_CARD], check=False)
    bench.check("CuPy's own sum of 0, 1 and 2, less 3", abs(float(cupy.arange(3).sum()) - 3), 0)
