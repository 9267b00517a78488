"""The distribution of z, the inputs' deviations in units of their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._core.ops import Array, Arrays
from .draws import Host

Widths = tuple[float, ...]  # the standard deviation of the draws along each axis


def turned_widths(k: int) -> Widths:
    """The first are the widest, for axes that are turned to where the outputs change most."""
    return tuple(1 + 0.5 * k**-0.75 + rank**-2 for rank in range(1, k + 1))


def even_widths(unbounded: Sequence[bool]) -> Widths:
    """A bounded input has no tail to reach."""
    width = 1 + max(1, sum(unbounded)) ** -0.75
    return tuple(width if wide else 1.0 for wide in unbounded)


@dataclass(frozen=True)
class WideNormal:
    """Standard normal z, drawn wide so as to reach rare kinks. The weights undo the width."""

    host: Host
    stretch: Widths

    @property
    def widths(self) -> Array:
        """(1, k, 1)."""
        return self.host.xp.asarray(self.stretch)[None, :, None]

    def weighted(self, uniform: Array) -> Arrays:
        """z with a last row of ones, (1, k + 1, draws), and weights (1, 1, runs, count)."""
        xp, widths, (k, runs, count) = self.host.xp, self.widths, uniform.shape
        x = xp.reshape(self.host.normal_quantile(uniform), (1, k, runs * count))
        weights = xp.exp(xp.sum(xp.log(widths)) + 0.5 * (1 - widths.mT**2) @ (x * x))
        z = xp.concat([widths * x, xp.ones_like(weights)], axis=1)
        return z, xp.reshape(weights, (1, 1, runs, count))
