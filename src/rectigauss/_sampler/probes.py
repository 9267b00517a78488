"""Probes: a few evaluations far from the mean, which show what the draws may have missed.

The spread between replicates says nothing of a region that no draw has reached. Where the model
and its control variate disagree at a probe, we take it that they disagree as much wherever the
draws have not been in that direction. This puts a floor under the errors until they get there.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.ops import Array, Ops
from .draws import Widths

DISTANCE = 4.5  # An axis is probed at this normal score, to either side.


class Probes(NamedTuple):
    """The probes of some points. Each lies along a direction of length 1 in the space of z.

    Attributes:
        y, g: (n, q, probes). How far the outputs and the control are from their values at z = 0.
        leading: (n, r, probes). The parts of the directions along the axes that a proposal moves.
        mean, variance: (n, 1, probes). Those of the draws along each direction.
        probability: (n, 1, probes). A bound on that of the event which a probe stands for.
    """

    y: Array
    g: Array
    leading: Array
    mean: Array
    variance: Array
    probability: Array

    def unseen_weight(self, ops: Ops, draws: Array) -> Array:
        """Return the standard error of each event's probability, in case no draw has hit it.

        We expect one draw beyond a certain `reach` along the probe. That draw would stand for all
        the probability beyond it.
        """
        xp = ops.xp
        log = xp.log(draws)
        # The normal tail beyond this score is about 1 / draws.
        furthest_score = xp.sqrt(2.0 * log - xp.log(4 * math.pi * log))
        reach = self.mean + xp.sqrt(self.variance) * furthest_score
        beyond = xp.exp(-0.5 * reach * reach) / (2.0 + 2.1 * reach)  # Phi(-reach), to within 10 %
        return xp.sqrt(beyond * xp.minimum(beyond, self.probability))


def both_ends(directions: Array) -> Array:
    """Follow each direction along the last axis of a NumPy array by its opposite."""
    return np.stack([directions, -directions], axis=-1).reshape(*directions.shape[:-1], -1)


def probes_along(
    ops: Ops, y: Array, g: Array, leading: Array, widths: Widths, others: Array | float
) -> Probes:
    """Return probes for draws of these widths. Off the leading axes the width is `others`."""
    xp = ops.xp
    leading = xp.broadcast_to(leading, (y.shape[0], *leading.shape[1:]))
    variance = others**2 + xp.zeros_like(y[:, :1, :])
    for axis in range(leading.shape[1]):
        variance = variance + (widths[axis] ** 2 - others**2) * leading[:, axis : axis + 1, :] ** 2
    return Probes(y, g, leading, xp.zeros_like(variance), variance, xp.ones_like(variance))
