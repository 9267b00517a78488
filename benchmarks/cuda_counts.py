"""Counts what one `propagate` asks of a GPU, on the simulator.

python benchmarks/cuda_counts.py [--workload NAME] [--seed N] [--activation NAME]
python benchmarks/cuda_counts.py --estimate POINTS [--estimate POINTS] [--uncertainty PART]
"""

import argparse
import collections
import sys
from pathlib import Path

import deep
import rectigauss as rg
import workloads
from devices import Absent

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests/helpers"))

import simulator

_HEADINGS = "Launches", "Waits", "FP64 slots a pair", "Lanes in use", "All slots a pair"


def _cells(device: simulator.Device, workload: workloads.Workload, activation: str) -> list[str]:
    cupy = sys.modules["cupy"]
    (layers, mean, cov) = workload
    model = rg.MLP(layers, activation)
    arrays = (cupy.asarray(mean), cupy.asarray(cov))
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
    return [
        str(kinds["launch"] + kinds["product"]),
        str(kinds["wait"]),
        f"{counts.fp64_slots / pairs:,.1f}",
        f"{100 * counts.fp64_used / counts.fp64_slots:.0f} %",
        f"{counts.slots / pairs:,.0f}",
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
    parser.add_argument("--estimate", type=int, action="append", help="points of globalemu")
    parser.add_argument("--uncertainty", type=float, default=0.01, help="for --estimate")
    options = parser.parse_args()
    device = simulator.install()
    if options.estimate:
        print("Counts from a simulator.\n\n| Points | Launches | Waits |\n|--:|--:|--:|")
        for n in options.estimate:
            given = deep.problem(
                options.networks, "globalemu", options.uncertainty, n, options.seed
            )
            print(f"| {' | '.join(_estimate_cells(device, given))} |", flush=True)
        return
    print("Counts from a simulator, in float64.\n")
    print(f"| Workload | {' | '.join(_HEADINGS)} |\n|---|{'--:|' * len(_HEADINGS)}")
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
