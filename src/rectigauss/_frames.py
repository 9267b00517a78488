"""Any result as a table."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import _columns
from ._arguments import tables
from ._arguments.carriers import Axis, in_memory
from ._arguments.labels import InputOrder
from ._arguments.names import Index, few, warn_of_label
from ._arguments.terms import INPUTS
from ._core.ops import Array
from ._libraries import library_of
from ._libraries.caller import warn
from ._libraries.numpy import NUMPY
from ._report import report
from ._results import ORDERS_IN_USE, Budget, Estimate, Moments, Probability, SobolIndices

Result = Moments | Estimate | Budget | SobolIndices | Probability


def _in_numpy(found: dict[Any, Array]) -> dict[Any, Array]:
    if any((library_of(x) or NUMPY).lazy for x in found.values()):
        import dask

        (found,) = dask.compute(found)
    return {name: (library_of(x) or NUMPY).to_numpy(x) for name, x in found.items()}


def _arrays(result: Result, fields: Iterable[str]) -> dict[str, Array]:
    """Return those of the fields that the result has, in NumPy. Its effects become an axis."""
    found = {}
    for field in fields:
        x = getattr(result, field, None)
        if x is not None and field in _columns.OF_EACH_EFFECT:
            x = (library_of(result[0]) or NUMPY).xp.stack(list(x.values()), axis=-2)
        found[field] = x
    return _in_numpy({field: x for field, x in found.items() if x is not None})


def _fields(result: Result, by: str | None) -> list[str]:
    """List what the table shows. A row for each point has no columns that say nothing."""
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
    """The r q numbers of each group of `joint`, as r rows of q."""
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
    """Look at the names that the points' columns give to a result that has lost its own."""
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
    points: Any = None,
    outputs: str | Iterable[Any] | None = None,
    *,
    inputs: Iterable[Any] | None = None,
    by: str | None = None,
) -> Any:
    """A result as a table with a row for each point, and the columns of the command line.

    Args:
        result: What `propagate`, `estimate`, `joint`, `budget`, `sobol_indices`, `probability` or
            `monte_carlo` returned. With `weights`, a result of `joint` has a row for each sum.
        points: The `mean` of that call. The table is of its kind, and has its index or
            coordinates: pandas, polars, Arrow, or an xarray Dataset. Otherwise it is pandas.
        outputs: The names of the outputs, in place of y0, y1 and so on.
        inputs: The names of the inputs in the model's order, for a budget or Sobol indices. They
            default to the model's, or else to the columns of the points, or else to x0, x1.
        by: "effect" or "input", to lay out a budget as a report does. Each point and output then
            has a row for each effect or input, one for the nonlinear part, and one for the total.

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
        outputs, shape, q = None, first.shape, 0
    else:
        shape, q = first.shape[: -1 - bool(m)], first.shape[-1]

    order, axes = InputOrder(known.get("input_names")), (Axis(),) * len(shape)
    if points is not None:
        found, axes = tables.rows_of(points, order)
        if known.get("weighted"):
            found, axes = (*found[:-1], shape[-1]), (*axes[:-1], Axis(name="sum"))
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
        return tables.long(points, cells, shape, axes, {"output": outputs, by: rows})
    titles = _columns.titles(list(arrays), outputs, names, list(known.get("sources", ())))
    columns = dict(zip(titles, _columns.columns(flat), strict=True))
    return tables.like(points, columns, shape, axes)
