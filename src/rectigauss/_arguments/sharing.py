"""Reads the arguments of `joint`: which points share an error, and the weights of their sums."""

from typing import Any

import numpy as np

from .._core.ops import Array
from .._engines.sharing import ByLabel, ByMatrix, Sharing
from .._libraries import library_of
from .._libraries.numpy import NUMPY
from .align.columns import along_points
from .align.order import InputOrder
from .batch.batch import Batch
from .check import faults
from .effect import is_matrix
from .read.containers import unwrap
from .read.labelled import Axis, LabelledArray
from .read.plain import compiling, is_a, is_plain, plain_array


def group_size(batch: Batch) -> int:
    shape = tuple(batch.prototype.shape)
    if len(shape) < 2 or not batch.shape[-1]:
        raise ValueError(
            f"mean has shape {shape}; expected (..., n, {shape[-1]}), with at least one of the "
            "n points that share an error"
        )
    return batch.shape[-1]


def checked_weights(weights: Any, mean: Any, inputs: InputOrder, n: int) -> Array:
    """Return the weights of the sums as (r, n). They take the dtype of the points.

    They are on the host, unless they are traced or may be differentiated.
    """
    if not is_plain(weights):
        weights = along_points("weights", weights, mean, inputs)
    library = library_of(weights)
    stays = library is not None and library.may_differentiate(weights)
    if not (stays or (compiling() and library is NUMPY)):
        weights = plain_array("weights", library.to_numpy(weights) if library else weights)
    if weights.ndim not in (1, 2) or weights.shape[-1] != n or 0 in weights.shape:
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}; expected ({n},) or (r, {n}), as a group "
            f"has {n} points. Their average is np.full({n}, 1 / {n})"
        )
    if not (compiling() or (stays and library and library.traced(weights))):
        values = (library_of(weights) or NUMPY).to_numpy(weights)
        for entry in np.argwhere(~np.isfinite(values))[:1].tolist():
            raise ValueError(f"weights must be finite, and entry {entry} is not")
    weights = weights if stays else weights.astype(np.float64, copy=False)
    return weights if weights.ndim == 2 else weights[None, :]


def sharing(name: str, shared: Any, mean: Any, inputs: InputOrder, n: int) -> bool | Sharing:
    """Read the `shared` of the effect with this name, for groups of n points."""
    if isinstance(shared, bool | np.bool):
        return bool(shared)
    option = f"shared of effect {name!r}"
    if is_matrix(shared):
        return ByMatrix(_between_points(option, shared, mean, inputs, n))
    return ByLabel(_codes(option, shared, mean, inputs, n))


def _codes(option: str, labels: Any, mean: Any, inputs: InputOrder, n: int) -> Array:
    """Number the labels. A labelled column of them is matched to the rows of the points."""
    library = library_of(labels)
    values = library.to_numpy(labels) if library else labels
    values = values.to_pylist() if hasattr(values, "to_pylist") else values
    values = list(values.to_numpy() if is_a(values, "xarray", "DataArray") else values)
    if len(values) != n:
        raise ValueError(f"{option} has {len(values)} labels; expected {n}, one for each point")
    for place, label in enumerate(values):
        # NaN, NaT and pandas' NA are not plainly equal to themselves.
        if label is None or not isinstance(same := label == label, bool | np.bool) or not same:
            raise ValueError(f"{option} has no label for point {place}, but {label!r}")
    known: dict[Any, int] = {}
    codes = np.array([known.setdefault(label, len(known)) for label in values])
    if is_a(labels, "pandas", "Series"):
        return along_points(option, LabelledArray(codes, (Axis(labels.index),)), mean, inputs)
    if is_a(labels, "xarray", "DataArray"):
        return along_points(option, labels.copy(data=codes).drop_attrs(), mean, inputs)
    return codes


def _between_points(option: str, matrix: Any, mean: Any, inputs: InputOrder, n: int) -> Array:
    library = library_of(matrix)
    x = unwrap(option, library.to_numpy(matrix) if library else matrix)
    if x.values.shape != (n, n):
        raise ValueError(
            f"{option} has shape {x.values.shape}; expected ({n},) for a label of each point, or "
            f"({n}, {n}) for the correlations between the points"
        )
    for _ in range(2):  # The rows and the columns are each matched to the rows of the points.
        labels = [Axis(axis.labels) for axis in x.axes]
        values = along_points(option, LabelledArray(x.values, (Axis(), labels[1])), mean, inputs)
        x = LabelledArray(values.T, (Axis(), labels[0]))
    corr = x.values.astype(np.float64)
    for entry in np.argwhere(~np.isfinite(corr))[:1].tolist():
        raise ValueError(f"{option} must be finite, and entry {entry} is not")
    if not NUMPY.are_valid({"corr": corr[None]}, "portable")[0][0]:
        raise ValueError(f"{option} is not valid: {faults.explain_corr(corr, 'shared')}")
    return np.where(np.eye(n, dtype=bool), 1.0, 0.5 * (corr + corr.T))
