"""A model's weights in the library, device and dtype of a call."""

from collections.abc import Sequence

from .._core.exact.layer import Affine
from .._core.ops import Array, Arrays
from .._libraries import library_of
from .._libraries.numpy import NUMPY
from .inputs import Inputs


def _merged(layers: Sequence[Affine], inputs: Inputs) -> Affine:
    """One layer that does the work of these, as a matrix and a vector like the inputs."""
    matmul, result = inputs.library.matmul, None
    for a, c in layers:
        a, c = inputs.adopt(a), inputs.adopt(c)
        a, c = a if a.ndim == 2 else a[:, None], c if c.ndim else c[None]
        result = (a, c) if result is None else (matmul(result[0], a), matmul(result[1], a) + c)
    assert result is not None
    return result


def _in_float64(layers: Sequence[Affine], inputs: Inputs) -> Inputs | None:
    """Where these weights can be held in float64, if that is anywhere and would add digits."""
    library, like = inputs.library, inputs.like
    arrays = [x for pair in layers for x in pair]
    own = [x for x in arrays if (library_of(x) or NUMPY).name == library.name]
    if len(own) == len(arrays) == 2 and own[0].dtype == own[1].dtype == like.dtype:
        return None
    if not own:
        like = library.host_float64()
        return Inputs(library_of(like) or NUMPY, {}, like)
    if not library.has_float64(device := library.device(like)):
        return None
    return Inputs(library, {}, library.xp.zeros(1, dtype=library.xp.float64, device=device))


def _with_remainder(layers: Sequence[Affine], inputs: Inputs) -> tuple[Affine, Array | None]:
    if (wide := _in_float64(layers, inputs)) is None:
        return _merged(layers, inputs), None
    (a, c), library = _merged(layers, wide), wide.library
    whole = library.detach(library.xp.concat([a, c[None, :]], axis=0))[None, ...]
    rounded = library.cast(whole, library.xp.float32, library.device(whole))
    remainder = whole - library.cast(rounded, library.xp.float64, library.device(whole))
    return (inputs.adopt(a), inputs.adopt(c)), inputs.adopt(remainder)


def working(
    groups: Sequence[Sequence[Affine]], inputs: Inputs, precise: int
) -> tuple[list[Affine], Arrays]:
    """A layer for each group, and in float32 the remainder, or None, of the first `precise` ones.

    _core/exact/offsets.py says what a remainder is.
    """
    if inputs.like.dtype != inputs.library.xp.float32:
        return [_merged(group, inputs) for group in groups], ()
    pairs = [_with_remainder(group, inputs) for group in groups[:precise]]
    layers = [layer for layer, _ in pairs] + [_merged(x, inputs) for x in groups[precise:]]
    return layers, tuple([remainder for _, remainder in pairs])
