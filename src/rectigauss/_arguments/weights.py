"""A model's weights in the library, device and dtype of a call."""

from collections.abc import Sequence

import numpy as np

from .._core.exact.layer import Affine
from .._core.ops import Array
from .._libraries import library_of
from .._libraries.numpy import NUMPY
from .inputs import Inputs


def merged(layers: Sequence[Affine], joined: Sequence[bool], inputs: Inputs) -> list[Affine]:
    """As matrices like the inputs. `joined` says which layers follow a linear activation."""
    matmul = inputs.library.matmul
    results: list[Affine] = []
    for (a, c), join in zip(layers, joined, strict=True):
        a, c = inputs.adopt(a), inputs.adopt(c)
        a, c = a if a.ndim == 2 else a[:, None], c if c.ndim else c[None]
        if join:
            before, offset = results.pop()
            a, c = matmul(before, a), matmul(offset, a) + c
        results.append((a, c))
    return results


def _in_float64(arrays: Sequence[Array], inputs: Inputs) -> Inputs | None:
    """Where these weights can be held in float64, if anywhere."""
    library, like = inputs.library, inputs.like
    if not any((library_of(x) or NUMPY).name == library.name for x in arrays):
        return Inputs(NUMPY, {}, np.empty(0))
    if not library.has_float64(device := library.device(like)):
        return None
    return Inputs(library, {}, library.xp.zeros(1, dtype=library.xp.float64, device=device))


def working(
    layers: Sequence[Affine], joined: Sequence[bool], inputs: Inputs
) -> tuple[list[Affine], Array | None]:
    """The merged layers, and in float32 the remainder of the first: see _core/exact/offsets.py."""
    count = 1
    while count < len(joined) and joined[count]:
        count += 1
    narrow = inputs.like.dtype == inputs.library.xp.float32
    wide = _in_float64([x for pair in layers[:count] for x in pair], inputs) if narrow else None
    if wide is None:
        return merged(layers, joined, inputs), None
    ((a, c),), xp = merged(layers[:count], joined[:count], wide), wide.library.xp
    whole = wide.library.detach(xp.concat([a, c[None, :]], axis=0))[None, ...]
    rounded = wide.library.cast(whole, xp.float32, wide.library.device(whole))
    remainder = whole - wide.library.cast(rounded, xp.float64, wide.library.device(whole))
    rest = merged(layers[count:], joined[count:], inputs)
    return [(inputs.adopt(a), inputs.adopt(c)), *rest], inputs.adopt(remainder)
