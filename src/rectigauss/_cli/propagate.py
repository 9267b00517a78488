"""`rectigauss propagate`. The whole table is read and checked before any result is written."""

import argparse
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .. import _tables as tables
from .._arguments.names import folded
from .._core.ops import Array
from .._core.sampling.stopping import Status
from .._libraries.extras import require
from .._model import MLP, widths
from .._predictors import Predictor, input_names
from . import columns, distributions, output
from .columns import Columns
from .messages import about, note, on_terminal
from .method import Method
from .model import Saturation, loaded, scaled, sources
from .uncertainty import Uncertainty, check_beside_decimal_commas, parse_std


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


@contextlib.contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[[int], Any]]:
    """Shows progress if standard error is a terminal."""
    if on_terminal():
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
    uncertainty: Uncertainty,
    advance: Callable[[int], Any],
    m: int,
    q: int,
) -> output.Results:
    size = method.rows_at_once(m, q)
    for values, labels in blocks:
        for start in range(0, len(values), size):
            part = values[start : start + size]
            yield method(part[:, :m], uncertainty(part)), [x[start : start + size] for x in labels]
            advance(len(part))


def _open_points(
    stack: contextlib.ExitStack, arguments: argparse.Namespace, model: Predictor
) -> tuple[tables.Table, Columns]:
    m = widths(model)[0] if isinstance(model, MLP) else None
    known, stated = input_names(model), columns.listed(arguments.columns)
    options = tables.Options(
        least=m or sum(len(columns.numbers_in(x)) or 1 for x in stated) or 1,
        names=[x for x in stated if not columns.numbers_in(x)] or known or (),
        decimal=arguments.decimal,
        delimiter=arguments.delimiter,
        header=arguments.header,
        skip=arguments.skip,
        sheet=arguments.sheet,
        missing=arguments.missing is not None,
        adjustable=True,
    )
    table = stack.enter_context(tables.opened(arguments.points, options))
    by_option = arguments.std is not None or arguments.cov is not None
    return table, columns.choose(table, m, known, stated, arguments.keep, by_option)


def _read_points(
    table: tables.Table, chosen: Columns, blocks: output.Spool, saturation: Saturation
) -> int:
    """Moves the table into `blocks`, and returns the number of its rows."""
    count = gaps = 0
    with _bar("reading", None) as advance:
        for block in table.blocks(chosen.inputs, list(chosen.kept.values()), chosen.spreads):
            # Whichever value is missing, no result of that row is known.
            block.values[incomplete := np.isnan(block.values).any(axis=1)] = np.nan
            blocks.append(block)
            saturation.add(block.values[~incomplete, : len(chosen.inputs)])
            count, gaps = count + len(block.values), gaps + int(incomplete.sum())
            advance(len(block.values))
    if not count:
        raise ValueError("it has no rows of numbers")
    if gaps:
        table.notes.append(f"{gaps} of {count} rows lack a value, so their results are NaN")
    return count


def _first_point(blocks: output.Spool, m: int) -> Array:
    rows = (row[:m] for values, _ in blocks for row in values if not np.isnan(row[0]))
    return next(rows, np.ones(m))


def _input_names(m: int, *spellings: Sequence[str] | None) -> Sequence[str]:
    """As the columns of a budget have them."""
    usable = (x for x in spellings if x and len(set(x) - {""}) == m)
    return next(usable, [f"x{n}" for n in range(m)])


def run(arguments: argparse.Namespace) -> None:
    (model, scaled_names), path = scaled(loaded(arguments), arguments), arguments.output
    method, known = Method(model, arguments), input_names(model)
    scalings = arguments.input_scaling, arguments.output_scaling
    given = list(filter(None, (arguments.points, arguments.cov, arguments.corr, *scalings)))
    if given.count(tables.STANDARD_INPUT) > 1:
        raise ValueError("only one table can come from standard input")
    output.check_target(path, [*sources(arguments.model), *given])
    npz = path is not None and path.suffix.lower() == ".npz"

    with contextlib.ExitStack() as stack:
        with about(arguments.points):
            table, chosen = _open_points(stack, arguments, model)
        names, kept = table.header and [table.header[n] for n in chosen.inputs], [*chosen.kept]
        m = len(chosen.inputs)
        std = None if arguments.std is None else parse_std(arguments.std, m, arguments.decimal)
        _check_same_order(scaled_names, names, arguments)
        uncertainty = Uncertainty(arguments, std, known, chosen, names)
        inputs = _input_names(m, known, names)
        method.distribute(distribution := distributions.parsed(arguments.distribution, inputs))
        blocks, saturation = output.Spool(stack), Saturation(model)
        with about(arguments.points):
            count = _read_points(table, chosen, blocks, saturation)
        points = (values for values, _ in blocks)
        distributions.check(distribution, arguments.sobol, points, uncertainty, inputs)
        q = method.outputs(_first_point(blocks, m))
        titles = output.column_names(method.fields, q, inputs)
        with about(arguments.points):
            if clash := set(kept) & set(method.fields if npz else titles):
                raise ValueError(f"the kept column {min(clash)!r} has the name of a result")
        if table.decimal_comma:
            check_beside_decimal_commas(arguments.std)
        for message in table.notes + chosen.notes:
            note(f"{arguments.points}: {message}")
        saturation.report()
        if method.reason:
            note(
                f"{method.reason}, so there is no exact answer; "
                "the results are estimates, with their standard errors"
            )
        with output.target(path) as file, _bar("propagating", count) as advance:
            results = _results(method, blocks, uncertainty, advance, m, q)
            if npz:
                output.write_npz(file, results, kept, method.fields)
            else:
                output.write_csv(file, results, [*kept, *titles], method.fields)
        if method.unconverged:
            note(
                f"{method.unconverged} of {count} rows did not reach --tolerance "
                f"{arguments.tolerance} within --max-draws {arguments.max_draws}; they have "
                "converged = 0"
            )
        for text in (text for cause, text in method.causes.items() if cause != Status.SLOW):
            note(f"some rows {text}")
