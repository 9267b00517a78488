"""Recognises effects whose numbers are the same for all points, so that they are read only once.

Reading an effect takes about as long as propagating one point, and a caller may do that in a loop.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..._core.ops import Array
from ..._libraries.numpy import NUMPY
from ..roles import RANKS, role

_LARGEST = 2**14  # An array with up to this many entries is compared anew at each call.


def fingerprint(x: Any) -> Hashable:
    """Return a value that changes whenever x does. Raise TypeError unless x is plain and small."""
    if x is None or isinstance(x, int | float | str):
        return x
    if type(x) is np.ndarray and x.dtype.kind in "fiu" and x.size <= _LARGEST:
        return x.dtype, x.shape, x.tobytes()
    if type(x) in (list, tuple) and len(x) <= _LARGEST:
        return tuple(map(fingerprint, x))
    if type(x) is dict:
        return tuple(x), fingerprint([*x.values()])
    raise TypeError


def checked_constants(arrays: Mapping[str, Any], m: int) -> dict[str, Array] | None:
    """Return copies in float64, if each is valid and serves all points of m inputs alike.

    Otherwise return None, and leave it to the call's own checks to name any fault.
    """
    constants = {}
    for name, given in arrays.items():
        shape = (m,) * RANKS[role(name)]
        try:
            x = np.array(given, np.float64)
        except (TypeError, ValueError):
            return None
        x = np.full(m, x) if len(shape) == 1 and x.shape in ((), (1,)) else x
        if x.shape != shape or not np.isfinite(x).all():
            return None
        with np.errstate(all="ignore"):
            if not NUMPY.are_valid({role(name): x[None]}, "portable")[0][0]:
                return None
        x.flags.writeable = False
        constants[name] = x
    return constants
