"""Handles inputs whose weights are all zero, such as a column that a pipeline drops.

A scikit-learn pipeline accepts text or NaN there, so we replace those values by 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.ops import Affine, Array
from ..read.plain import compiling
from ..roles import RANKS, role


class ModelInputs(NamedTuple):
    """What the arguments must fit. A function has no layers and no names.

    Attributes:
        layers: The model's weights and biases.
        names: The names of its inputs, if it has any.
        unused: The positions of the inputs whose weights are all 0.
    """

    layers: Sequence[Affine] = ()
    names: Sequence[str] | None = None
    unused: Sequence[int] = ()

    @property
    def size(self) -> int:
        """The number of inputs of a model that has layers."""
        return self.layers[0][0].shape[0]


def unused_inputs(layers: Sequence[Affine]) -> list[int]:
    """List the inputs whose weights are all 0. If all inputs are such, the list is empty."""
    if not layers or type(a := layers[0][0]) is not np.ndarray or compiling():
        return []
    if 0 not in (first := (a if a.ndim == 1 else a[:, 0]).tolist()):
        return []
    unused = [n for n, weight in enumerate(first) if weight == 0 and not a[n].any()]
    return unused if len(unused) < len(a) else []


def without_text(points: Any, model: ModelInputs) -> Any:
    """Clear the unused columns of an array of objects, in which scikit-learn takes text."""
    is_of_objects = type(points) is np.ndarray and points.dtype == object
    if model.unused and is_of_objects and points.shape[-1:] == (model.size,):
        points = points.copy()
        points[..., model.unused] = 0.0
    return points


def without_gaps(name: str, x: Array, model: ModelInputs) -> Array:
    """Replace the entries of unused inputs that are not finite, in a NumPy array of a call.

    They become 0, or 1 on the diagonal of a correlation matrix.
    """
    m = model.size
    rank = RANKS[role(name)]
    if x.shape[x.ndim - rank :] != (m,) * rank or (is_finite := np.isfinite(x)).all():
        return x
    is_unused = np.isin(np.arange(m), model.unused)
    is_unused = is_unused if rank == 1 else is_unused | is_unused[:, None]
    neutral = np.eye(m, dtype=x.dtype) if "corr" in role(name) else 0
    return np.where(is_unused & ~is_finite, neutral, x)
