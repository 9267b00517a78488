"""Runs the tests and the benchmarks on a real GPU, and writes one report to send back.

python benchmarks/gpu_report.py [--output gpu-report.md] [--workload NAME]
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_DESCRIBE = """
import cupy
cupy.show_config()
print(cupy.arange(3).sum(), "is the sum of 0, 1 and 2 on the device")"""
_PYTEST = "-m", "pytest", "-q", "--tb=short"
_OF_A_BRIDGE = "test_propagate or beside or test_one_point or estimate_on_a_device"
_BENCHMARKS = f"{_OF_A_BRIDGE} or test_baseline or gamma or bvn or activation"


def _steps(workloads: list[str], results: Path) -> Iterator[tuple[str, list[str]]]:
    """The title of each, and the arguments of Python."""
    yield "Device", ["-c", _DESCRIBE]
    yield "Installation", ["-m", "rectigauss", "info"]
    yield "Tests", [*_PYTEST, "-m", "gpu or nvrtc", "tests"]
    for backend, dtype in itertools.product(("cupy", "torch", "jax"), ("float64", "float32")):
        options = [f"--backend={backend}", "--device=cuda", f"--dtype={dtype}"]
        options += [
            f"--results={results / backend / dtype}",
            *(f"--workload={x}" for x in workloads),
        ]
        chosen = _BENCHMARKS if backend == "cupy" else _OF_A_BRIDGE
        yield f"{backend} in {dtype}", [*_PYTEST, "benchmarks", "-k", chosen, *options]


def write_report(steps: Iterable[tuple[str, list[str]]], output: Path) -> list[str]:
    """Returns the titles of the steps that failed. If the first does, there is no device to try."""
    failed = []
    with output.open("w", encoding="utf-8") as report:
        report.write("# rectigauss on a GPU\n")
        for number, (title, arguments) in enumerate(steps):
            print(f"{title} ...", flush=True)
            run = subprocess.run(
                [sys.executable, *arguments],
                cwd=ROOT,
                # JAX would take most of the memory from the other two libraries.
                env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            )
            verdict = f"failed with status {run.returncode}" if run.returncode else "passed"
            report.write(f"\n## {title}: {verdict}\n\n```\n{run.stdout}\n```\n")
            report.flush()
            if run.returncode:
                failed.append(title)
                if number == 0:
                    break
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--workload", action="append", default=[], help="repeatable. Default: all")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as results:
        failed = write_report(_steps(options.workload, Path(results)), options.output)
    print(f"Wrote {options.output}. It names this machine's paths, so read it before you send it.")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
