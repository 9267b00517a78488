"""The activations that users can name."""

import math
import numbers
from dataclasses import dataclass

from ._core.activation import Activation
from ._core.catalogue import NAMED, leaky_relu
from ._core.piecewise import PiecewiseLinear


@dataclass(frozen=True)
class LeakyReLU:
    """The activation that is x for x > 0, and `slope` times x elsewhere."""

    slope: float

    def __post_init__(self) -> None:
        if not isinstance(self.slope, numbers.Real):
            raise TypeError(f"slope is {self.slope!r}; expected one real number")
        if not math.isfinite(self.slope):
            raise ValueError(f"slope is {self.slope}; expected a finite number")
        object.__setattr__(self, "slope", float(self.slope))


def definition(activation: str | LeakyReLU) -> Activation:
    if isinstance(activation, LeakyReLU):
        return leaky_relu(activation.slope)
    if isinstance(activation, str) and activation in NAMED:
        return NAMED[activation]
    known = ", ".join(map(repr, NAMED))
    raise ValueError(
        f"unknown activation {activation!r}; the known ones are {known} and LeakyReLU(slope)"
    )


def is_linear(activation: Activation) -> bool:
    return isinstance(activation, PiecewiseLinear) and activation.linear
