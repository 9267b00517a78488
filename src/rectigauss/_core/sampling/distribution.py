"""The distribution of z, the inputs' deviations in units of their uncertainty."""

from dataclasses import dataclass

from ..ops import Array, Arrays
from .draws import Host


@dataclass(frozen=True)
class WideNormal:
    """Standard normal z, drawn wide so as to reach rare kinks. The weights undo the width."""

    host: Host
    dimension: int

    @property
    def widths(self) -> Array:
        """The standard deviation of each coordinate of the draws, (1, dimension, 1).

        The first are the widest, as an integrand turns them to where its outputs change most.
        """
        rank = self.host.xp.arange(1.0, self.dimension + 1)[None, :, None]
        return 1 + 0.5 * self.dimension**-0.75 + rank**-2

    def weighted(self, uniform: Array) -> Arrays:
        """z with a last row of ones, (1, dimension + 1, draws), and weights (1, 1, runs, count)."""
        xp, widths, (k, runs, count) = self.host.xp, self.widths, uniform.shape
        x = xp.reshape(self.host.normal_quantile(uniform), (1, k, runs * count))
        weights = xp.exp(xp.sum(xp.log(widths)) + 0.5 * (1 - widths.mT**2) @ (x * x))
        z = xp.concat([widths * x, xp.ones_like(weights)], axis=1)
        return z, xp.reshape(weights, (1, 1, runs, count))
