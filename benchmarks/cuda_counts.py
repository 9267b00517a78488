"""Counts what one `propagate` asks of a GPU, on the simulator, and the least time that would take.

    python benchmarks/cuda_counts.py [--workload NAME] [--seed N] [--activation NAME]
    python benchmarks/cuda_counts.py --estimate POINTS [--estimate POINTS] [--uncertainty PART]

The times are a model and no measurement. Each is the longer of two: the FP64 issue slots at the
card's peak rate, and the inputs and results, moved once at its peak bandwidth.
"""

import argparse
import collections
import sys
from pathlib import Path
from typing import NamedTuple

import deep
import rectigauss as rg
import workloads
from devices import Absent

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests/helpers"))

import simulator


class Card(NamedTuple):
    name: str
    fp64_slots: float  # a second: multiprocessors, times FP64 lanes on each, times the boost clock
    bandwidth: float  # bytes a second


CARDS = Card("A100", 108 * 32 * 1.41e9, 1.555e12), Card("T4", 40 * 2 * 1.59e9, 3.2e11)
_HEADINGS = "Launches", "Waits", "FP64 slots a pair", "Lanes in use", "All slots a pair"


def _cells(device: simulator.Device, workload: workloads.Workload, activation: str) -> list[str]:
    cupy, (layers, mean, cov) = sys.modules["cupy"], workload
    model, arrays = rg.MLP(layers, activation), (cupy.asarray(mean), cupy.asarray(cov))
    rg.propagate(model, arrays[0][:1], std=0, kernel="fused")  # the first use
    with device.recording() as events:
        out = rg.propagate(model, *arrays, kernel="fused")
    error = abs(out.cov.get() / rg.propagate(model, mean, cov).cov - 1).max()
    if device.faults or not error < 1e-9:
        sys.exit(f"the result is off by {error:.1e}, with the faults {device.faults}")
    kinds = collections.Counter(event.kind for event in events)
    counts = simulator.Counts(*map(sum, zip(*(event.counts for event in events), strict=True)))
    p = len(layers[0][1])
    pairs = len(mean) * p * (p - 1) / 2
    size = sum(x.nbytes for x in (*arrays, *out, *layers[0], *layers[1]))
    seconds = (max(counts.fp64_slots / card.fp64_slots, size / card.bandwidth) for card in CARDS)
    return [
        str(kinds["launch"] + kinds["product"]),
        str(kinds["wait"]),
        f"{counts.fp64_slots / pairs:,.1f}",
        f"{100 * counts.fp64_used / counts.fp64_slots:.0f} %",
        f"{counts.slots / pairs:,.0f}",
        *(f"{1e6 * x:,.0f} µs" for x in seconds),
    ]


def _estimate_cells(device: simulator.Device, given: deep.Problem) -> list[str]:
    """In float32, which the simulator runs sooner."""
    cupy = sys.modules["cupy"]
    points, std = (cupy.asarray(x, "float32") for x in given[1:])
    rg.relu_moments(points[:1, :1], std[None, :1], kernel="fused")  # the first use
    with device.recording(instructions=False) as events:
        out = rg.estimate(given.model, points, std=std)
    expected = rg.estimate(given.model, points.get(), std=std.get())
    error = abs(out.std.get() / expected.std - 1).max()
    if device.faults or not error < 1e-2:
        sys.exit(f"the std is off by {error:.1e}, with the faults {device.faults}")
    kinds = collections.Counter(event.kind for event in events)
    return [f"{x:,}" for x in (len(points), kinds["launch"] + kinds["product"], kinds["wait"])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--workload", choices=workloads.NAMES, action="append", help="repeatable")
    parser.add_argument("--activation", default="relu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--networks", type=Path, default=Path("../shared/networks"))
    parser.add_argument("--estimate", type=int, action="append", help="so many points of globalemu")
    parser.add_argument("--uncertainty", type=float, default=0.01, help="for --estimate")
    options, device = parser.parse_args(), simulator.install()
    if options.estimate:
        print("Counts from a simulator.\n\n| Points | Launches | Waits |\n|--:|--:|--:|")
        for n in options.estimate:
            given = deep.problem(
                options.networks, "globalemu", options.uncertainty, n, options.seed
            )
            print(f"| {' | '.join(_estimate_cells(device, given))} |", flush=True)
        return
    headings = [*_HEADINGS, *(f"{card.name}, at least" for card in CARDS)]
    print("Counts from a simulator, in float64. The times are a model: nothing ran on a GPU.\n")
    print(f"| Workload | {' | '.join(headings)} |\n|---|{'--:|' * len(headings)}")
    for name in options.workload or workloads.NAMES:
        try:
            workload = workloads.make(name, options.seed, options.networks)
        except Absent as absence:
            print(f"| `{name}` | left out: {absence} |")
            continue
        print(
            f"| `{name}` | {' | '.join(_cells(device, workload, options.activation))} |", flush=True
        )


if __name__ == "__main__":
    main()
