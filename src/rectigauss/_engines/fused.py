"""What the fused CPU and CUDA engines have in common."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

from .._core.activations.piecewise import PiecewiseLinear
from .._core.activations.smooth import Smooth
from .._core.exact.layer import Gaussian, HiddenLayer
from .._core.ops import Array, Arrays, Ops
from .base import Engine

FUSED_ACTIVATIONS = (PiecewiseLinear, Smooth)
FusedActivation: TypeAlias = PiecewiseLinear | Smooth

# The names of the fused rules, in the order of `Function` in kernels/elementwise.h.
FUNCTIONS = ("bvn_cdf", "bvn_cdf_with_gap", "owens_t", "residual")

# Takes the number of a function, vectors of length n or 1, and n.
Launch: TypeAlias = Callable[[int, Arrays, int], Array]


def are_fused(activations: Sequence[object]) -> bool:
    """Return whether the kernels take each of these activations whole."""
    return all(isinstance(f, FUSED_ACTIVATIONS) for f in activations)


class FusedEngine(Engine):
    """An engine that also has kernels for the backward pass. backward.py puts them to work.

    A gradient has the shape of its argument, so it is a sum over the points that share that
    argument. One that is not `wanted` is None.
    """

    @abstractmethod
    def moments_gradient(
        self,
        activation: FusedActivation,
        arguments: Arrays,
        cotangents: Arrays,
        wanted: Sequence[bool],
    ) -> list[Array | None]:
        """Return the gradients by mu and by Sigma, from the cotangents of gamma and Gamma."""

    @abstractmethod
    def network_gradient(
        self, layer: HiddenLayer, inputs: Gaussian, cotangents: Arrays, wanted: Sequence[bool]
    ) -> list[Array | None]:
        """Return the gradients by the mean, the scale, the matrix, and then A, c, B and d."""

    @abstractmethod
    def add_rows(self, total: Array, places: Array, rows: Array) -> None:
        """Add each of the rows to `total` at its place. Every run must give the same bits."""


def with_fused_rules(ops: Ops, launch: Launch) -> Ops:
    """Return these operations, with a kernel for each of the rules in `FUNCTIONS`."""
    xp = ops.xp

    def value(function: int, *arguments: Array) -> Array:
        broadcast = xp.broadcast_arrays(*arguments)
        vectors = tuple(
            xp.reshape(x if x.size == 1 else whole, (-1,))
            for x, whole in zip(arguments, broadcast, strict=True)
        )
        shape = broadcast[0].shape
        return xp.reshape(launch(function, vectors, math.prod(shape)), shape)

    return ops.using({name: functools.partial(value, n) for n, name in enumerate(FUNCTIONS)})
