"""Inputs that a model drops. Like its source, it then takes text or NaN in their place."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.exact.layer import Affine
from .._core.ops import Array
from .carriers import compiling


def unused_inputs(layers: Sequence[Affine]) -> list[int]:
    """Those whose weights are all 0, beside others that are used."""
    if not layers or type(a := layers[0][0]) is not np.ndarray or compiling():
        return []
    if 0 not in (first := (a if a.ndim == 1 else a[:, 0]).tolist()):
        return []
    unused = [n for n, weight in enumerate(first) if weight == 0 and not a[n].any()]
    return unused if len(unused) < len(a) else []


def without_text(points: Any, unused: Sequence[int], m: int) -> Any:
    """For an array of objects, which is how scikit-learn takes text without a frame."""
    if type(points) is np.ndarray and points.dtype == object and points.shape[-1:] == (m,):
        points = points.copy()
        points[..., unused] = 0.0
    return points


def without_gaps(x: Array, rank: int, unused: Sequence[int], m: int, diagonal: bool) -> Array:
    """With 0 where an unused input's entry is not finite, or 1 on a `diagonal` of correlations."""
    if x.shape[x.ndim - rank :] != (m,) * rank or (finite := np.isfinite(x)).all():
        return x
    own = np.isin(np.arange(m), unused)
    own = own if rank == 1 else own | own[:, None]
    return np.where(own & ~finite, np.eye(m, dtype=x.dtype) if diagonal else 0, x)
