"""The table POINTS: opening it, and if that fails, finding options that would help."""

import argparse
import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .. import _tables as tables
from .._calls.predictors import Predictor, input_names
from .._model.mlp import MLP, widths
from . import columns
from .columns import Columns
from .messages import about
from .uncertainty import columns_in_std

_MOST_TRIALS = 24


def _quoted(text: str) -> str:
    """Put text in double quotes if it needs any. Every shell knows those, cmd.exe too."""
    return text if re.fullmatch(r"[\w:.-]+", text) else f'"{text}"'


def _option(name: str, value: Any) -> str:
    return f"--{name.replace('_', '-')}" + ("" if value is True else f" {_quoted(str(value))}")


def missing_codes(texts: Sequence[str]) -> list[str]:
    return [code.strip() for text in texts for code in re.split("[,;]", text) if code.strip()]


class PointsTable:
    def __init__(
        self,
        stack: contextlib.ExitStack,
        arguments: argparse.Namespace,
        model: Predictor,
        in_effects: Mapping[str, str],
    ) -> None:
        """Open the table and choose its columns. `in_effects` is as for `columns.choose`."""
        self._in_effects = in_effects
        self._arguments = arguments
        self._known = input_names(model)
        self._m = widths(model)[0] if isinstance(model, MLP) else None
        self._stated = stated = columns.listed(arguments.columns)
        self._options = tables.TableOptions(
            least=self._m or sum(len(columns.numbers_in(x)) or 1 for x in stated) or 1,
            names=[x for x in stated if not columns.numbers_in(x)] or self._known or (),
            decimal=arguments.decimal,
            delimiter=arguments.delimiter,
            header=arguments.header,
            skip=arguments.skip,
            last=arguments.last,
            sheet=arguments.sheet,
            skip_text=arguments.skip_text,
            missing=bool(arguments.missing),
            codes=missing_codes(arguments.missing),
            adjustable=True,
        )
        with about(arguments.points):
            self._path = tables.plain_file(arguments.points, stack)
        with self.advising():
            self.table = stack.enter_context(tables.opened(self._path, self._options))
            self.chosen = self._choose(self.table, stated)
        # A function does not say how many inputs it takes, so 1,2 may be one number or two.
        self._open_width = self._m is None and not (
            stated or arguments.delimiter or arguments.decimal
        )

    def notes(self) -> list[str]:
        """List what the user should know of the reading, once the whole table has been read."""
        notes = self.table.notes + self.chosen.notes
        if self._open_width and self.table.decimal_comma and not self.table.header:
            notes.append(
                "its commas are read as decimal marks; if they part cells, pass --delimiter ,"
            )
        return notes

    def _choose(self, table: tables.Table, stated: Sequence[str]) -> Columns:
        arguments = self._arguments
        by_option = (
            arguments.std is not None or arguments.cov is not None or bool(arguments.effects)
        )
        named = columns_in_std(arguments.std)
        chosen = columns.choose(
            table, self._m, self._known, stated, arguments.keep, by_option, named, self._in_effects
        )
        for place, std_column in chosen.std_columns.items():
            table.check_units(chosen.inputs[place], std_column)
        return chosen

    def _tried(self, changes: dict[str, Any], fault: int | None) -> str:
        """Read the whole table with changed options, and return those as a user types them."""
        words = " ".join(_option(name, x) for name, x in changes.items())
        options = self._options._replace(**changes)
        with tables.opened(self._path, options) as table:
            if "sheet" in changes and self._known and not table.header:
                raise ValueError("nothing shows that this sheet holds the model's inputs")
            spare = table.width > options.least and not (table.header and self._known)
            try:
                chosen = self._choose(table, self._stated)
            except ValueError:
                if self._stated or not (spare and fault):
                    raise
                # Only the user can say which columns are the inputs. We guess the last ones, since
                # labels tend to come first.
                chosen = self._choose(table, [f"{table.width - options.least + 1}-{table.width}"])
                words += ", and name the inputs with --columns"
            blocks = table.blocks(chosen.inputs, [], chosen.uncertainties)
            if not sum(len(block.values) for block in blocks):
                raise ValueError("it has no rows of numbers")
        return words

    def _advice(self, error: ValueError) -> list[str]:
        if isinstance(error, tables.WrongValues) or "pass --skip" in str(error):
            return []
        fault = int(row[1]) if (row := re.match(r"row (\d+)", str(error))) else None
        notes, candidates = tables.other_readings(self._path, self._options, fault)
        for changes in candidates[:_MOST_TRIALS]:
            try:
                words = self._tried(changes, fault)
            except tables.WrongValues as other:
                # Advice about a further option must not hide wrong values.
                return [*notes, f"and {other}"]
            except ValueError:
                continue
            leaves_out = changes.keys() & {"skip", "last", "skip_text"}
            aim = "if the rows that this leaves out are no data" if leaves_out else "to read it"
            return [*notes, f"{aim}, pass {words}"]
        return notes

    @contextlib.contextmanager
    def advising(self) -> Iterator[None]:
        """Name the file in an error, and add options for its layout that are known to work."""
        with about(self._arguments.points):
            try:
                yield
            except ValueError as error:
                raise ValueError("; ".join([str(error), *self._advice(error)])) from error
