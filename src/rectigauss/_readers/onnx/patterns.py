"""Activations that exporters write as several operators, and the values between those."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import Polynomial

from ..._folding.refusals import unsupported
from ..._folding.signal import Signal, check_softplus_threshold, real


class Part:
    """An intermediate value inside an activation. Only the `operators` may take it."""

    what: ClassVar[str]
    whole: ClassVar[str]
    operators: ClassVar[tuple[str, ...]]
    __array_ufunc__ = None

    def refusal(self) -> ValueError:
        return unsupported(f"the {self.what} before it, which is not part of {self.whole},")

    def _number(self, value: Any) -> float:
        if isinstance(value, Signal | Part) or np.size(value) != 1:
            raise self.refusal()
        return real(value).item()


def _ratio(x: Signal, z: Signal) -> float | None:
    """Return the one number by which x is a multiple of z, or None if there is none."""
    if x.stage is not z.stage or x.shape != z.shape:
        return None
    theirs, ours = (np.vstack(y.affine()) for y in (x, z))
    ratio = np.vdot(ours, theirs) / np.vdot(ours, ours)
    return ratio if x.equals(z * ratio) else None


@dataclass(frozen=True)
class Gate(Part):
    """The value gain * G(z) + level, where GELU(z) = z (1 + G(z)) / 2.

    Before opset 20, exporters write GELU through G, which is an Erf or a Tanh.
    """

    z: Signal
    activation: str = "gelu"
    gain: float = 1.0
    level: float = 0.0

    what = "Erf or Tanh"
    whole = "a GELU"
    operators = ("Add", "Sub", "Mul", "Div", "Cast", "CastLike")

    def __add__(self, other: Any) -> "Gate":
        return replace(self, level=self.level + self._number(other))

    def __rsub__(self, other: Any) -> "Gate":
        return replace(self, gain=-self.gain, level=-self.level) + other

    def __truediv__(self, other: Any) -> "Gate | Signal":
        return self * (1 / self._number(other))

    def __mul__(self, other: Any) -> "Gate | Signal":
        if not isinstance(other, Signal):
            factor = self._number(other)
            return replace(self, gain=self.gain * factor, level=self.level * factor)
        ratio = _ratio(other, self.z * math.copysign(1, self.gain * self.level))
        if not ratio or abs(self.gain) != abs(self.level):
            raise self.refusal()
        # The file holds its constants to float32 only. It means the plain GELU, times 2^n.
        power = math.copysign(2.0 ** round(math.log2(abs(ratio))), ratio)
        ratio = power if abs(ratio / power - 1) < 2e-7 else ratio
        return (other / ratio).activated(self.activation) * (2 * self.level * ratio)

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(frozen=True)
class Powers(Part):
    """A polynomial in z, entry by entry."""

    z: Signal
    polynomial: Polynomial = field(default_factory=lambda: Polynomial([0, 1]))

    what = "power or product of two branches"
    whole = "a GELU"
    operators = ("Add", "Mul", "Tanh", "Cast", "CastLike")

    def _term(self, other: Any) -> Polynomial:
        if isinstance(other, Signal | Powers):
            powers = other if isinstance(other, Powers) else Powers(other)
            if (ratio := _ratio(powers.z, self.z)) is not None:
                return powers.polynomial(Polynomial([0, ratio]))
        return Polynomial([self._number(other)])

    def __add__(self, other: Any) -> "Powers":
        return Powers(self.z, self.polynomial + self._term(other))

    def __mul__(self, other: Any) -> "Powers":
        if (polynomial := self.polynomial * self._term(other)).degree() > 3:
            raise self.refusal()
        return Powers(self.z, polynomial)

    __radd__ = __add__
    __rmul__ = __mul__

    def tanh(self) -> Gate:
        gain = self.polynomial.deriv()(0) / math.sqrt(2 / math.pi)
        wanted = Polynomial([0, 1, 0, 0.044715])(Polynomial([0, gain])) * math.sqrt(2 / math.pi)
        found = self.polynomial.trim().coef
        if len(found) != 4 or not np.allclose(found, wanted.coef, rtol=5e-7, atol=0):
            raise self.refusal()
        return Gate(self.z * gain, "gelu_tanh")


def product(a: Any, b: Any) -> Any:
    if isinstance(a, Signal) and isinstance(b, Signal) and _ratio(a, b):
        return Powers(b) * a
    return a * b


def power(x: Signal, exponent: Any) -> Powers:
    if isinstance(exponent, Signal) or np.size(exponent) != 1 or exponent not in (2, 3):
        raise unsupported("a power that is not part of a GELU")
    return Powers(x, Polynomial.basis(int(np.ravel(exponent)[0])))


@dataclass(frozen=True)
class Exceeds(Part):
    """The condition argument > threshold, as it occurs in PyTorch's softplus."""

    argument: Signal
    threshold: Any

    what = "comparison"
    whole = "a softplus"
    operators = ("Where",)


def greater(a: Any, b: Any) -> Exceeds:
    if not isinstance(a, Signal) or isinstance(b, Signal):
        raise unsupported("a comparison that is not part of a softplus")
    return Exceeds(a, b)


def where(condition: Any, line: Any, curve: Any) -> Signal:
    """Recognise PyTorch's softplus, which chooses z itself where z is large."""
    signals = isinstance(line, Signal) and isinstance(curve, Signal)
    if signals and isinstance(condition, Exceeds) and curve.follows("softplus"):
        z = curve.entered()
        if z.equals(condition.argument) and (z * curve.scale + curve.offset).equals(line):
            check_softplus_threshold(condition.threshold)
            return curve
    raise unsupported("a choice that is not part of a softplus")
