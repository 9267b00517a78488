"""Lays out results as named columns, for `to_frame` and for the command line."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._arguments.align.names import few
from .._arguments.read.labelled import texts
from .._core.ops import Array

INDICES = ("first_order", "total_order", "first_order_error", "total_order_error")
OF_EACH_INPUT = ("contribution", "contribution_error", *INDICES)
OF_EACH_EFFECT = {"effects": "effect", "effects_error": "effect_error"}  # with their titles
BUDGET_ERRORS = ("contribution_error", "nonlinear_error")
OF_THE_POINT = ("outside", "inside", "error", "converged")  # These have no axis of outputs.
# These results get columns, in this order. The column of "cov" is the std.
FIELDS = (
    *("mean", "cov", "prediction", "contribution", "nonlinear", "effects"),
    *(*BUDGET_ERRORS, "effects_error", "mean_error", "std_error"),
    *("low", "high", "interval_error", *INDICES, *OF_THE_POINT),
)


def names_of(option: str, given: str | Iterable[Any] | None, count: int, letter: str) -> list[str]:
    """Return the names of the inputs or the outputs. By default they are `letter` and a number."""
    if given is None:
        return [f"{letter}{n}" for n in range(count)]
    names = texts([given] if isinstance(given, str) else list(given))
    if not len(names) == len(set(names) - {""}) == count:
        raise ValueError(f"{option} is {few(map(repr, names))}; expected {count} different names")
    return names


def input_names(m: int, *spellings: Sequence[str] | None) -> list[str]:
    """Return the first of the spellings that has m different names, or else x0, x1 and so on."""
    usable = (x for x in spellings if x and len(x) == len(set(x) - {""}) == m)
    return names_of("inputs", next(usable, None), m, "x")


def titles(
    fields: Sequence[str],
    outputs: Sequence[str],
    inputs: Sequence[str],
    effects: Sequence[str] = (),
    groups: Sequence[str] = (),
) -> list[str]:
    """Name the columns. Sobol indices have one for each of the `groups`, or else of the inputs."""
    special = {field: [f"{field}_{name}" for name in inputs] for field in OF_EACH_INPUT}
    special |= {field: [f"{field}_{name}" for name in groups] for field in INDICES if groups}
    special |= {x: [f"{title}_{name}" for name in effects] for x, title in OF_EACH_EFFECT.items()}
    special |= {"cov": ["std"]} | {field: [] for field in OF_THE_POINT}
    each = [x for field in fields for x in special.get(field, [field])]
    found = [f"{output}_{x}" for output in outputs for x in each]
    if len(set(found)) < len(found):
        twice = next(x for x in found if found.count(x) > 1)
        raise ValueError(f"with these names, two columns would be called {twice!r}")
    return found + [field for field in fields if field in OF_THE_POINT]


def columns(arrays: Mapping[str, Array]) -> list[Array]:
    """List the columns in the order of `titles`. The first axis of each array counts the rows."""
    each = [
        np.sqrt(np.linalg.diagonal(x)) if field == "cov" else x
        for field, x in arrays.items()
        if field not in OF_THE_POINT
    ]
    last = [x for field, x in arrays.items() if field in OF_THE_POINT]
    if not each:
        return last
    table = np.concatenate([x if x.ndim == 3 else x[:, None] for x in each], axis=1)
    found = [column for output in np.ascontiguousarray(table.T) for column in output]
    return found + last
