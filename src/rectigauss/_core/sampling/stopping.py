"""The rule for stopping: what a point's draws show so far, and whether that is enough."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from ..ops import Array, Arrays, Ops
from . import quantiles, sums
from .integrand import Known

_INTERVAL_TOLERANCES = 10


class Status(IntEnum):
    """Of a point. One that is SLOW draws on, and keeps that status if the draws run out."""

    NOT_FINITE = 0  # in its inputs
    CONVERGED = 1
    OVERFLOWED = 2
    SLOW = 3  # an error is beyond the tolerance


class Findings(NamedTuple):
    status: Array  # (n,), floating
    moments: sums.Moments
    errors: Arrays  # of the mean and of the std
    interval: Arrays  # its ends and their error, or nothing


@dataclass(frozen=True)
class Stopping:
    tolerance: float
    coverage: float | None
    max_draws: int
    interval_only: bool = False  # whether the moments are known, so that their errors do not count

    def findings(
        self,
        ops: Ops,
        known: Known,
        totals: sums.Sums,
        sample: quantiles.Sample | None,
        draws: float,
    ) -> Findings:
        xp, interval = ops.xp, Arrays()
        found = sums.moments(ops, totals, known.control_variance)
        std, errors = xp.sqrt(found.variance.value), (found.mean.error, found.std_error(ops))
        constant = std + errors[1] <= known.rounding
        good = (xp.maximum(*errors) <= self.tolerance * std) | self.interval_only
        if self.coverage and sample:
            low, high, error = quantiles.interval(ops, sample, totals.mass, self.coverage, draws)
            error = xp.where(constant, xp.minimum(error, known.rounding), error)
            least_std = ops.at_least(std - 3.0 * errors[1], 0.0)
            good = good & (error <= _INTERVAL_TOLERANCES * self.tolerance * least_std)
            interval = known.forward + low, known.forward + high, error
        status = xp.full_like(std[:, 0], float(Status.CONVERGED))
        for cause, outputs in (  # the last that any output has counts
            (Status.SLOW, ~(good | constant)),
            (Status.OVERFLOWED, ~xp.isfinite(std)),
        ):
            status = xp.where(xp.any(outputs, axis=-1), float(cause), status)
        return Findings(status, found, errors, interval)
