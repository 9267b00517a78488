"""Lays out a budget as the table of a report, with a row for each effect or for each input."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.ops import Array

NONLINEAR = "(nonlinear)"
TOTAL = "(total)"
_ON_OUTPUT = "(output)"


class Report(NamedTuple):
    """The `rows` that each point and output has, and the columns, each (points, q, rows)."""

    rows: list[str]
    columns: dict[str, Array]


class _Row(NamedTuple):
    """One row of the report.

    Each number is (points, q) or (points, 1), or NaN if the row has none.
    """

    variance: Array
    variance_error: Array
    input: str = ""
    distribution: str = ""
    input_std: Array = np.nan
    sensitivity: Array = np.nan
    sensitivity_error: Array = np.nan


def _row_of_effect(
    arrays: Mapping[str, Array], n: int, source: Mapping[str, Any], inputs: Sequence[str]
) -> _Row:
    """Return the row of effect n.

    If that moves one input alone, it shows that input's std and slope.
    """
    row = _Row(arrays["effects"][:, n], arrays["effects_error"][:, n], "", source["distribution"])
    if source["on_output"]:
        return row._replace(input=_ON_OUTPUT, input_std=np.sqrt(row.variance), sensitivity=1.0)
    moved = np.flatnonzero((source["std"] > 0).any(axis=0)).tolist()
    row = row._replace(input=", ".join(inputs[i] for i in moved))
    return _with_input(row, arrays, moved[0], source["std"]) if len(moved) == 1 else row


def _with_input(row: _Row, arrays: Mapping[str, Array], i: int, std: Array) -> _Row:
    return row._replace(
        input_std=std[:, i, None],
        sensitivity=arrays["sensitivity"][:, i],
        sensitivity_error=arrays["sensitivity_error"][:, i],
    )


def _row_of_input(
    arrays: Mapping[str, Array], i: int, sources: Sequence[Mapping[str, Any]]
) -> _Row:
    acting = [x for x in sources if not x["on_output"]]
    std = np.hypot.reduce([np.zeros(arrays["contribution"].shape[:2]), *(x["std"] for x in acting)])
    row = _Row(arrays["contribution"][:, i], arrays["contribution_error"][:, i])
    return _with_input(row, arrays, i, std)


@np.errstate(all="ignore")
def report(
    by: str,
    arrays: Mapping[str, Array],
    sources: Mapping[str, Mapping[str, Any]],
    inputs: Sequence[str],
) -> Report:
    """Lay out a budget `by` "effect" or by "input". The arrays are NumPy's, with one point a row.

    `sources` is as `budget` keeps it, with each std as (points, m).
    """
    rows = {x: _row_of_effect(arrays, n, sources[x], inputs) for n, x in enumerate(sources)}
    total = arrays["nonlinear"] + arrays["effects"].sum(axis=1)
    labelled = list(rows.items())
    if by == "input":
        labelled = [
            (x, _row_of_input(arrays, i, [*sources.values()])) for i, x in enumerate(inputs)
        ]
        labelled += [(name, row) for name, row in rows.items() if sources[name]["on_output"]]
    # The nonlinear part is the total less the shares, so its error bounds that of the total.
    labelled.append((NONLINEAR, _Row(arrays["nonlinear"], arrays["nonlinear_error"])))
    labelled.append((TOTAL, _Row(total, arrays["nonlinear_error"])))
    names, each = zip(*labelled, strict=True)
    found = {
        field: np.stack([np.broadcast_to(x, total.shape) for x in values], axis=-1)
        for field, values in zip(_Row._fields, zip(*each, strict=True), strict=True)
    }
    variance = found["variance"]
    found["std"] = np.copysign(np.sqrt(np.abs(variance)), variance)
    found["percent"] = 100 * variance / total[..., None]
    order = ["input", "distribution"] * (by == "effect")
    order += ["input_std", "sensitivity", "std", "variance", "percent"]
    order += ["sensitivity_error", "variance_error"]
    return Report(list(names), {name: found[name] for name in order})
