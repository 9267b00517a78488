"""Cuts the far kinks of a control variate down to what the network really does beyond them.

In the control, the slope of a kink goes on for ever, although a later layer of the network may cap
it. That overstates the variance, and few draws pass a far kink to contradict it. So we evaluate the
network beyond each far kink.
"""

from collections.abc import Callable

from ..._core.ops import Array, Ops
from ..._core.special.normal import lower_tails
from ..draws import LEADING, Widths
from ..probes import DISTANCE, Probes, probes_along
from .one_layer import OneLayer

_FAR = 2.5  # A kink is far if it lies this many standard deviations out.
_DEPTH = 4.0  # Three quarters of the variance of a kink at h arise within _DEPTH / h beyond it.


def confirmed(
    ops: Ops, control: OneLayer, network_at: Callable[[Array], Array], axes: Array, widths: Widths
) -> tuple[OneLayer, Probes]:
    """Return the control with each far kink cut to what the network confirms, and all the probes.

    `network_at` takes z to the deviations of the outputs. The columns of `axes` are probed too.
    """
    xp = ops.xp
    kinks = control.kinks
    distance = -kinks.shape.mT
    is_far = distance > _FAR
    depth = _DEPTH / ops.at_least(distance, _FAR)
    beyond_kinks = kinks.directions.mT * (distance + depth)
    term = xp.where(is_far, kinks.beta * depth, 0.0)
    excess = network_at(beyond_kinks) - control.changes(ops, beyond_kinks)
    share = xp.where(term == 0, 1.0, ops.clip(1.0 + excess / ops.nonzero(term), 0.0, 1.0))
    control = control._replace(kinks=kinks._replace(beta=share * kinks.beta))
    # A kink that we have cut is still uncertain, by as much as the network disagreed with it.
    term = share * term
    disagreement = xp.minimum(xp.abs(excess), xp.abs(term))
    axes = xp.broadcast_to(
        xp.concat([axes, -axes], axis=-1), (term.shape[0], axes.shape[1], 2 * axes.shape[2])
    )
    y = xp.concat([network_at(DISTANCE * axes), term + xp.copysign(disagreement, term)], axis=-1)
    g = xp.concat([control.changes(ops, DISTANCE * axes), term], axis=-1)
    directions = xp.concat([axes, kinks.directions.mT], axis=-1)
    leading = directions[:, : min(LEADING, len(widths)), :]
    probability = xp.concat([xp.ones_like(axes[:, :1, :]), lower_tails(ops, distance)[0]], axis=-1)
    return control, probes_along(ops, y, g, leading, widths, widths[-1])._replace(
        probability=probability
    )
