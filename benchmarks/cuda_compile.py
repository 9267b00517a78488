"""Times NVRTC on each CUDA kernel, and counts its registers and spills. This needs no GPU.

    python benchmarks/cuda_compile.py [--architecture 90] [--kernel NAME]

It uses this environment's NVRTC, or those that NVRTC_FOLDERS lists: see tests/helpers/nvrtc.py.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

from rectigauss._engines.cuda import module

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests/helpers"))

import nvrtc

_MOST_SECONDS = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--architecture", type=int, action="append", help="Default: 80, 90, 120")
    parser.add_argument("--kernel", choices=module.KERNELS, action="append", help="Default: all")
    options = parser.parse_args()
    if not (compilers := nvrtc.installed()):
        sys.exit('There is no NVRTC. pip install ".[simulator]" brings one.')
    kernels = options.kernel or module.KERNELS
    print("Each cell has the seconds, the registers and the spilled bytes.\n")
    print(f"| NVRTC | Target | dtype | {' | '.join(kernels)} |")
    print(f"|---|---|---|{'--:|' * len(kernels)}")
    misses = 0
    for compiler, architecture, dtype in itertools.product(
        compilers, options.architecture or (80, 90, 120), ("float64", "float32")
    ):
        cells = [nvrtc.release(compiler), f"sm_{architecture}", dtype]
        for kernel in kernels:
            if kernel not in module.kernels_in(dtype):
                cells.append("")
                continue
            start = time.perf_counter()
            build = nvrtc.build(compiler, kernel, dtype, architecture)
            seconds = time.perf_counter() - start
            misses += seconds > _MOST_SECONDS or build.spilled_bytes > 0
            cells.append(f"{seconds:.1f}, {build.registers}, {build.spilled_bytes}")
        print(f"| {' | '.join(cells)} |", flush=True)
    if misses:
        sys.exit(f"{misses} kernels spill, or take over {_MOST_SECONDS} s.")


if __name__ == "__main__":
    main()
