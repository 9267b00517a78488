"""Times the installed package beside an earlier commit, and prints how many times faster it is.

    python benchmarks/against_commit.py 577b269 [--case NAME] [--seed N] [--build FOLDER]

Each of the two runs in a process of its own. They take turns, so that both meet the same load on
the machine. Set RECTIGAUSS_ISA=avx2 to hold both to that instruction set.
"""

import argparse
import functools
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import baseline

CASES = [*baseline.WORKLOADS, "relu_moments", "bvn_cdf", "owens_t"]
_TURNS = 15
_SECONDS_A_TURN = 0.1
_LIMIT = 1e-12  # on the difference between the two results, over the largest entry


def _install(commit: str, folder: Path) -> None:
    checkout = Path(__file__).resolve().parent.parent
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "archive", commit], cwd=checkout)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        options = ["--quiet", "--no-deps", f"--target={folder}", source]
        subprocess.run([sys.executable, "-m", "pip", "install", *options], check=True)


def _prefer(folder: Path) -> None:
    """Make this process import the package from a folder, even beside an editable install."""
    sys.meta_path[:] = [x for x in sys.meta_path if "editable" not in type(x).__module__]
    sys.path.insert(0, str(folder))


@functools.cache
def _call(case: str, seed: int) -> Callable[[], Any]:
    import rectigauss as rg

    rng = np.random.default_rng(seed)
    if case == "bvn_cdf":
        return functools.partial(
            rg.bvn_cdf, *rng.normal(size=(2, 10**6)), rng.uniform(-1, 1, 10**6)
        )
    if case == "owens_t":
        return functools.partial(rg.owens_t, *rng.normal(size=(2, 10**6)))
    layers, mean, cov = baseline.workload("wide" if case == "relu_moments" else case, seed)
    if case == "relu_moments":
        a, c = layers[0]
        mu = mean @ a + c
        sigma = a.T @ cov @ a
        return lambda: rg.relu_moments(mu, sigma).cov
    model = rg.MLP(layers)
    return lambda: rg.propagate(model, mean, cov).cov


def _result(case: str, seed: int) -> tuple[str, Any]:
    """Return where the package comes from, and its result."""
    result = _call(case, seed)()
    return str(sys.modules["rectigauss"].__file__), result


def _seconds(case: str, seed: int) -> float:
    times = []
    while sum(times) < _SECONDS_A_TURN:
        times.append(timeit.timeit(_call(case, seed), number=1))
    return statistics.median(times)


def _compare(case: str, seed: int, earlier: ProcessPoolExecutor, now: ProcessPoolExecutor) -> str:
    (old_file, old), (new_file, new) = (
        x.submit(_result, case, seed).result() for x in (earlier, now)
    )
    if old_file == new_file or not abs(old - new).max() <= _LIMIT * abs(old).max():
        sys.exit(f"{case}: the two packages are the same, or their results differ")
    time.sleep(0.3)  # The threads of BLAS spin for a while after the set-up.
    turns = [
        [x.submit(_seconds, case, seed).result() for x in (earlier, now)] for _ in range(_TURNS)
    ]
    before, after = 1e3 * np.median(turns, axis=0)
    ratio = statistics.median(x / y for x, y in turns)
    return f"| `{case}` | {before:.3g} ms | {after:.3g} ms | {ratio:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("commit")
    parser.add_argument("--case", choices=CASES, action="append", help="repeatable")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--build", type=Path, help="a folder that keeps the commit's build")
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.build or Path(scratch)
        if not (folder / "rectigauss").exists():
            _install(options.commit, folder)
        with (
            ProcessPoolExecutor(1, context, _prefer, (folder,)) as earlier,
            ProcessPoolExecutor(1, context) as now,
        ):
            print(f"| Case | At {options.commit} | Now | Ratio |\n|---|--:|--:|--:|")
            for case in options.case or CASES:
                print(_compare(case, options.seed, earlier, now), flush=True)


if __name__ == "__main__":
    main()
