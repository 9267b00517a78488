"""Floors under the standard errors, for what the spread between replicates cannot show.

Each function returns the least error of each output's mean and then of its variance, (n, q, 2).
"""

from .._core.ops import Array, Ops
from .models.base import Sample
from .probes import Probes
from .sobol import REPLICATES
from .sums import MomentFit


def of_unseen_events(ops: Ops, probes: Probes, fit: MomentFit, draws: Array) -> Array:
    """Return what the events behind the probes may add, if no draw has hit them."""
    of_mean = probes.y - fit.mean.coefficient[..., None] * probes.g
    of_variance = probes.y**2 - fit.variance.coefficient[..., None] * probes.g**2
    weight = probes.unseen_weight(ops, draws[:, :1, None])
    return ops.norm(ops.xp.stack([of_mean * weight, of_variance * weight], axis=2))[..., 0]


def of_steps(ops: Ops, sample: Sample, mean: Array, fit: MomentFit, draws: Array) -> Array:
    """Return the largest jump between neighbouring draws, over the number of draws.

    Along any one axis, each replicate has one draw in each stratum. If y has a step there, only the
    stratum that holds the step varies, so all replicates often agree on a value that is off by
    about this much. We take neighbours along the first axis. A step along another shows there too.
    """
    xp = ops.xp
    count = sample.order.shape[0] // REPLICATES
    first = (
        xp.reshape(x[..., :count], (*x.shape[:2], -1)) for x in (sample.weights, sample.y, sample.g)
    )
    weights, y, g = (xp.take(x, sample.order, axis=2) for x in first)
    y = y - mean[..., None]
    g = fit.mean.coefficient[..., None] * g  # The control is continuous, so this hides no jump.
    residuals = xp.stack([y - g, (y - g) * (y + g)], axis=2)
    pair_weights = xp.sqrt(weights[..., 1:] * weights[..., :-1])[:, :, None, :]
    return (
        xp.max(pair_weights * xp.abs(residuals[..., 1:] - residuals[..., :-1]), axis=-1)
        / draws[..., None]
    )
