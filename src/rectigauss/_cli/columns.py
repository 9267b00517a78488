"""Which columns of a table are the model's inputs, their uncertainties, and identifiers."""

import csv
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._arguments.align.names import Index, few, without_unit
from .._tables.table import Table, WrongValues

# A column of standard deviations has its input's name in one of these patterns.
_PATTERNS = "{}_std", "u_{}", "u({})"
# These words mark a column of uncertainties only if nothing else gives the uncertainty.
_WORDS = "err", "error", "sd", "se", "stdev", "sigma", "unc"
_FORMS = "{{}}_{}", "{{}} {}", "{{}}{}", "{}_{{}}", "{}{{}}"


class Columns(NamedTuple):
    inputs: list[int]
    std_columns: dict[int, int]  # the column of an input's standard deviation, by the input's place
    kept: dict[str, int]  # the columns that are copied to the output, by their names there
    source: str  # where the standard deviations come from, in words
    notes: list[str]
    of_effects: dict[str, int]  # the columns that the file of effects names

    @property
    def uncertainties(self) -> list[int]:
        """All columns of standard deviations, in the order in which they are read."""
        return [*self.std_columns.values(), *self.of_effects.values()]


class HeaderIndex(Index):
    """Finds the columns of a header by their names, in another letter case if need be."""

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
    """Split the texts of an option such as --columns into their items."""
    return [item.strip() for row in csv.reader(texts, skipinitialspace=True) for item in row]


def numbers_in(item: str) -> range:
    """Return the columns that `3` or `3-7` stands for, counted from 0."""
    found = re.fullmatch(r"([1-9]\d*)(?:-([1-9]\d*))?", item, re.ASCII)
    return range(int(found[1]) - 1, int(found[2] or found[1])) if found else range(0)


def _kept(table: Table, names: HeaderIndex, keep: Sequence[str]) -> dict[str, int]:
    kept = {}
    header = table.header or []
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


def _stated(table: Table, names: HeaderIndex, items: Sequence[str], m: int | None) -> list[int]:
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


def _std_columns(names: HeaderIndex, pattern: str, bare: bool) -> dict[int, int]:
    """Map each column to that of its uncertainty, whose name follows the pattern.

    The letter case counts, since U_T would be an expanded uncertainty. With `bare`, the pattern may
    go round a name without its unit, as in u_T beside "T (K)".
    """
    found: dict[int, int] = {}
    for n, label in enumerate(names.labels):
        for name in filter(None, (label, without_unit(label).name * bare)):
            k = names.column(pattern.format(name))
            if k is not None and names.labels[k].startswith(pattern.partition("{")[0]):
                found.setdefault(n, k)
    return found


def _named_in_std(table: Table, names: HeaderIndex, name: str, option: str = "--std") -> int:
    """Find a column by its name, or as column3 by its number."""
    number = re.fullmatch(r"column([1-9]\d*)", name)
    if number and not names.find(name) and int(number[1]) <= table.width:
        return int(number[1]) - 1
    if (column := names.column(name)) is None:
        raise WrongValues(f"{option}: {name!r} is neither a number, nor a percentage, nor a column")
    return column


def _by_other_names(table: Table, names: HeaderIndex) -> dict[str, dict[int, int]]:
    """Find columns such as T_err or errT, by the pattern of their names."""
    text = " ".join(table.header or ()).casefold()
    patterns = (form.format(word) for word in _WORDS if word in text for form in _FORMS)
    found: dict[str, dict[int, int]] = {}
    for pattern in patterns:
        # Two patterns may find the same columns, since a space matches an underscore.
        if (columns := _std_columns(names, pattern, bare=True)) not in ({}, *found.values()):
            found[pattern] = columns
    return found


def _std_column_of_each(
    table: Table, names: HeaderIndex, inputs: list[int], pattern: str, found: dict[int, int]
) -> dict[int, int]:
    """Return the column of each input's standard deviation, or say which input has none."""
    if lacking := [without_unit(names.labels[n])[0] for n in inputs if n not in found]:
        items = ",".join(names.labels[found[n]] if n in found else "0" for n in inputs)
        advice = f'; if such an input is exact, pass --std "{items}"'
        other = names.require(list(map(pattern.format, lacking)), advice)[0]
        raise ValueError(
            f"column {table.column(other)} may be an expanded uncertainty, unlike the rest"
        )
    return {place: found[n] for place, n in enumerate(inputs)}


