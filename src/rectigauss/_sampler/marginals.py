"""The axes of z: which input each one moves, and the distribution that this input has.

z itself is always drawn normal, so the weights, the focus and an interval's control serve every
distribution. An axis that is not normal maps its z to a value of its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._core.ops import Array, Ops
from .._core.special.normal import lower_tails


class _Bounded(NamedTuple):
    """A symmetric distribution with variance 1."""

    kurtosis: float
    quantile: Callable[[Any, Array], Array]  # from xp and the probability above it, up to 1/2


_BOUNDED = {
    "rectangular": _Bounded(1.8, lambda xp, tail: math.sqrt(3) * (1 - 2 * tail)),
    "triangular": _Bounded(2.4, lambda xp, tail: math.sqrt(6) * (1 - xp.sqrt(2 * tail))),
    "arcsine": _Bounded(1.5, lambda xp, tail: math.sqrt(2) * xp.cos(math.pi * tail)),
}
NAMES = ("normal", *_BOUNDED, "lognormal")


@dataclass(frozen=True)
class Axes:
    names: tuple[str, ...]  # of the distribution along each axis
    inputs: tuple[int, ...] | None = None  # the one that each axis stands for, if it does
    turned: bool = False  # whether they are normal, and may be turned to where the outputs change

    @classmethod
    def of(cls, names: Sequence[str], inputs: Sequence[int] | None = None) -> "Axes":
        """An axis for each of these inputs, or for all. `names` are of all."""
        inputs = range(len(names)) if inputs is None else inputs
        return cls(tuple(names[n] for n in inputs), tuple(inputs))

    @property
    def k(self) -> int:
        return len(self.names)

    @property
    def kurtoses(self) -> tuple[float, ...]:
        """Of the standardised values. That of a lognormal input is its z."""
        return tuple(_BOUNDED[x].kurtosis if x in _BOUNDED else 3.0 for x in self.names)

    @property
    def unbounded(self) -> tuple[bool, ...]:
        return tuple(name not in _BOUNDED for name in self.names)

    def standardised(self, ops: Ops, z: Array) -> Array:
        """Values with mean 0 and variance 1, from z (n, k or more, draws)."""
        xp, values = ops.xp, z if all(self.unbounded) else ops.xp.asarray(z, copy=True)
        for name in _BOUNDED.keys() & self.names:
            own = [axis for axis, x in enumerate(self.names) if x == name]
            tail = lower_tails(ops, z[:, own])[0]
            values[:, own] = xp.copysign(_BOUNDED[name].quantile(xp, tail), z[:, own])
        return values

    def write_lognormal(self, ops: Ops, rows: Array, mean: Array, std: Array, z: Array) -> None:
        """Into `rows`, (n, draws, m), which hold mean + std * value for the other inputs."""
        xp = ops.xp
        for axis, n in enumerate(self.inputs or ()):
            if self.names[axis] == "lognormal":
                s = xp.sqrt(xp.log1p((std[..., n] / ops.nonzero(mean[..., n])) ** 2))
                rows[..., n] = mean[..., n] * xp.exp(s * (z[:, axis] - 0.5 * s))
