"""What the sampling functions take for a model: an `MLP`, or any function of rows."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ._arguments.batch import Batch
from ._arguments.frames import Frame
from ._arguments.functions import RowFunction, function_points
from ._libraries import library_of
from ._libraries.numpy import NUMPY
from ._model import MLP, batch_for, widths

Predictor: TypeAlias = MLP | Callable[[Any], Any]


def points_for(
    model: Predictor, mean: Any, cov: Any, std: Any, corr: Any
) -> tuple[Batch, Frame | None]:
    """The uncertain inputs, and for a function the frame that they came in, if any."""
    if isinstance(model, MLP):
        return batch_for(model, mean, cov, std, corr), None
    return function_points(model, mean, cov, std, corr)


def lazy_outputs(model: Predictor, batch: Batch, frame: Frame | None) -> int:
    """The number of outputs. Only if a function refuses rows of ones is one point computed."""
    if isinstance(model, MLP):
        return widths(model)[-1]
    if frame:
        raise TypeError("the points are a frame and their uncertainty is lazy; compute it first")
    mean = batch.inputs.like
    ones = (library_of(mean._meta) or NUMPY).beside(np.ones(mean.shape[-1]), mean._meta)
    try:
        return RowFunction(model, ones).count_outputs(ones)
    except Exception:
        if not mean.size:
            raise
    first = mean[(0,) * (mean.ndim - 1)].compute()
    return RowFunction(model, first).count_outputs(first)
