"""Which columns of a table are the model's inputs, their uncertainties, and identifiers."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._arguments.names import Index, few, without_unit
from .._tables.table import Table


class Columns(NamedTuple):
    inputs: list[int]
    spreads: list[int]  # the column of each input's standard deviation, or none at all
    kept: dict[str, int]  # by their names in the output
    source: str  # what the spreads are, in words
    notes: list[str]


class Names(Index):
    """Those of a header, in another letter case if need be."""

    def __init__(self, header: Sequence[str] | None) -> None:
        super().__init__(header or [], in_header=True)

    def column(self, name: str) -> int | None:
        if len(found := self.find(name)) > 1:
            raise ValueError(
                f"columns {found[0] + 1} and {found[1] + 1} of the header are both {name!r}"
            )
        return found[0] if found else None

    def require(self, names: Sequence[str], advice: str = "") -> list[int]:
        found = list(map(self.column, names))
        if missing := [repr(name) for name, n in zip(names, found, strict=True) if n is None]:
            raise ValueError(
                f"the header has no column {few(missing)}; it has {few(self.labels)}{advice}"
            )
        if len(set(found)) < len(found):
            raise ValueError(f"one column of the header would stand for two of {few(names)}")
        return [n for n in found if n is not None]


def listed(texts: Sequence[str]) -> list[str]:
    """The items of --columns."""
    return [item.strip() for row in csv.reader(texts, skipinitialspace=True) for item in row]


def numbers_in(item: str) -> range:
    """The columns that `3` or `3-7` stands for, counted from 0."""
    found = re.fullmatch(r"([1-9]\d*)(?:-([1-9]\d*))?", item, re.ASCII)
    return range(int(found[1]) - 1, int(found[2] or found[1])) if found else range(0)


def _kept(table: Table, names: Names, keep: Sequence[str]) -> dict[str, int]:
    kept, header = {}, table.header or []
    for name in keep:
        if names.column(name) is None and name.isdecimal() and 1 <= int(name) <= table.width:
            column = int(name) - 1
            kept[(header and header[column]) or f"column{name}"] = column
        elif header:
            kept[name] = names.require([name])[0]
        else:
            raise ValueError(
                f"it has no header, so --keep {name} must be a number from 1 to {table.width}"
            )
    return kept


def _stated(table: Table, names: Names, items: Sequence[str], m: int | None) -> list[int]:
    inputs: list[int] = []
    for item in items:
        numbers = numbers_in(item)
        if numbers and not (names.find(item) and names.has_all(items)):
            if numbers.stop > table.width:
                raise ValueError(f"--columns has {item}, but the table has {table.width} columns")
            inputs += numbers
        elif table.header:
            inputs += names.require([item])
        else:
            raise ValueError(
                f"it has no header with {item!r}; give --columns as numbers from 1 to {table.width}"
            )
    if m and len(inputs) != m:
        raise ValueError(f"--columns gives {len(inputs)} columns for the model's {m} inputs")
    if len(set(inputs)) < len(inputs):
        raise ValueError("--columns gives one column twice")
    return inputs


def _by_position(table: Table, m: int | None, taken: set[int], kept: dict[str, int]) -> list[int]:
    header = table.header or []
    # An identifier must not stand in for a missing input, so a kept column is never one.
    taken = taken | set(kept.values()) | table.index
    inputs = [column for column in range(table.width) if column not in taken]
    inputs = inputs if len(inputs) == m else [n for n in inputs if n not in table.blank]
    if inputs and m in (None, len(inputs)):
        return inputs
    if m is None:
        raise ValueError("it has no column left for the inputs; name them with --columns")
    if len(inputs) > m:
        advice = "; name the other columns with --keep, or the inputs with --columns"
    elif table.width < m:
        advice = ""
    else:
        advice = ", not counting --keep" * bool(kept) + "; name the inputs with --columns"
    shown = f" ({few(header[n] for n in inputs)})" if header else ""
    raise ValueError(f"it has {len(inputs)} columns{shown} for the model's {m} inputs{advice}")


def _spread_columns(names: Names, pattern: str, bare: bool) -> dict[int, int]:
    """For each column that has one, that of its uncertainty. U_T would be an expanded one.

    With `bare`, the pattern may go round a name without its unit, as in u_T beside "T (K)".
    """
    found: dict[int, int] = {}
    for n, label in enumerate(names.labels):
        for name in filter(None, (label, without_unit(label)[0] * bare)):
            k = names.column(pattern.format(name))
            if k is not None and names.labels[k].startswith(pattern.partition("{")[0]):
                found.setdefault(n, k)
    return found


def choose(
    table: Table,
    m: int | None,
    model_names: Sequence[str] | None,
    stated: Sequence[str],
    keep: Sequence[str],
    has_uncertainty: bool,
) -> Columns:
    """m is None for a function, which takes as many inputs as there are.

    `has_uncertainty` says that an option gives it. Then u_x may well be a velocity.
    """
    names, notes = Names(table.header), []
    kept = _kept(table, names, keep)
    found = {x: _spread_columns(names, x, not has_uncertainty) for x in ("{}_std", "u_{}", "u({})")}
    patterns = ["{}_std"] if has_uncertainty else list(found)
    if stated:
        inputs = _stated(table, names, stated, m)
    elif table.header and model_names:
        advice = "; to take other columns, pass --columns"
        inputs = names.require(model_names, advice)
    else:
        taken = next((found[pattern] for pattern in patterns if found[pattern]), {})
        inputs = _by_position(table, m, set(taken.values()), kept)
    if any(map(numbers_in, stated)) or not (stated or (table.header and model_names)):
        unused = model_names and not stated
        notes.append(
            (f"the model's names ({few(model_names or ())}) were not found, so " if unused else "")
            + f"the inputs are taken by position, from column{'s' * (len(inputs) > 1)} "
            + few(map(table.column, inputs))
        )
    used = set(inputs)
    present = [x for x in found if any(n in used and k not in used for n, k in found[x].items())]
    chosen = next((pattern for pattern in present if pattern in patterns), None)
    notes += [
        f"the {pattern.format('NAME')} columns are not used; the uncertainty is given otherwise"
        for pattern in present
        if pattern != chosen
    ]
    if chosen is None:
        paired = table.holds_uncertainties(inputs)
        return Columns(inputs, inputs * paired, kept, "cells such as 1.0 ± 0.1", notes)
    if lacking := [without_unit(names.labels[n])[0] for n in inputs if n not in found[chosen]]:
        other = names.require(list(map(chosen.format, lacking)))[0]
        raise ValueError(
            f"column {table.column(other)} may be an expanded uncertainty, unlike the rest"
        )
    spreads = [found[chosen][n] for n in inputs]
    return Columns(inputs, spreads, kept, f"{chosen.format('NAME')} columns", notes)
