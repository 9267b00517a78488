"""The activations that users can name. A new one is one more entry in `NAMED`."""

import math
import numbers
from dataclasses import dataclass

from ._core.activation import Activation
from ._core.gelu import Gelu
from ._core.heaviside import Heaviside
from ._core.piecewise import PiecewiseLinear

NAMED: dict[str, Activation] = {
    "relu": PiecewiseLinear(knots=(0.0,), slopes=(0.0, 1.0)),
    "abs": PiecewiseLinear(knots=(0.0,), slopes=(-1.0, 1.0)),
    "relu6": PiecewiseLinear(knots=(0.0, 6.0), slopes=(0.0, 1.0, 0.0)),
    "heaviside": Heaviside(),
    "gelu": Gelu(),
    "identity": PiecewiseLinear(knots=(0.0,), slopes=(1.0, 1.0)),
}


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
        return PiecewiseLinear(knots=(0.0,), slopes=(activation.slope, 1.0))
    if isinstance(activation, str) and activation in NAMED:
        return NAMED[activation]
    known = ", ".join(map(repr, NAMED))
    raise ValueError(
        f"unknown activation {activation!r}; the known ones are {known} and LeakyReLU(slope)"
    )


def is_linear(activation: Activation) -> bool:
    return isinstance(activation, PiecewiseLinear) and activation.linear
