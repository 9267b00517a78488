"""The command `rectigauss propagate`.

The whole table is read and checked before any result is written.
"""

import argparse
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _tables as tables
from .._arguments.align.names import few, folded
from .._arguments.read.terms import INPUTS
from .._calls.predictors import input_names
from .._core.ops import Array
from .._libraries.extras import require
from .._results import columns as _columns
from .._sampler.status import Status
from . import distributions, domain, limits, output, plot
from .checks import Checks
from .columns import Columns, listed
from .effects import EffectsFile, Spelling
from .messages import about, note, on_terminal
from .method import Method
from .model import Saturation, loaded, scaled, sources
from .points import PointsTable
from .summary import Summary
from .uncertainty import UncertaintyOptions, check_beside_decimal_commas, parse_std


def _check_same_order(
    of_scaling: list[str] | None, of_points: list[str] | None, arguments: argparse.Namespace
) -> None:
    """Refuse two tables with the same names in different orders, if the model has no names."""
    first, second = ([*map(folded, names or ())] for names in (of_scaling, of_points))
    if first != second and sorted(first) == sorted(second):
        raise ValueError(
            f"{arguments.input_scaling} and {arguments.points} have the same columns in different "
            "orders, and the model has no names to tell which is right; put both in its order"
        )


@contextlib.contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[[int], Any]]:
    """Show progress if standard error is a terminal."""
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
    uncertainty: UncertaintyOptions,
    advance: Callable[[int], Any],
    m: int,
    q: int,
) -> output.ResultBlocks:
    size = method.rows_at_once(m, q)
    for values, labels in blocks:
        for start in range(0, len(values), size):
            part = values[start : start + size]
            yield method(part[:, :m], uncertainty(part)), [x[start : start + size] for x in labels]
            advance(len(part))


def _read_points(
    table: tables.Table, chosen: Columns, blocks: output.Spool, saturation: Saturation
) -> int:
    """Move the table into `blocks`, and return the number of its rows."""
    count = gaps = 0
    with _bar("reading", None) as advance:
        for block in table.blocks(chosen.inputs, list(chosen.kept.values()), chosen.uncertainties):
            # Whichever value is missing, no result of that row is known.
            block.values[incomplete := np.isnan(block.values).any(axis=1)] = np.nan
            blocks.append(block)
            saturation.add(block.values[~incomplete, : len(chosen.inputs)])
            count = count + len(block.values)
            gaps = gaps + int(incomplete.sum())
            advance(len(block.values))
    if not count:
        raise ValueError("it has no rows of numbers")
    if gaps:
        table.notes.append(f"{gaps} of {count} rows lack a value, so their results are NaN")
    return count


def _first_point(blocks: output.Spool, m: int) -> Array:
    rows = (row[:m] for values, _ in blocks for row in values if not np.isnan(row[0]))
    return next(rows, np.ones(m))


def _check_files(arguments: argparse.Namespace) -> None:
    scalings = arguments.input_scaling, arguments.output_scaling
    ranges = arguments.domain and Path(arguments.domain[:255])
    uncertainties = arguments.cov, arguments.corr, arguments.effects
    given = list(filter(None, (arguments.points, *uncertainties, *scalings, ranges)))
    if given.count(tables.STANDARD_INPUT) > 1:
        raise ValueError("only one table can come from standard input")
    for path in (arguments.output, *filter(None, [arguments.plot])):
        output.check_target(path, [*sources(arguments.model), *given])
    if (
        arguments.plot
        and arguments.output
        and arguments.plot.resolve() == arguments.output.resolve()
    ):
        raise ValueError(f"{arguments.plot}: the plot would replace the output")


def _report_shortfall(method: Method, arguments: argparse.Namespace, count: int) -> None:
    if method.unconverged:
        of_limits = f" or --limit-tolerance {arguments.limit_tolerance or 0.01}" * bool(
            method.limits
        )
        note(
            f"{method.unconverged} of {count} rows did not reach --tolerance "
            f"{arguments.tolerance}{of_limits} within --max-draws {arguments.max_draws}; they have "
            "converged = 0"
        )
    for text in (text for cause, text in method.causes.items() if cause != Status.SLOW):
        note(f"some rows {text}")


class _ResultNames(NamedTuple):
    """What the results call the inputs, the outputs and the effects."""

    inputs: list[str]
    outputs: list[str]
    effects: list[str]


