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
from ._core.ops import Array
from ._libraries import library_of
from ._libraries.numpy import NUMPY
from ._results import ORDERS_IN_USE, Budget, Estimate, Moments, SobolIndices

Result = Moments | Estimate | Budget | SobolIndices


def _arrays(result: Result) -> dict[str, Array]:
    """Those that have columns, in NumPy."""
    if not isinstance(result, Result):
        raise TypeError(
            f"result is a {type(result).__name__}; expected what propagate, estimate, joint, "
            "budget, sobol_indices or monte_carlo returned"
        )
    found = {x: y for x in _columns.FIELDS if (y := getattr(result, x, None)) is not None}
    if any((library_of(x) or NUMPY).lazy for x in found.values()):
        import dask

        (found,) = dask.compute(found)
    return {name: (library_of(x) or NUMPY).to_numpy(x) for name, x in found.items()}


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
) -> Any:
    """A result as a table with a row for each point, and the columns of the command line.

    Args:
        result: What `propagate`, `estimate`, `joint`, `budget`, `sobol_indices` or `monte_carlo`
            returned. With `weights`, a result of `joint` has a row for each sum.
        points: The `mean` of that call. The table is of its kind, and has its index or
            coordinates: pandas, polars, Arrow, or an xarray Dataset. Otherwise it is pandas.
        outputs: The names of the outputs, in place of y0, y1 and so on.
        inputs: The names of the inputs in the model's order, for a budget or Sobol indices. They
            default to the model's, or else to the columns of the points, or else to x0, x1.

    >>> import pandas as pd, rectigauss as rg
    >>> model = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])  # |x|
    >>> points = pd.DataFrame({"x": [0, 5]}, index=["near", "far"])
    >>> rg.to_frame(rg.propagate(model, points, std=1), points, outputs="size").round(2)
          size_mean  size_std
    near        0.8       0.6
    far         5.0       1.0
    """
    arrays, points = _arrays(result), in_memory(points)
    if sums := (known := vars(result)).get("sums"):
        arrays = _row_for_each_sum(arrays, sums)
    field, first = next(iter(arrays.items()))
    m = first.shape[-2] if field in _columns.OF_EACH_INPUT else 0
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
    else:
        own = tables.spellings(points, order) if m and points is not None else ()
        names = _columns.input_names(m, known.get("input_names"), *own)
        if "input_names" not in known and m > 1 and names in own:
            _check_order(names)
    titles = _columns.titles(list(arrays), _columns.names_of("outputs", outputs, q, "y"), names)
    flat = {x: y.reshape(math.prod(shape), *y.shape[len(shape) :]) for x, y in arrays.items()}
    columns = dict(zip(titles, _columns.columns(flat), strict=True))
    return tables.like(points, columns, shape, axes)
