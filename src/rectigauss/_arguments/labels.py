"""Matching the labels of pandas objects to the names of a model's inputs."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def _is_labelled(x: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(x, pandas.DataFrame | pandas.Series)


def _positions(argument: str, what: str, labels: Sequence[Any], names: Sequence[str]) -> list[int]:
    labels = [str(label) for label in labels]
    if missing := [name for name in names if name not in labels]:
        raise ValueError(
            f"{argument} has no {what} {', '.join(map(repr, missing))}; "
            f"the model's inputs are {list(names)}, and {argument} has {labels}"
        )
    if repeated := [name for name in names if labels.count(name) > 1]:
        raise ValueError(f"{argument} has more than one {what} {repeated[0]!r}")
    return [labels.index(name) for name in names]


def _order_matters(x: Any, order: Sequence[int], rank: int) -> bool:
    """Whether unlabelled values would mean something else in another order of the inputs."""
    x = np.asarray(x)
    if x.shape[-rank:] != (len(order),) * rank:
        return False
    moved = x[..., order] if rank == 1 else x[..., order, :][..., order]
    return not np.array_equal(x, moved)


def by_name(arguments: Mapping[str, Any], names: Sequence[str] | None) -> dict[str, Any]:
    """The arguments, with the labelled ones in the order of the model's inputs.

    The first argument holds the points. If the model has no names, their labels set the order.
    """
    (first, points), *rest = arguments.items()
    results, order = dict(arguments), None
    if _is_labelled(points):
        labels = points.axes[-1]
        if names is not None:
            positions = _positions(first, "column", labels, names)
            results[first] = points.take(positions, axis=points.ndim - 1)
            order = list(np.argsort(positions)) if positions != sorted(positions) else None
        elif labels.is_unique and all(isinstance(label, str) for label in labels):
            # Labels of another kind, such as x_std beside x, leave the order as it is.
            others = [set(x.axes[-1]) for _, x in rest if _is_labelled(x)]
            names = list(labels) if all(other >= set(labels) for other in others) else None
    for argument, x in rest:
        rank = 1 if argument == "std" else 2
        if names is not None and _is_labelled(x):
            x = x.take(_positions(argument, "column", x.axes[-1], names), axis=x.ndim - 1)
            if rank == 2 and x.ndim == 2:
                rows = arguments[argument].columns if x.index.dtype.kind == "i" else x.index
                x = x.take(_positions(argument, "row", rows, names))
            results[argument] = x
        elif order is not None and _order_matters(x, order, rank):
            warnings.warn(
                f"the columns of {first} were reordered to the model's {list(names or ())}; "
                f"{argument} has no labels, so it is read in the model's order too",
                stacklevel=6,
            )
    return results