def _bind(
    effects: EffectsFile,
    inputs: Spelling,
    names: _ResultNames,
    points: PointsTable,
    uncertainty: UncertaintyOptions,
) -> None:
    """Match the file of effects to the table, and say what the user should know of that."""
    effects.bind(inputs, Spelling("output", [names.outputs], range(len(names.outputs))))
    with about(effects.path):
        for place, column in effects.pairs:
            points.table.check_units(points.chosen.inputs[place], points.chosen.of_effects[column])
        if len(set(names.effects)) < len(names.effects):
            raise ValueError(f"effect {INPUTS!r} has the name of the other uncertainty; rename it")
    uncertainty.note_order(effects.unlabelled)
    if effects.shared:
        note(
            f"{effects.path}: shared plays no part in {few(effects.shared)}, since each row gets a "
            "result of its own. For an average of rows, use rectigauss.joint"
        )


def _write(
    arguments: argparse.Namespace,
    method: Method,
    names: _ResultNames,
    kept: list[str],
    results: output.ResultBlocks,
    kind: str,
) -> None:
    """Write the results, once it is clear that no two of their columns have the same name."""
    titles = _columns.titles(
        method.fields, names.outputs, names.inputs, names.effects, names.effects
    )
    labels = {"outputs": names.outputs} if arguments.outputs else {}
    labels |= {"effect_names": names.effects} if names.effects else {}
    with about(arguments.points):
        if clash := set(kept) & set([*method.fields, *labels] if kind == "npz" else titles):
            raise ValueError(f"the kept column {min(clash)!r} has the name of a result")
    with output.target(arguments.output) as file:
        if kind == "npz":
            output.write_npz(file, results, kept, method.fields, labels)
        else:
            write = output.write_parquet if kind == "parquet" else output.write_csv
            write(file, results, [*kept, *titles])


def run(arguments: argparse.Namespace) -> None:
    model, scaled_names = scaled(loaded(arguments), arguments)
    method = Method(model, arguments)
    known = input_names(model)
    _check_files(arguments)
    kind = output.format_of(arguments.output)
    plot_kind = arguments.plot and plot.format_of(arguments.plot)
    effects = arguments.effects and EffectsFile(arguments.effects)

    with contextlib.ExitStack() as stack:
        points = PointsTable(stack, arguments, model, effects.columns if effects else {})
        table = points.table
        chosen = points.chosen
        header = table.header and [table.header[n] for n in chosen.inputs]
        m = len(chosen.inputs)
        std = None if arguments.std is None else parse_std(arguments.std, m, arguments.decimal)
        _check_same_order(scaled_names, header, arguments)
        uncertainty = UncertaintyOptions(arguments, std, known, chosen, header, effects)
        inputs = _columns.input_names(m, known, header)
        spelling = Spelling("input", [inputs, *filter(None, [header])], known or range(m))
        normal_effects = not effects or effects.is_normal
        method.distribute(distributions.parsed(arguments.distribution, inputs), normal_effects)
        ranges = None
        if arguments.domain is not None:
            ranges = domain.parsed(arguments.domain, spelling, known or header, arguments.decimal)
        blocks = output.Spool(stack)
        saturation = Saturation(model)
        with points.advising():
            count = _read_points(table, chosen, blocks, saturation)
        q = method.outputs(_first_point(blocks, m))
        stated = None if arguments.outputs is None else listed([arguments.outputs])
        outputs = _columns.names_of("--outputs", stated, q, "y")
        names = _ResultNames(inputs, outputs, uncertainty.effect_names)
        method.limits = limits.parsed(arguments.lower, arguments.upper, outputs)
        if effects:
            _bind(effects, spelling, names, points, uncertainty)
        independent = arguments.sobol and not effects
        checks = Checks(model, inputs, outputs, arguments.effects, independent, ranges)
        if effects or independent or ranges or method.distribution:
            for values, _ in blocks:
                checks.add(values[:, :m], uncertainty(values) | method.distribution)
        if table.decimal_comma:
            check_beside_decimal_commas(arguments)
        for message in points.notes():
            note(f"{arguments.points}: {message}")
        saturation.report()
        checks.report()
        if method.reason:
            note(
                f"{method.reason}, so there is no exact answer; "
                "the results are estimates, with their standard errors"
            )
        summary = Summary(count, q) if plot_kind else None
        with _bar("propagating", count) as advance:
            results = _results(method, blocks, uncertainty, advance, m, q)
            results = summary.watching(results) if summary else results
            _write(arguments, method, names, [*chosen.kept], results, kind)
        if summary:
            figure = plot.Plot(
                summary,
                outputs,
                inputs,
                names.effects,
                [*chosen.kept],
                method.coverage,
                method.limits,
            )
            with output.target(arguments.plot) as file:
                figure.save(file, plot_kind)
        _report_shortfall(method, arguments, count)
