"""Checks and times rectigauss on a real GPU, and writes one report to send back.

    python benchmarks/gpu_report.py --quick

It runs from a checkout, with no network and no build. Each step is a process of its own, so one
that crashes or hangs costs only its share of the time. The most telling steps come first, and each
result is written as its step ends. Without --quick, the tests and the benchmarks follow.
"""

import argparse
import contextlib
import importlib.util
import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from gpu_steps import LIBRARIES, SKIPPED

ROOT = Path(__file__).resolve().parent.parent
_QUICK_MINUTES = 7.5  # This leaves half a minute of 8 for steps that are slow to die.
_FULL_MINUTES = 240
_SECONDS_TO_DIE = 2
_DTYPES = "float64", "float32"
_PYTEST = "-m", "pytest", "-q", "--tb=short"
_OF_A_BRIDGE = "test_propagate or beside or test_one_point or estimate_on_a_device or test_gradient"
_OF_CUPY = f"{_OF_A_BRIDGE} or test_baseline or gamma or bvn or activation"


class Step(NamedTuple):
    title: str
    arguments: list[str]  # of Python
    share: float  # of the time, in proportion to the shares of the other steps
    from_checkout: bool = True  # whether to take the checkout's package even if one is installed


class Outcome(NamedTuple):
    title: str
    verdict: str
    seconds: float
    output: str

    @property
    def failed(self) -> bool:
        return self.verdict not in ("passed", "skipped")


def quick_steps(options: argparse.Namespace) -> Iterator[Step]:
    """Yield the steps of --quick. Their shares are about the seconds that each may take."""
    common = [f"--networks={options.networks.resolve()}"]
    common += [f"--workload={name}" for name in options.workload]
    common += ["--simulate"] * options.simulate

    def step(title: str, share: float, *arguments: str) -> Step:
        return Step(title, ["-m", "gpu_steps", *arguments, *common], share)

    yield step("Machine", 20, "machine")
    for library, name in LIBRARIES.items():
        share = 70 if library == "cupy" else 35  # The first compiles the kernels for all three.
        yield step(f"Accuracy through {name}", share, "accuracy", f"--library={library}")
    yield step("A real network", 40, "network")
    for library, name in LIBRARIES.items():
        share = 45 if library == "torch" else 15  # torch.compile is slow to start.
        yield step(f"Streams and graphs of {name}", share, "ordering", f"--library={library}")
    for library in ("torch", "jax"):
        yield step(
            f"Gradients through {LIBRARIES[library]}", 35, "gradients", f"--library={library}"
        )
    yield step("joint and sobol_indices", 25, "couples")
    for dtype in _DTYPES:
        yield step(f"Speed in {dtype}", 70, "speed", f"--dtype={dtype}")
    # CuPy compiles a kernel for each of the sampler's operations, so it takes what time is left.
    yield step("estimate through PyTorch", 35, "sampling", "--library=torch")
    yield step("estimate through CuPy", 50, "sampling", "--library=cupy")


def long_steps(options: argparse.Namespace, results: Path) -> Iterator[Step]:
    """Yield the `gpu` tests and the benchmark suite, which prefer an installed package."""
    arguments = [*_PYTEST, "-m", "gpu", "--cases=all", "tests", *["--simulate"] * options.simulate]
    yield Step("Tests", arguments, 1000, from_checkout=False)
    if options.simulate:  # The simulator does not model time.
        return
    for library, dtype in itertools.product(LIBRARIES, _DTYPES):
        arguments = [*_PYTEST, "benchmarks", "-k", _OF_CUPY if library == "cupy" else _OF_A_BRIDGE]
        arguments += [f"--backend={library}", "--device=cuda", f"--dtype={dtype}"]
        arguments += [f"--results={results / library / dtype}"]
        arguments += [f"--networks={options.networks.resolve()}"]
        arguments += [f"--workload={name}" for name in options.workload]
        title = f"Benchmarks of {LIBRARIES[library]} in {dtype}"
        yield Step(title, arguments, 300, from_checkout=False)


