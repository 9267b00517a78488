"""`rectigauss propagate`. The whole table is read and checked before any result is written."""

import argparse
import contextlib
import math
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arguments.faults import InvalidUncertainty
from .._core.ops import Array
from .._libraries.extras import require
from .._model import MLP, widths
from .._propagation import propagate
from .._readers import files_of
from .._tables import table as tables
from .._tables.text import folded
from . import columns, output
from .messages import about, note
from .method import Method
from .model import Saturation, loaded, scaled


def _parse_std(text: str, m: int) -> tuple[Array, Array]:
    """The absolute and the relative part of each input's standard deviation."""
    items = re.split(r"\s*[,;]\s*|\s+(?!%)", text.strip())
    if len(items) not in (1, m):
        raise ValueError(
            f"--std has {len(items)} values; expected 1, or {m} as the model has {m} inputs "
            "(write decimals with a point)"
        )
    parts = np.zeros((2, len(items)))
    for n, item in enumerate(items):
        relative = item.endswith("%")
        try:
            value = float(item.removesuffix("%"))
        except ValueError:
            raise ValueError(f"--std: {item!r} is neither a number nor a percentage") from None
        if not 0 <= value < math.inf:
            raise ValueError(f"--std: {item!r} is negative or not finite")
        parts[int(relative), n] = value / 100 if relative else value
    if len(items) == 2 and re.fullmatch(r"\d+,(0\d+|\d+%)", text.strip()):
        raise ValueError(
            f"--std {text} is ambiguous; write decimals with a point, or separate with ';'"
        )
    return parts[0] * np.ones(m), parts[1]


def _check_sources(arguments: argparse.Namespace, in_table: bool) -> None:
    sources = {
        "--std": arguments.std is not None,
        "--cov": arguments.cov,
        "NAME_std columns": in_table,
    }
    given = [name for name, present in sources.items() if present]
    if not given:
        raise ValueError(
            "no uncertainty was given: pass --std or --cov, "
            f"or add NAME_std columns to {arguments.points}"
        )
    if len(given) > 1:
        raise ValueError(f"the uncertainty was given twice, by {' and by '.join(given)}; use one")
    if arguments.cov and arguments.corr:
        raise ValueError(
            "--corr goes with standard deviations; --cov already holds the correlations"
        )


def _check_same_order(
    of_scaling: list[str] | None, of_points: list[str] | None, arguments: argparse.Namespace
) -> None:
    """Where the model has no names, both tables are taken in order, and so must agree."""
    first, second = ([*map(folded, names or ())] for names in (of_scaling, of_points))
    if first != second and sorted(first) == sorted(second):
        raise ValueError(
            f"{arguments.input_scaling} and {arguments.points} have the same columns in different "
            "orders, and the model has no names to tell which is right; put both in its order"
        )


def _matrix(arguments: argparse.Namespace, model: MLP, names: list[str] | None) -> dict[str, Array]:
    """The argument `cov` or `corr`, if there is one, once it is known to be valid."""
    key, m = "cov" if arguments.cov else "corr", widths(model)[0]
    if (path := arguments.cov or arguments.corr) is None:
        return {}
    with about(path):
        options, known = tables.Options(arguments.decimal), model.input_names
        matrix = columns.read_matrix(path, m, known or names, bool(known), options)
        try:
            trial = MLP([(np.zeros(m), 0)])
            propagate(trial, np.zeros(m), std=1.0 if key == "corr" else None, **{key: matrix})
        except InvalidUncertainty as error:
            reason = re.sub(
                r"entry \[(\d+), (\d+)\]",
                lambda at: f"row {int(at[1]) + 1}, column {int(at[2]) + 1} of the matrix",
                error.args[2],
            )
            raise ValueError(reason) from None
    return {key: matrix}


@contextlib.contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[[int], Any]]:
    """Shows progress if standard error is a terminal."""
    if sys.stderr.isatty():
        try:
            tqdm = require("tqdm", "progress", "the progress bar").tqdm
        except ImportError as error:
            if total:
                note(str(error))
        else:
            with tqdm(desc=label, total=total, unit="row", leave=total is not None) as bar:
                yield bar.update
            return
    yield lambda count: None


def _results(
    method: Method,
    blocks: output.Spool,
    uncertainty: Callable[[Array], dict[str, Array]],
    advance: Callable[[int], Any],
) -> output.Results:
    m, size = widths(method.model)[0], method.rows_at_once
    for values, labels in blocks:
        for start in range(0, len(values), size):
            part = values[start : start + size]
            yield method(part[:, :m], uncertainty(part)), [x[start : start + size] for x in labels]
            advance(len(part))


def run(arguments: argparse.Namespace) -> None:
    (model, scaled_names), path = scaled(loaded(arguments), arguments), arguments.output
    (m, *_, q), method = widths(model), Method(model, arguments)
    if path:
        scalings = arguments.input_scaling, arguments.output_scaling
        others = filter(None, (arguments.points, arguments.cov, arguments.corr, *scalings))
        output.check_target(path, [*files_of(arguments.model), *others])
    npz = path is not None and path.suffix.lower() == ".npz"
    std = None if arguments.std is None else _parse_std(arguments.std, m)

    with contextlib.ExitStack() as stack:
        options = tables.Options(arguments.decimal, arguments.skip)
        with about(arguments.points):
            table = stack.enter_context(
                tables.opened(arguments.points, m, model.input_names, options)
            )
            inputs, spreads, kept = columns.choose(table, m, model.input_names, arguments.keep)
            if clash := kept.keys() & (
                method.fields if npz else output.column_names(method.fields, q)
            ):
                raise ValueError(f"the kept column {min(clash)!r} has the name of a result")
        given_names = table.header and [table.header[n] for n in inputs]
        _check_same_order(scaled_names, given_names, arguments)
        _check_sources(arguments, bool(spreads))
        matrix = _matrix(arguments, model, given_names)

        def uncertainty(values: Array) -> dict[str, Array]:
            if std is not None:
                return {
                    "std": std[0] + std[1] * np.abs(values) if std[1].any() else std[0],
                    **matrix,
                }
            return {"std": values[:, m:], **matrix} if spreads else matrix

        blocks, count, saturation = output.Spool(stack), 0, Saturation(model)
        with about(arguments.points), _bar("reading", None) as advance:
            for block in table.blocks(inputs + spreads, list(kept.values()), len(spreads)):
                blocks.append(block)
                saturation.add(block.values[:, :m])
                count += len(block.values)
                advance(len(block.values))
            if not count:
                raise ValueError("it has no rows of numbers")
        for message in table.notes:
            note(f"{arguments.points}: {message}")
        saturation.report()
        if method.reason:
            note(
                f"{arguments.model} has {method.reason}, so there is no exact answer; "
                "the results are estimates, with their standard errors"
            )
        with output.target(path) as file, _bar("propagating", count) as advance:
            results = _results(method, blocks, uncertainty, advance)
            if npz:
                output.write_npz(file, results, list(kept), method.fields)
            else:
                output.write_csv(file, results, list(kept), method.fields, q)
        if method.unconverged:
            note(
                f"{method.unconverged} of {count} rows did not reach --tolerance "
                f"{arguments.tolerance} within --max-draws {arguments.max_draws}; they have "
                "converged = 0"
            )
