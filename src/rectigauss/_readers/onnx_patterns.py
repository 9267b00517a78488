"""Activations that exporters write as several operators, and the values between those."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .signal import Signal, check_softplus_threshold, real, unsupported


@dataclass(frozen=True)
class Gate:
    """gain * erf(argument) + level: a part of GELU, as exporters write it before opset 20."""

    argument: Signal
    gain: float = 1.0
    level: float = 0.0
    __array_ufunc__ = None

    @staticmethod
    def _number(value: Any) -> float:
        if isinstance(value, Signal | Gate) or np.size(value) != 1:
            raise unsupported("the Erf before it, which is not part of a GELU,")
        return real(value).item()

    def __add__(self, other: Any) -> "Gate":
        return Gate(self.argument, self.gain, self.level + self._number(other))

    def __rsub__(self, other: Any) -> "Gate":
        return Gate(self.argument, -self.gain, -self.level) + other

    def __truediv__(self, other: Any) -> "Gate | Signal":
        return self * (1 / self._number(other))

    def __mul__(self, other: Any) -> "Gate | Signal":
        if not isinstance(other, Signal):
            factor = self._number(other)
            return Gate(self.argument, self.gain * factor, self.level * factor)
        # other * level * (1 + erf(z)) is a multiple of GELU(sqrt(2) z), if other is one of z.
        z = self.argument * math.copysign(math.sqrt(2), self.gain * self.level)
        if other.stage is z.stage and other.shape == z.shape and abs(self.gain) == abs(self.level):
            ours, theirs = (np.vstack(x.affine()) for x in (z, other))
            ratio = np.vdot(ours, theirs) / np.vdot(ours, ours)
            if np.allclose(theirs, ratio * ours, rtol=1e-12, atol=0):
                # The file holds sqrt(2) to float32 only. It means the plain GELU, times 2^n.
                power = math.copysign(2.0 ** round(math.log2(abs(ratio))), ratio)
                ratio = power if abs(ratio / power - 1) < 2e-7 else ratio
                return (other / ratio).activated("gelu") * (2 * self.level * ratio)
        raise unsupported("the Erf before it, which is not part of a GELU,")

    __radd__, __rmul__ = __add__, __mul__


@dataclass(frozen=True)
class Exceeds:
    """argument > threshold: a part of softplus, as PyTorch writes it."""

    argument: Signal
    threshold: Any


def greater(a: Any, b: Any) -> Exceeds:
    if not isinstance(a, Signal) or isinstance(b, Signal):
        raise unsupported("a comparison that is not part of a softplus")
    return Exceeds(a, b)


def where(condition: Any, line: Any, curve: Any) -> Signal:
    """A multiple of softplus(z), or of z itself where z is large."""
    signals = isinstance(line, Signal) and isinstance(curve, Signal)
    if signals and isinstance(condition, Exceeds) and curve.follows("softplus"):
        z = curve.entered()
        if z.equals(condition.argument) and (z * curve.scale + curve.offset).equals(line):
            check_softplus_threshold(condition.threshold)
            return curve
    raise unsupported("a choice that is not part of a softplus")
