"""Runs one step of gpu_report.py, which starts this with the checkout on PYTHONPATH."""

import argparse
import faulthandler
import importlib
import os
import site
import sys
from pathlib import Path

import rectigauss
from devices import Absent

from . import LIBRARIES, SKIPPED
from .bench import Bench


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step")
    parser.add_argument("--library", choices=LIBRARIES, default="cupy")
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--networks", type=Path, required=True)
    parser.add_argument("--workload", action="append", default=[])
    parser.add_argument("--simulate", action="store_true")
    options = parser.parse_args()
    if seconds := os.environ.get("GPU_STEP_SECONDS"):  # A step that hangs then shows where.
        faulthandler.dump_traceback_later(max(1.0, float(seconds) - 1))
    # A checkout holds no CPU kernels. An installed copy of the package may have them.
    rectigauss.__path__.extend(str(Path(folder, "rectigauss")) for folder in site.getsitepackages())
    try:
        bench = Bench(options)
        importlib.import_module(f".{options.step}", __package__).run(bench)
    except Absent as absence:
        print(absence)
        sys.exit(SKIPPED)
    sys.exit(not bench.passed())


if __name__ == "__main__":
    main()
