"""A network or a function at fixed draws. `moved` is what the effects add, (n or 1, m, N)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core.activations.base import Function
from ..._core.exact.offsets import entering
from ..._core.ops import Affine, Array, Ops
from ..._core.uncertainty import UncertainPoints
from ..models.base import HostFunction


class Evaluation(NamedTuple):
    """A model's outputs, which are `offset` + y.

    Attributes:
        y: (n, q, N).
        offset: (n or 1, q), or 0.
        epsilon: That of the narrowest dtype through which the outputs came.
    """

    y: Array
    offset: Array | float
    epsilon: float


Evaluate: TypeAlias = Callable[[UncertainPoints, Array], Evaluation]


def of_network(
    ops: Ops,
    functions: tuple[Function, ...],
    layers: Sequence[Affine],
    low_part: Array | None,
    points: UncertainPoints,
    moved: Array,
) -> Evaluation:
    """Evaluate a network. The mean and the last bias stay apart, so that they cost no digits."""
    y, offset = ops.compiled(_forward, ops, functions)(layers, low_part, points.mean, moved)
    return Evaluation(y, offset, float(ops.xp.finfo(y.dtype).eps))


class _OffsetOutputs(NamedTuple):
    """The two arrays of an `Evaluation`."""

    y: Array
    offset: Array


def _forward(
    ops: Ops,
    functions: Sequence[Function],
    layers: Sequence[Affine],
    low_part: Array | None,
    mean: Array,
    moved: Array,
) -> _OffsetOutputs:
    """Run the network's layers on every draw of every point."""
    xp = ops.xp
    (first, bias), *later = layers
    centre = entering(ops, mean, first, bias, low_part)
    x = ops.matmul(moved.mT, first)
    if not later:
        return _OffsetOutputs(x.mT + 0.0 * ops.detach(centre)[..., None], centre)
    x = x + centre[:, None, :]
    n, draws, units = x.shape
    x = xp.reshape(x, (n * draws, units))
    for f, (weights, bias) in zip(functions[:-1], later[:-1], strict=True):
        x = ops.matmul(f.value(ops, x), weights) + bias[None, :]
    weights, bias = later[-1]
    y = ops.matmul(functions[-1].value(ops, x), weights)
    return _OffsetOutputs(xp.reshape(y, (n, draws, weights.shape[1])).mT, bias[None, :])


def of_function(
    ops: Ops, f: Callable[[Array], tuple[Array, float]], points: UncertainPoints, moved: Array
) -> Evaluation:
    """Evaluate a function in the caller's library. It gives its outputs and their epsilon."""
    xp = ops.xp
    rows = points.mean[:, None, :] + moved.mT
    n, draws, m = rows.shape
    y, epsilon = f(xp.reshape(rows, (n * draws, m)))
    return Evaluation(xp.reshape(y, (n, draws, y.shape[1])).mT, 0.0, epsilon)


def of_host_function(f: HostFunction, points: UncertainPoints, moved: Array) -> Evaluation:
    """Evaluate a network or a function in NumPy, as the loop of the sampler does."""
    rows = np.add(points.mean[:, None], moved.mT, order="C")
    n, draws, m = rows.shape
    row_index = points.row_index
    if row_index is not None:
        row_index = np.broadcast_to(row_index, n).repeat(draws)
    y = f(rows.reshape(-1, m), row_index)
    return Evaluation(y.reshape(n, draws, -1).mT, 0.0, f.epsilon)
