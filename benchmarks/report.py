"""The JSON, the table of ratios and the plot of error against time."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from rectigauss._engines import cpu
from rectigauss._libraries.numpy import cpu_engine

NOTES: list[str] = []


class Record(NamedTuple):
    case: str
    method: str
    seconds: float  # the median
    first_call: float  # which includes any compilation
    error: float
    cores: float  # processor time over wall time
    extrapolated: bool  # from a part of the points


def _table(records: Sequence[Record]) -> str:
    baselines = {r.case: r.seconds for r in records if r.method == "baseline"}
    relus = {r.case: r.seconds for r in records if r.method in ("relu", "forward")}
    lines = [
        "| Case | Method | Time (ms) | Baseline / this | This / ReLU or forward | First call (ms) "
        "| Cores | Error |",
        "|---|---|--:|--:|--:|--:|--:|--:|",
    ]
    cases = list(dict.fromkeys(r.case for r in records))
    for r in sorted(records, key=lambda r: cases.index(r.case)):
        ratio = f"{float(f'{baselines[r.case] / r.seconds:.3g}'):g}" if r.case in baselines else ""
        time = f"{float(f'{1e3 * r.seconds:.3g}'):,.10g}" + "*" * r.extrapolated
        cost = f"{r.seconds / relus[r.case]:.2f}" if r.case in relus else ""
        cells = r.case, r.method, time, ratio, cost, f"{1e3 * r.first_call:,.1f}", f"{r.cores:.1f}"
        lines.append(f"| {' | '.join(cells)} | {r.error:.0e} |")
    if any(r.extrapolated for r in records):
        lines.append("\n\\* Timed on a part of the points, and scaled to all of them.")
    return "\n".join([*lines, "", *NOTES])


def _plot(records: Sequence[Record], kind: str, path: Path, **axis: Any) -> None:
    """A panel for each case of this kind, and a line for each method."""
    cases = list(dict.fromkeys(r.case for r in records if r.case.startswith(kind + " ")))
    if not cases:
        return
    columns = min(3 if len(cases) < 9 else 4, len(cases) + 1)
    rows = math.ceil((len(cases) + 1) / columns)
    figure = Figure((3.7 * columns, 3.2 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    families = list(dict.fromkeys(r.method.partition(",")[0] for r in records if r.case in cases))
    for case, panel in zip(cases, axes, strict=False):
        for family, marker in zip(
            families, "s*Dv^<oPX>" if kind == "propagate" else "*sDv^<", strict=False
        ):
            found = [r for r in records if (r.case, r.method.partition(",")[0]) == (case, family)]
            errors = [max(r.error, 1e-16) for r in found]
            size = 13 if marker == "*" else 6
            panel.loglog([r.seconds for r in found], errors, marker=marker, ms=size, label=family)
        panel.set(title=case.split()[1], **axis)
        panel.grid(alpha=0.3)
    for panel in axes[len(cases) :]:
        panel.axis("off")
    axes[len(cases)].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=90)


def write(folder: Path, settings: dict[str, Any], records: Sequence[Record]) -> str:
    """Writes the files, and returns the table."""
    folder.mkdir(parents=True, exist_ok=True)
    kernels = cpu_engine()
    found = None if isinstance(kernels, str) else kernels.instruction_set()
    settings = {**settings, "instruction_set": found, "threads": cpu.thread_count()}
    content = {"settings": settings, "records": [r._asdict() for r in records], "notes": NOTES}
    (folder / "results.json").write_text(json.dumps(content, indent=1) + "\n")
    table = f"{json.dumps(settings)}\n\n{_table(records)}\n"
    (folder / "ratios.md").write_text(table)
    axis = dict(xlabel="seconds", ylabel="RMS relative error of Var Y", ylim=(2e-17, 5))
    _plot(records, "propagate", folder / "error_against_time.png", **axis)
    axis = dict(xlabel="seconds for a point", ylabel="RMS error of mean and std, over std")
    _plot(records, "deep", folder / "deep_networks.png", **axis)
    return f"{table}\nWritten to {folder}"
