"""Lays out any result as a table."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from ._arguments.align.names import Index, few, warn_of_label
from ._arguments.align.order import InputOrder
from ._arguments.read.containers import in_memory
from ._arguments.read.labelled import Axis
from ._arguments.read.terms import INPUTS
from ._arguments.types import TableLike
from ._core.ops import Array
from ._libraries import library_of
from ._libraries.caller import warn
from ._libraries.numpy import NUMPY
from ._results import columns as _columns
from ._results import tables
from ._results.attributes import ORDERS_IN_USE
from ._results.report import report
from ._results.tuples import Budget, Estimate, Moments, Probability, SobolIndices

Result = Moments | Estimate | Budget | SobolIndices | Probability


def _in_numpy(found: dict[Any, Array]) -> dict[Any, Array]:
    if any((library_of(x) or NUMPY).lazy for x in found.values()):
        import dask

        (found,) = dask.compute(found)
    return {name: (library_of(x) or NUMPY).to_numpy(x) for name, x in found.items()}


def _arrays(result: Result, fields: Iterable[str]) -> dict[str, Array]:
    """Return the fields that the result has, in NumPy. Its effects become an axis."""
    found = {}
    for field in fields:
        x = getattr(result, field, None)
        if x is not None and field in _columns.OF_EACH_EFFECT:
            x = (library_of(result[0]) or NUMPY).xp.stack(list(x.values()), axis=-2)
        found[field] = x
    return _in_numpy({field: x for field, x in found.items() if x is not None})


def _fields(result: Result, by: str | None) -> list[str]:
    """List the results that the table shows. Columns that would say nothing are left out."""
    if not isinstance(result, Result):
        raise TypeError(
            f"result is a {type(result).__name__}; expected what propagate, estimate, joint, "
            "budget, sobol_indices, probability or monte_carlo returned"
        )
    if by is not None:
        if by not in ("effect", "input"):
            raise ValueError(f"by is {by!r}; expected 'effect' or 'input'")
        if not isinstance(result, Budget):
            raise TypeError(f"by is for a budget, and result is a {type(result).__name__}")
        if result.effects:  # This raises if the budget has lost them.
            return [*_columns.FIELDS, "sensitivity", "sensitivity_error"]
    if not isinstance(result, Budget):
        return list(_columns.FIELDS)
    is_sampled = "draws" in vars(result)
    has_effects = list(vars(result).get("sources", [INPUTS])) != [INPUTS]
    fields = ["contribution", "nonlinear", *["effects"] * has_effects]
    errors = [*_columns.BUDGET_ERRORS, *["effects_error"] * has_effects, "converged"]
    return fields + errors * is_sampled


def _sources(result: Result, shape: tuple[int, ...], m: int) -> dict[str, dict[str, Any]]:
    """Return what a budget has kept of each effect, with any std as (points, m) in NumPy."""
    sources = vars(result)["sources"]
    stds = _in_numpy({name: x["std"] for name, x in sources.items() if "std" in x})
    return {
        name: x | {"std": np.broadcast_to(stds.get(name, np.nan), (*shape, m)).reshape(-1, m)}
        for name, x in sources.items()
    }


def _row_for_each_sum(arrays: dict[str, Array], r: int) -> dict[str, Array]:
    """Reshape the r q numbers of each group of `joint` into r rows of q."""
    *groups, size = arrays["mean"].shape
    found = {
        x: y.reshape(*groups, r, size // r)
        for x, y in arrays.items()
        if x not in ("cov", "converged")
    }
    blocks = arrays["cov"].reshape(*groups, r, size // r, r, size // r)
    found["cov"] = np.einsum("...aiaj->...aij", blocks)
    found["converged"] = np.repeat(arrays["converged"][..., None], r, axis=-1)
    return {name: found[name] for name in arrays}


def _check_order(names: list[str]) -> None:
    """Warn that a result has lost the names of its inputs. Raise if their order may be wrong."""
    lost = (
        "the result has lost the names of its inputs, as it does when it is rebuilt from its fields"
    )
    index = Index(names)
    for order in filter(index.has_all, ORDERS_IN_USE.copy()):
        if len(order) == len(names) and [names[index.find(x)[0]] for x in order] != names:
            raise ValueError(
                f"{lost}. The points have {few(names)}, and a model has had {few(order)}; pass "
                "inputs=model.input_names"
            )
    warn_of_label(f"{lost}, so they are taken to be {few(names)}. To state them, pass inputs=")


def to_frame(
    result: Result,
    points: TableLike | None = None,
    outputs: str | Iterable[Any] | None = None,
    *,
    inputs: Iterable[Any] | None = None,
    by: Literal["effect", "input"] | None = None,
) -> Any:
    """Lay out a result as a table, with a row for each point.

    Parameters
    ----------
    result : Moments, Estimate, Budget, SobolIndices or Probability
        What one of the calls on a model returned. With `weights`, a result of `joint` has a row for
        each sum.
    points : array_like or table, optional
        The `mean` of that call. The table is of its kind, and has its index or coordinates.
    outputs : str or list of str, optional
        The names of the outputs, in place of y0, y1 and so on.
    inputs : list of str, optional
        The names of the inputs in the model's order, for a budget or for Sobol indices. They
        default to the model's, or else to the columns of the points, or else to x0, x1 and so on.
    by : {"effect", "input"}, optional
        Lay out a budget as a report does. Each point and output then has a row for each effect or
        input, one for the nonlinear part, and one for the total.

    Returns
    -------
    table
        A polars frame, an Arrow table or an xarray Dataset if the points are one, and otherwise a
        pandas frame. Its columns are those that the command line writes, such as ``y0_mean``.

    Raises
    ------
    ValueError
        If the points or the names do not fit the result.
    TypeError
        If `result` is no result, or if `by` is given for anything but a budget.
    ImportError
        If the table needs pandas, and that is not installed.

    Examples
    --------
    >>> import pandas as pd, rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> points = pd.DataFrame({"x": [0, 5]}, index=["near", "far"])
    >>> rg.to_frame(rg.propagate(model, points, std=1), points, outputs="size").round(2)
          size_mean  size_std
    near        0.8       0.6
    far         5.0       1.0
    >>> effects = {"noise": rg.Effect(std=0.3), "model": rg.Effect(std=0.4, on="output")}
    >>> table = rg.to_frame(rg.budget(model, [5], effects=effects), by="effect")
    >>> table[["std", "percent"]].round(2)
                        std  percent
    output effect
    y0     noise        0.3     36.0
           model        0.4     64.0
           (nonlinear)  0.0      0.0
           (total)      0.5    100.0
    """
    arrays = _arrays(result, _fields(result, by))
    points = in_memory(points)
    if sums := (known := vars(result)).get("sums"):
        arrays = _row_for_each_sum(arrays, sums)
    field, first = next(iter(arrays.items()))
    m = first.shape[-2] if field in _columns.OF_EACH_INPUT else 0
    if isinstance(result, Probability):
        if outputs is not None:
            warn("outputs has no effect on a probability, which is that of all outputs together")
        outputs = None
        shape = first.shape
        q = 0
    else:
        shape = first.shape[: -1 - bool(m)]
        q = first.shape[-1]

    order = InputOrder(known.get("input_names"))
    axes = (Axis(),) * len(shape)
    if points is not None:
        found, axes = tables.rows_of(points, order)
        if known.get("weighted"):
            found = (*found[:-1], shape[-1])
            axes = (*axes[:-1], Axis(name="sum"))
        if found != shape:
            raise ValueError(
                f"the result is for points of shape {shape}, and these have the shape {found}; "
                "pass the points of that very call, or none"
            )
    if inputs is not None:
        names = _columns.names_of("inputs", inputs, m, "x") if m else []
    elif known.get("groups"):
        names = list(known["groups"])
    else:
        own = tables.spellings(points, order) if m and points is not None else ()
        names = _columns.input_names(m, known.get("input_names"), *own)
        if "input_names" not in known and m > 1 and names in own:
            _check_order(names)
    outputs = _columns.names_of("outputs", outputs, q, "y")
    flat = {x: y.reshape(math.prod(shape), *y.shape[len(shape) :]) for x, y in arrays.items()}
    if by:
        rows, cells = report(by, flat, _sources(result, shape, m), names)
        return tables.long_table(points, cells, shape, axes, {"output": outputs, by: rows})
    titles = _columns.titles(list(arrays), outputs, names, list(known.get("sources", ())))
    columns = dict(zip(titles, _columns.columns(flat), strict=True))
    return tables.wide_table(points, columns, shape, axes)
