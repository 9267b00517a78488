"""What the fused CPU and CUDA engines have in common."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

from .._core.activations.piecewise import PiecewiseLinear
from .._core.activations.smooth import Smooth
from .._core.ops import Array, Arrays, Ops

FUSED_ACTIVATIONS = (PiecewiseLinear, Smooth)

# The names of the fused rules, in the order of `Function` in kernels/elementwise.h.
FUNCTIONS = ("bvn_cdf", "bvn_cdf_with_gap", "owens_t", "residual")

# Takes the number of a function, vectors of length n or 1, and n.
Launch: TypeAlias = Callable[[int, Arrays, int], Array]


def with_fused_rules(ops: Ops, launch: Launch) -> Ops:
    """These operations, with the values of the rules in `FUNCTIONS` from a kernel."""
    xp = ops.xp

    def value(function: int, *arguments: Array) -> Array:
        wide = xp.broadcast_arrays(*arguments)
        vectors = tuple(
            xp.reshape(x if x.size == 1 else whole, (-1,))
            for x, whole in zip(arguments, wide, strict=True)
        )
        shape = wide[0].shape
        return xp.reshape(launch(function, vectors, math.prod(shape)), shape)

    return ops.using({name: functools.partial(value, n) for n, name in enumerate(FUNCTIONS)})
