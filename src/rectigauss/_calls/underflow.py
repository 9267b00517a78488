"""Finds the variances of a network that are too small for float32, as those in joules may be."""

from typing import Any

import numpy as np

from .._arguments.batch.batch import Batch
from .._arguments.batch.effects import input_terms, uncertainty_of
from .._core.ops import Array
from .._libraries import library_of
from .._libraries.caller import warn
from .._libraries.numpy import NUMPY
from .._model.mlp import MLP

TINY = float(np.finfo(np.float32).tiny)
# We warn of an underflow only if the weights keep an output's std below this. If they allow more, a
# std whose square underflows is under 1e-7 of that bound. float32 could then not tell it from 0 in
# any unit of measure.
_SMALL_STD = 1e-12


def _on_host(x: Any) -> Array:
    return np.abs(np.asarray((library_of(x) or NUMPY).to_numpy(x), np.float64))


def _largest_std(model: MLP, batch: Batch) -> Array:
    """Bound the std of each output over all points, as if each activation had a slope of 1."""
    bound = np.zeros(len(model.layers[0][0]))
    for term in input_terms(batch):
        with batch.library.scope(batch.prototype):
            x = _on_host(uncertainty_of(batch, term).std(batch.library))
        bound += np.fmax.reduce(x.reshape(-1, len(bound)), initial=0)
    for weights, _ in model.layers:
        bound = np.atleast_1d(bound @ _on_host(weights))
    return bound


def underflows(model: MLP, batch: Batch, variance: Array) -> Array | None:
    """Flag the points whose variances underflow, or return None if there are none.

    `variance` is a NumPy array in float32, (..., q), or for `joint` (..., r q).
    """
    small = variance < TINY
    if not small.any():
        return None
    bound = _largest_std(model, batch)
    small &= np.tile((bound > 0) & (bound < _SMALL_STD), small.shape[-1] // len(bound))
    return small.any(axis=-1) if small.any() else None


def warn_of_underflow(model: MLP, batch: Batch, variance: Array) -> Array | None:
    """Warn of the points that `underflows` flags, and return its flags."""
    if (flags := underflows(model, batch, variance)) is not None:
        warn(
            f"{np.sum(flags)} of {np.size(flags)} points have a variance that underflows in "
            "float32, so it is 0 or has few digits: compute in float64, or in a smaller unit of "
            "the output",
            RuntimeWarning,
        )
    return flags