def _environment(step: Step, seconds: float) -> dict[str, str]:
    folders = [ROOT / "benchmarks", ROOT / "tests/helpers"]
    if step.from_checkout or importlib.util.find_spec("rectigauss") is None:
        folders.insert(0, ROOT / "src")
    # The children run in the checkout's root, where a relative entry would mean something else.
    folders += [Path(x).resolve() for x in os.environ.get("PYTHONPATH", "").split(os.pathsep) if x]
    return {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # JAX would take most of the memory.
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, folders)),
        "PYTHONUNBUFFERED": "1",
        "PYTHONIOENCODING": "utf-8",
        "PYTHONFAULTHANDLER": "1",
        "GPU_STEP_SECONDS": str(seconds),
    }


def _kill(process: subprocess.Popen[bytes]) -> None:
    """End a step and whatever it has started. One that is stuck in the driver is left behind."""
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait(_SECONDS_TO_DIE)


def run_step(step: Step, seconds: float) -> Outcome:
    """Run one step for at most so long. What it has printed by then is kept."""
    start = time.monotonic()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            [sys.executable, *step.arguments],
            cwd=ROOT,
            env=_environment(step, seconds),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = process.wait(seconds)
            verdict = {0: "passed", SKIPPED: "skipped"}.get(status, f"failed with status {status}")
        except subprocess.TimeoutExpired:
            verdict = "stopped at its time limit"
        finally:
            _kill(process)
        log.seek(0)
        output = log.read().decode("utf-8", errors="replace")
    return Outcome(step.title, verdict, time.monotonic() - start, output)


def write_report(steps: Sequence[Step], seconds: float, path: Path, heading: str) -> list[Outcome]:
    """Run the steps within this many seconds. Time that a step leaves goes to the later ones."""
    deadline = time.monotonic() + seconds
    outcomes = []
    with path.open("w", encoding="utf-8") as report:

        def write(text: str) -> None:
            print(text, file=report, flush=True)
            print(text, flush=True)

        write(f"# {heading}")
        for number, step in enumerate(steps):
            fraction = step.share / sum(later.share for later in steps[number:])
            outcome = run_step(step, fraction * max(0, deadline - time.monotonic()))
            outcomes.append(outcome)
            write(f"\n## {step.title}: {outcome.verdict}\n\n```\n{outcome.output.rstrip()}\n```")
        write("\n## Summary\n\n| Step | Verdict | Seconds |\n|---|---|--:|")
        for outcome in outcomes:
            write(f"| {outcome.title} | {outcome.verdict} | {outcome.seconds:.0f} |")
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("--quick", action="store_true", help="end within 8 minutes")
    add("--output", type=Path, default=Path("gpu-report.md"))
    add("--networks", type=Path, default=ROOT.parent / "shared/networks", help="the published ones")
    add("--workload", action="append", default=[], help="repeatable. Default: all")
    add("--step", action="append", help="run only steps with this in their titles; repeatable")
    add("--minutes", type=float, help="another limit on the whole time")
    add("--simulate", action="store_true", help="rehearse on the simulator, at small sizes")
    options = parser.parse_args()
    sys.stdout.reconfigure(errors="replace")
    minutes = options.minutes or (_QUICK_MINUTES if options.quick else _FULL_MINUTES)
    heading = "rectigauss on a GPU"
    if options.simulate:
        heading = "A rehearsal on the simulator: nothing here ran on a GPU"
    with tempfile.TemporaryDirectory() as results:
        steps = list(quick_steps(options))
        if not options.quick:
            steps += long_steps(options, Path(results))
        for word in options.step or ():
            if not any(word in step.title for step in steps):
                parser.error(f"no step has {word!r} in its title: {[x.title for x in steps]}")
        steps = [x for x in steps if any(word in x.title for word in options.step or [""])]
        outcomes = write_report(steps, 60 * minutes, options.output, heading)
    print(
        f"\nWrote {options.output}. It names this machine's paths, so read it before you send it."
    )
    if failed := [outcome.title for outcome in outcomes if outcome.failed]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
