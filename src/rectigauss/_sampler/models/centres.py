"""A network's values at the points themselves, from which its draws deviate."""

from collections.abc import Sequence

from ..._core.activations.base import Function
from ..._core.exact.layer import Affine
from ..._core.exact.offsets import in_float64
from ..._core.ops import Array, Arrays, Ops


def centres(
    ops: Ops,
    functions: Sequence[Function],
    layers: Sequence[Affine],
    remainders: Sequence[Array | None],
    mean: Array,
) -> Arrays:
    """Return what enters each activation and then the outputs, each (n, width, 1).

    They are computed in float64 and returned in the dtype of `mean`. In float32 the error of this
    pass could be far beyond the sampling error, since the spread is often a small part of a value.
    """
    xp = ops.xp
    x = xp.astype(mean, xp.float64, copy=False)
    values = []
    for n, layer in enumerate(layers):
        weights, bias = in_float64(ops, *layer, remainders[n] if remainders else None)
        x = ops.matmul(functions[n - 1].value(ops, x) if n else x, weights) + bias[None, :]
        values.append(xp.astype(x, mean.dtype, copy=False)[..., None])
    return tuple(values)
