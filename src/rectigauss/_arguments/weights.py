"""A model's weights in the library, device and dtype of a call."""

from collections.abc import Sequence

from .._core.exact.layer import Affine
from .._core.ops import Array, Arrays
from .._libraries import library_of
from .._libraries.numpy import NUMPY
from .inputs import Inputs


def _merged(layers: Sequence[Affine], group: Sequence[int], inputs: Inputs) -> Affine:
    """One layer that does the work of a group of them, as a matrix and a vector like the inputs."""
    a, c = layers[group[-1]]
    a, c = inputs.adopt(a), inputs.adopt(c)
    a, c = a if a.ndim == 2 else a[:, None], c if c.ndim else c[None]
    if len(group) == 1:
        return a, c
    before, offset = _merged(layers, group[:-1], inputs)
    return inputs.library.matmul(before, a), inputs.library.matmul(offset, a) + c


def _in_float64(arrays: Sequence[Array], inputs: Inputs) -> Inputs | None:
    """Where these weights can be held in float64, if that is anywhere and would add digits."""
    library, like = inputs.library, inputs.like
    own = [x for x in arrays if (library_of(x) or NUMPY).name == library.name]
    if len(own) == len(arrays) == 2 and own[0].dtype == own[1].dtype == like.dtype:
        return None
    if not own:
        like = library.host_float64()
        return Inputs(library_of(like) or NUMPY, {}, like)
    if not library.has_float64(device := library.device(like)):
        return None
    return Inputs(library, {}, library.xp.zeros(1, dtype=library.xp.float64, device=device))


def _with_remainder(
    layers: Sequence[Affine], group: Sequence[int], inputs: Inputs
) -> tuple[Affine, Array | None]:
    if (wide := _in_float64([x for n in group for x in layers[n]], inputs)) is None:
        return _merged(layers, group, inputs), None
    (a, c), library = _merged(layers, group, wide), wide.library
    whole = library.detach(library.xp.concat([a, c[None, :]], axis=0))[None, ...]
    rounded = library.cast(whole, library.xp.float32, library.device(whole))
    remainder = whole - library.cast(rounded, library.xp.float64, library.device(whole))
    return (inputs.adopt(a), inputs.adopt(c)), inputs.adopt(remainder)


def working(
    layers: Sequence[Affine], groups: Sequence[Sequence[int]], inputs: Inputs, precise: int
) -> tuple[list[Affine], Arrays]:
    """A layer for each group, and in float32 the remainder, or None, of the first `precise` ones.

    _core/exact/offsets.py says what a remainder is.
    """
    narrow, merged, remainders = inputs.library.is_float32(inputs.like), [], []
    for n, group in enumerate(groups):
        if narrow and n < precise:
            layer, remainder = _with_remainder(layers, group, inputs)
            remainders.append(remainder)
        else:
            layer = _merged(layers, group, inputs)
        merged.append(layer)
    return merged, tuple(remainders)
