"""A deep network in the form that the CPU kernels take it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.activations import sampled, smooth
from .._core.activations.base import Function
from .._core.activations.heaviside import Heaviside
from .._core.activations.piecewise import PiecewiseLinear
from .._core.exact.offsets import in_float64
from .._core.ops import Affine, Arrays, Ops

# These are in the order of `Kind` in kernels/cpu/api.h.
_KINDS = (
    PiecewiseLinear,
    Heaviside,
    smooth.Tanh,
    smooth.Sigmoid,
    smooth.Softplus,
    smooth.Silu,
    smooth.Gelu,
    sampled.GeluTanh,
    sampled.Elu,
    sampled.Softsign,
)
_NUMPY = Ops(np)


@functools.lru_cache(64)
def described(f: Function) -> tuple[Any, ...]:
    """Return the fields of `Function` in kernels/cpu/api.h."""
    hinges = np.array(f.hinges, np.float64) if isinstance(f, PiecewiseLinear) else None
    alpha, gain = (f.alpha, f.gain) if isinstance(f, sampled.Elu) else (0, 0)
    return _KINDS.index(type(f)), hinges, *map(float, ((*f.extrema, 0)[0], alpha, gain))


def whole_layers(layers: Sequence[Affine], low_parts: Arrays) -> Sequence[Affine]:
    """Return the layers in float64. Those in float32 get their low parts back."""
    if layers[0][0].itemsize == 8:
        return layers
    pairs = zip(layers, low_parts, strict=True)
    return [in_float64(_NUMPY, *layer, low_part) for layer, low_part in pairs]
