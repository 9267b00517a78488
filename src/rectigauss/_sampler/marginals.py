"""The distributions of the components u, each of which has a mean of 0 and a variance of 1.

The draws z are always normal, so that the weights, a proposal and the control of an interval serve
every distribution. A component takes the value that has the same probability below it as its z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.ops import Array, Ops


def normal_tails(z: Array) -> Array:
    """Return Phi(-|z|), as the CPU kernel of this name does."""
    from scipy.special import ndtr

    return ndtr(-np.abs(z))


class _Bounded(NamedTuple):
    """A symmetric distribution. `above` inverts its upper tail, for probabilities up to 1/2."""

    kurtosis: float
    above: Callable[[Array], Array]


_BOUNDED = {
    "rectangular": _Bounded(1.8, lambda tail: math.sqrt(3) * (1 - 2 * tail)),
    "triangular": _Bounded(2.4, lambda tail: math.sqrt(6) * (1 - np.sqrt(2 * tail))),
    "arcsine": _Bounded(1.5, lambda tail: math.sqrt(2) * np.cos(math.pi * tail)),
}
NAMES = ("normal", *_BOUNDED, "lognormal")


@dataclass(frozen=True)
class Marginals:
    """The name of each component's distribution."""

    names: tuple[str, ...]

    @property
    def k(self) -> int:
        return len(self.names)

    @property
    def kurtoses(self) -> tuple[float, ...]:
        return tuple(_BOUNDED[name].kurtosis if name in _BOUNDED else 3.0 for name in self.names)

    @property
    def unbounded(self) -> tuple[bool, ...]:
        return tuple(name not in _BOUNDED for name in self.names)

    def axes_of(self, name: str) -> list[int]:
        return [axis for axis, own in enumerate(self.names) if own == name]

    def values(self, ops: Ops, z: Array) -> Array:
        """Return the components for z, (n, k or more, draws). Any later rows stay as they are."""
        u = z if all(self.unbounded) else z.copy()
        for name in _BOUNDED.keys() & self.names:
            own = z[:, self.axes_of(name)]
            u[:, self.axes_of(name)] = np.copysign(
                _BOUNDED[name].above(ops.kernel_or(normal_tails)(own)), own
            )
        return u
