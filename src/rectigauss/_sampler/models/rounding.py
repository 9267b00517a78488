"""The rounding inside a function, which its draws would otherwise pass off as its spread."""

from typing import NamedTuple

from ..._core.ops import Array, Ops

_GAIN = 64.0  # The steps inside a function may multiply one rounding by up to this.


class Rounding(NamedTuple):
    """The standard deviations of a function's rounding errors. Each is (n, q).

    Attributes:
        relative: That of rounding an output, over that output.
        absolute: That of rounding the terms of which the output is a sum.
        of_inputs: That of rounding an input over that input's std, for the worst input.
        size: The smallest value of the output near the point.
    """

    relative: Array
    absolute: Array
    of_inputs: Array
    size: Array

    def of_output(self, ops: Ops, mean: Array) -> Array:
        """Return how far rounding may move an output that has this mean."""
        return self.relative * ops.xp.abs(mean) + self.absolute

    def of_std(self, ops: Ops, mean: Array, std: Array, unexplained: Array) -> Array:
        """Return how far rounding may move the std. Rounding adds its own variance to the output's.

        The std that the control leaves `unexplained` counts as rounding, up to what rounding can
        cause.
        """
        least = ops.xp.hypot(self.of_output(ops, mean), ops.at_most(self.of_inputs, 1.0) * std)
        noise = ops.clip(unexplained, least, _GAIN * least)
        return noise * (noise / ops.nonzero(std + noise))
