"""The rule for stopping: what a point's draws show so far, and whether that is enough."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from .._core.ops import Array, Arrays, Ops
from . import sums
from .models.base import Known
from .statistics import interval as quantiles

_INTERVAL_TOLERANCES = 10
_TO_STATE_A_LOSS = 4096  # draws, so that the probability in the warning has a digit or two


class Status(IntEnum):
    """Of a point. From SEARCHING on it draws more, and keeps that status if the draws run out."""

    NOT_FINITE = 0  # in its inputs
    CONVERGED = 1
    OVERFLOWED = 2
    ROUNDED = 3  # the rounding of a function is beyond the tolerance
    UNDEFINED = 4  # a function is not finite at too many draws
    SEARCHING = 5  # for an event that the draws may have missed
    SLOW = 6  # an error is beyond the tolerance
    FAINT = 7  # without draws: a variance is too small for its exact Sobol indices
    UNDERFLOWED = 8  # after the draws: a variance is too small for the dtype of the result


class Findings(NamedTuple):
    status: Array  # (n,), floating
    lost: Array  # (n,): the largest probability that an output is not finite
    undefined: Array  # (n, q): whether that probability is too large for an output to have moments
    varied: Array  # (n, q): whether any two draws have differed
    moments: sums.Moments
    errors: Arrays  # of the mean and of the std
    interval: Arrays  # its ends and their error, or nothing


@dataclass(frozen=True)
class Stopping:
    tolerance: float
    coverage: float | None
    min_draws: int
    max_draws: int
    interval_only: bool = False  # whether the moments are known, so that their errors do not count

    @property
    def search(self) -> float:
        """How many draws must be equal before an output that may vary counts as constant."""
        return 16 / self.tolerance

    def findings(
        self,
        ops: Ops,
        known: Known,
        totals: sums.Sums,
        sample: quantiles.Sample | None,
        draws: float,
        last: bool,
    ) -> Findings:
        xp, interval, tolerance = ops.xp, Arrays(), self.tolerance
        equal, equal_runs = sums.equal(ops, totals, known.rounding)
        found, always = (
            sums.moments(ops, totals, known.control_variance, equal_runs),
            equal | ~equal,
        )
        std, errors = xp.sqrt(found.variance.value), (found.mean.error, found.std_error(ops))
        searched, last = always & (draws >= self.search), always & last
        constant = equal & ~known.varied & (known.constant | searched)
        allowed, rounded = tolerance * std, ~always
        if known.noise:
            errors, allowed, rounded = known.noise.included(ops, totals, errors, std, tolerance)
            rounded = rounded & ~(constant & known.noise.resolved(tolerance))
        slow = ~(equal | (xp.maximum(*errors) <= allowed))
        searching = (equal & ~constant) | (known.flips[:, None] & ~searched & ~last)
        if self.interval_only:
            slow = searching = ~always
        if self.coverage and sample:
            low, high, error = quantiles.interval(ops, sample, totals.mass, self.coverage, draws)
            error = xp.where(constant, xp.minimum(error, known.rounding), error)
            least_std = ops.at_least(std - 3.0 * errors[1], 0.0)
            good = error <= _INTERVAL_TOLERANCES * tolerance * least_std
            slow = slow | ~(good | constant | rounded | searching)
            if known.noise:
                error = xp.hypot(error, known.noise.of_output(ops, totals))
            interval = known.forward + low, known.forward + high, error
        lost, doubt = sums.lost_probability(ops, totals)
        clear = xp.abs(lost - tolerance**2) >= 5.0 * doubt
        clear = clear & ((lost < tolerance**2) | (draws >= _TO_STATE_A_LOSS))
        settled = last | clear | (doubt <= 0.05 * lost)
        undefined = settled & (lost >= tolerance**2) & (lost > 0)
        searching = searching | (~last & (draws < self.min_draws))
        status = xp.full_like(std[:, 0], float(Status.CONVERGED))
        for cause, outputs in (  # the last that any output has counts
            (Status.ROUNDED, rounded),
            (Status.UNDEFINED, undefined),  # The other outputs go on until they are done.
            (Status.SEARCHING, searching & ~undefined),
            (Status.SLOW, slow & ~undefined),
            (Status.SEARCHING, ~settled),
            (Status.OVERFLOWED, ~xp.isfinite(std) & ~undefined),
            (Status.UNDEFINED, undefined & last),
        ):
            status = xp.where(xp.any(outputs, axis=-1), float(cause), status)
        varied = known.varied | ~equal
        return Findings(status, xp.max(lost, axis=-1), undefined, varied, found, errors, interval)
