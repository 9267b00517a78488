"""Converts a model's weights to the library, device and dtype of a call."""

from collections.abc import Sequence
from typing import NamedTuple

from .._arguments.convert.arrays import CommonArrays
from .._core.ops import Affine, Array, Arrays
from .._libraries import library_of
from .._libraries.numpy import NUMPY


class WorkingLayers(NamedTuple):
    """The affine maps around a model's nonlinear activations, in the form that engines take.

    Attributes:
        layers: The weights and biases.
        low_parts: The low part of each of the first few layers, or None where it is 0.
            _core/exact/offsets.py defines it.
    """

    layers: list[Affine]
    low_parts: Arrays


def _merged(layers: Sequence[Affine], group: Sequence[int], inputs: CommonArrays) -> Affine:
    """Multiply a run of affine layers into one, in the library, device and dtype of the call."""
    a, c = layers[group[-1]]
    a = inputs.adopt(a)
    c = inputs.adopt(c)
    a = a if a.ndim == 2 else a[:, None]
    c = c if c.ndim else c[None]
    if len(group) == 1:
        return a, c
    before, offset = _merged(layers, group[:-1], inputs)
    return inputs.library.matmul(before, a), inputs.library.matmul(offset, a) + c


def _in_float64(arrays: Sequence[Array], inputs: CommonArrays) -> CommonArrays | None:
    """Return where these weights can be held in float64, or None if that would add no digits."""
    library = inputs.library
    prototype = inputs.prototype
    own = [x for x in arrays if (library_of(x) or NUMPY).name == library.name]
    if len(own) == len(arrays) == 2 and own[0].dtype == own[1].dtype == prototype.dtype:
        return None
    if not own:
        prototype = library.host_float64()
        return CommonArrays(library_of(prototype) or NUMPY, {}, prototype)
    if not library.has_float64(device := library.device(prototype)):
        return None
    return CommonArrays(library, {}, library.xp.zeros(1, dtype=library.xp.float64, device=device))


def _with_low_part(
    layers: Sequence[Affine], group: Sequence[int], inputs: CommonArrays
) -> tuple[Affine, Array | None]:
    if (in_float64 := _in_float64([x for n in group for x in layers[n]], inputs)) is None:
        return _merged(layers, group, inputs), None
    a, c = _merged(layers, group, in_float64)
    library = in_float64.library
    whole = library.detach(library.xp.concat([a, c[None, :]], axis=0))[None, ...]
    rounded = library.cast(whole, library.xp.float32, library.device(whole))
    low_part = whole - library.cast(rounded, library.xp.float64, library.device(whole))
    return (inputs.adopt(a), inputs.adopt(c)), inputs.adopt(low_part)


def working(
    layers: Sequence[Affine], groups: Sequence[Sequence[int]], inputs: CommonArrays, precise: int
) -> WorkingLayers:
    """Merge each group of layers into one.

    In float32, the first `precise` layers also get the low part that rounding has dropped.
    """
    is_float32 = inputs.library.is_float32(inputs.prototype)
    merged = []
    low_parts = []
    for n, group in enumerate(groups):
        if is_float32 and n < precise:
            layer, low_part = _with_low_part(layers, group, inputs)
            low_parts.append(low_part)
        else:
            layer = _merged(layers, group, inputs)
        merged.append(layer)
    return WorkingLayers(merged, tuple(low_parts))