def choose(
    table: Table,
    m: int | None,
    model_names: Sequence[str] | None,
    stated: Sequence[str],
    keep: Sequence[str],
    has_uncertainty: bool,
    in_std: Mapping[int, str],
    in_effects: Mapping[str, str],
) -> Columns:
    """Decide which columns are the m inputs, their uncertainties and the identifiers.

    m is None for a function, which takes as many inputs as there are.

    `has_uncertainty` says that an option gives it. Then u_x may well be a velocity. `in_std` holds
    the columns that --std names, by the places of their inputs. `in_effects` holds those that the
    file of effects names, each with the name of an effect.
    """
    names = HeaderIndex(table.header)
    notes = []
    kept = _kept(table, names, keep)
    named = {place: _named_in_std(table, names, name) for place, name in in_std.items()}
    of_effects = {
        name: _named_in_std(table, names, name, f"std of effect {effect!r}")
        for name, effect in in_effects.items()
    }
    found = {x: _std_columns(names, x, not has_uncertainty) for x in _PATTERNS}
    for pairs in found.values():
        for column in [n for n, std_column in pairs.items() if std_column in of_effects.values()]:
            del pairs[column]
    patterns = ["{}_std"] if has_uncertainty else list(found)
    others = {} if has_uncertainty else _by_other_names(table, names)
    if stated:
        inputs = _stated(table, names, stated, m)
    elif table.header and model_names:
        advice = "; to take other columns, pass --columns"
        inputs = names.require(model_names, advice)
    else:
        taken = next(filter(None, [*map(found.get, patterns), *others.values()]), {})
        inputs = _by_position(
            table, m, {*taken.values(), *named.values(), *of_effects.values()}, kept
        )
    if any(map(numbers_in, stated)) or not (stated or (table.header and model_names)):
        unused = model_names and not stated
        notes.append(
            (f"the model's names ({few(model_names or ())}) were not found, so " if unused else "")
            + f"the inputs are taken by position, from column{'s' * (len(inputs) > 1)} "
            + few(map(table.column, inputs))
        )
    used = set(inputs)
    for name in (x for x, column in of_effects.items() if column in used):
        raise ValueError(f"std of effect {in_effects[name]!r}: column {name!r} is an input")
    if named:
        if max(named) >= len(inputs) or used & set(named.values()):
            raise ValueError("--std needs one item for each input, and no input as its column")
        taking = (f"{table.column(k)} for {table.column(inputs[n])}" for n, k in named.items())
        return Columns(
            inputs, named, kept, "--std", [*notes, f"--std takes column {few(taking)}"], of_effects
        )
    present = [x for x in found if any(n in used and k not in used for n, k in found[x].items())]
    # If an option gives the uncertainty, it wins over columns that cover only some of the inputs.
    usable = [x for x in present if x in patterns and (not has_uncertainty or used <= {*found[x]})]
    notes += [
        f"the {pattern.format('NAME')} columns are not used; the uncertainty is given otherwise"
        for pattern in present
        if pattern not in usable[:1]
    ]
    if not usable:
        paired = table.holds_uncertainties(inputs)
        usable = [x for x in others if used <= {*others[x]} and not paired]
        if not usable:
            std_columns = dict(enumerate(inputs * paired))
            return Columns(inputs, std_columns, kept, "cells such as 1.0 ± 0.1", notes, of_effects)
        shown = " and ".join(pattern.format("NAME") for pattern in usable)
        if usable[1:]:
            raise ValueError(f"it has {shown} columns; name the standard deviations with --std")
        notes.append(f"the {shown} columns are taken as standard deviations")
    std_columns = _std_column_of_each(table, names, inputs, usable[0], (found | others)[usable[0]])
    return Columns(
        inputs, std_columns, kept, f"{usable[0].format('NAME')} columns", notes, of_effects
    )
