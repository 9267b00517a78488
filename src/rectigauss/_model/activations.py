"""The activations that users can name."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._core.activations.base import Activation, Function
from .._core.activations.catalogue import NAMED, SAMPLED, leaky_relu
from .._core.activations.piecewise import PiecewiseLinear
from .._core.activations.sampled import Elu


def _finite(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}; expected one real number")
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value}; expected a finite number")
    return float(value)


@dataclass(frozen=True)
class LeakyReLU:
    """The activation that is x for x > 0, and `slope` times x elsewhere. It has exact moments.

    Parameters
    ----------
    slope : float
        The slope below 0.

    Raises
    ------
    ValueError
        If the slope is not finite.
    TypeError
        If it is not one real number.

    References
    ----------
    Maas, Hannun and Ng (2013). Rectifier nonlinearities improve neural network acoustic models.

    Examples
    --------
    >>> import rectigauss as rg
    >>> rg.MLP([([[1.0]], [0.0]), ([1.0], 0.0)], rg.LeakyReLU(0.1))([-2.0])
    array([-0.2])
    """

    slope: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "slope", _finite("slope", self.slope))


@dataclass(frozen=True)
class ELU:
    """The activation that is x for x > 0, and `alpha` (exp(x) - 1) elsewhere.

    It has no exact moments, so `estimate` takes it and `propagate` does not.

    Parameters
    ----------
    alpha : float, default 1.0
        Far below 0, the activation tends to minus this.

    Raises
    ------
    ValueError
        If `alpha` is not finite.
    TypeError
        If it is not one real number.

    References
    ----------
    Clevert, Unterthiner and Hochreiter (2016). Fast and accurate deep network learning by
    exponential linear units.

    Examples
    --------
    >>> import rectigauss as rg
    >>> rg.MLP([([[1.0]], [0.0]), ([1.0], 0.0)], rg.ELU(0.5))([-50.0])
    array([-0.5])
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", _finite("alpha", self.alpha))


Choice: TypeAlias = str | LeakyReLU | ELU


def definition(activation: Choice) -> Function:
    """Return the mathematics of an activation that a user has named."""
    if isinstance(activation, LeakyReLU):
        return leaky_relu(activation.slope)
    if isinstance(activation, ELU):
        return Elu(activation.alpha)
    if isinstance(activation, str) and activation in NAMED:
        return NAMED[activation]
    if isinstance(activation, str) and activation in SAMPLED:
        return SAMPLED[activation]
    known = ", ".join(map(repr, [*NAMED, *SAMPLED]))
    raise ValueError(
        f"unknown activation {activation!r}; the known ones are {known}, LeakyReLU(slope) and "
        "ELU(alpha)"
    )


def exact_definition(activation: Choice) -> Activation:
    if not isinstance(function := definition(activation), Activation):
        raise ValueError(
            f"the activation {activation!r} has no exact moments; rectigauss.estimate samples a "
            "model that has it, and states the error"
        )
    return function


def is_linear(function: Function) -> bool:
    return isinstance(function, PiecewiseLinear) and function.linear
