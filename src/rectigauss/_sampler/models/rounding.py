"""The rounding inside a function, which its draws would otherwise pass off as its spread."""

from typing import NamedTuple

from ..._core.ops import Array, Arrays, Ops
from .. import sums

_GAIN = 64.0  # how far the steps inside a function may multiply one rounding


class Noise(NamedTuple):
    """Each is (n, q). All but `size` are about a standard deviation."""

    grain: Array  # of rounding the output, over that output
    blur: Array  # of rounding an input, over that input's uncertainty, where this is largest
    size: Array  # of the output, at its smallest on the stencil
    floor: Array  # of rounding the terms of which the output is a sum

    def of_output(self, ops: Ops, totals: sums.Sums) -> Array:
        return self.grain * ops.xp.abs(totals.shift) + self.floor

    def resolved(self, tolerance: float) -> Array:
        """Whether the draws of every input survive rounding."""
        return self.blur**2 <= tolerance

    def included(
        self, ops: Ops, totals: sums.Sums, errors: Arrays, std: Array, tolerance: float
    ) -> Arrays:
        """The errors with the rounding, how large they may stay, and where it decides that.

        Rounding moves the mean by up to a grain, and adds its square to the variance. What the
        control leaves unexplained counts as rounding too, as far as rounding can reach.
        """
        xp, grain = ops.xp, self.of_output(ops, totals)
        least = xp.hypot(grain, ops.at_most(self.blur, 1.0) * std)
        noise = ops.clip(sums.unexplained(ops, totals), least, _GAIN * least)
        own = grain, noise * (noise / ops.nonzero(std + noise))
        rounded = (xp.maximum(*own) > tolerance * std) | ~self.resolved(tolerance)
        allowed = xp.where(rounded, 2.0 * xp.maximum(*own), 0.0) + tolerance * std
        return tuple(map(xp.hypot, errors, own)), allowed, rounded
