"""The rule for stopping: what a point's draws show so far, and whether that is enough."""

from dataclasses import dataclass
from typing import NamedTuple

from .._core.ops import Array, Ops
from . import floors
from .models.base import PointSetup, Sample
from .sobol import REPLICATES
from .status import Status
from .sums import MomentFit, ReplicateSums, fit_moments, unexplained

_SEARCH = 16  # An output counts as constant only after _SEARCH / tolerance equal draws.
# A point with undefined outputs draws this many, so that the warning can state their probability.
_DRAWS_TO_STATE_A_LOSS = 4096


class Progress(NamedTuple):
    """What the draws show after a round. Each array is (n, q).

    Attributes:
        draws: How many draws are in the sums.
        last: Whether no more draws can follow.
        std: The estimate of each output's std.
        mean_error, std_error: The standard errors, with any rounding of a function.
        std_rounding: The part of `std_error` that comes from that rounding.
        mean_floor, variance_floor: The least errors that the probes and the jumps allow.
        accurate: Whether both errors are within the tolerance, or as near as rounding allows.
        rounded: Whether rounding keeps the errors beyond the tolerance.
        varied: Whether any two draws have ever differed, even before the point started again.
        constant: Whether the output has been shown not to vary.
        searching: Whether the draws may so far have missed all that the output does.
        nonfinite: The probability that the output is not finite.
        often_nonfinite: Whether that probability is too large for the output to have moments.
        nonfinite_known: Whether the draws have decided that question.
    """

    setup: PointSetup
    sums: ReplicateSums
    draws: Array
    tolerance: Array
    last: Array
    fit: MomentFit
    std: Array
    mean_error: Array
    std_error: Array
    std_rounding: Array
    mean_floor: Array
    variance_floor: Array
    accurate: Array
    rounded: Array
    varied: Array
    constant: Array
    searching: Array
    nonfinite: Array
    often_nonfinite: Array
    nonfinite_known: Array

    def status(self, ops: Ops, accurate: Array) -> Array:
        """Return each output's `Status`, given where a statistic of the moments is `accurate`."""
        status = ops.xp.full_like(self.std, float(Status.CONVERGED))
        status = ops.xp.where(self.searching, float(Status.SEARCHING), status)
        return ops.xp.where(accurate, status, float(Status.SLOW))


@dataclass(frozen=True)
class Stopping:
    """The caller's tolerance, and limits on the number of draws."""

    tolerance: float
    min_draws: int
    max_draws: int

    def progress(
        self,
        ops: Ops,
        setup: PointSetup,
        sums: ReplicateSums,
        varied: Array,
        sample: Sample,
        draws: float,
        last: bool,
    ) -> Progress:
        """Judge the moments after this many draws, of which `sample` holds the latest.

        After the `last` round no more can follow.
        """
        xp = ops.xp
        fit = fit_moments(ops, sums, setup.control_variance, setup.equal_within)
        std = xp.sqrt(fit.variance.value)
        count = xp.full_like(std, draws)
        if setup.probes:
            floor = xp.maximum(
                floors.of_unseen_events(ops, setup.probes, fit, count),
                floors.of_steps(ops, sample, sums.shift + fit.mean.value, fit, count),
            )
            flat_probes = xp.max(xp.abs(setup.probes.y), axis=-1) <= 4 * setup.equal_within
        else:
            floor = xp.zeros_like(std[..., None].repeat(2, axis=-1))
            flat_probes = xp.zeros_like(varied)
        mean_error = xp.maximum(fit.mean.error, floor[..., 0])
        variance_error = xp.maximum(fit.variance.error, floor[..., 1])
        std_error = variance_error / ops.nonzero(std + xp.sqrt(fit.variance.value + variance_error))
        searched = count >= _SEARCH / self.tolerance
        last = xp.zeros_like(varied) | last
        constant = fit.equal & ~varied & (setup.provably_constant | (searched & flat_probes))
        allowed = self.tolerance * std
        std_rounding = xp.zeros_like(std)
        rounded = xp.zeros_like(varied)
        if setup.rounding:
            mean_rounding = setup.rounding.of_output(ops, sums.shift)
            std_rounding = setup.rounding.of_std(ops, sums.shift, std, unexplained(ops, sums))
            mean_error = xp.hypot(mean_error, mean_rounding)
            std_error = xp.hypot(std_error, std_rounding)
            worst = xp.maximum(mean_rounding, std_rounding)
            swallowed = setup.rounding.of_inputs**2 > self.tolerance
            rounded = swallowed | ((worst > allowed) & ~constant)
            allowed = allowed + xp.where(rounded, 2.0 * worst, 0.0)
        shares = sums.nonfinite_weight / sums.weight
        nonfinite = xp.sum(shares, axis=-1) / REPLICATES
        gaps = shares - nonfinite[..., None]
        nonfinite_error = xp.sqrt(xp.vecdot(gaps, gaps) / (REPLICATES * (REPLICATES - 1)))
        rare = nonfinite < self.tolerance**2
        clear = xp.abs(nonfinite - self.tolerance**2) >= 5.0 * nonfinite_error
        clear = clear & (rare | (draws >= _DRAWS_TO_STATE_A_LOSS))
        return Progress(
            setup=setup,
            sums=sums,
            draws=count,
            tolerance=xp.full_like(std, self.tolerance),
            last=last,
            fit=fit,
            std=std,
            mean_error=mean_error,
            std_error=std_error,
            std_rounding=std_rounding,
            mean_floor=floor[..., 0],
            variance_floor=floor[..., 1],
            accurate=fit.equal | (xp.maximum(mean_error, std_error) <= allowed),
            rounded=rounded,
            varied=varied | ~fit.equal,
            constant=constant,
            searching=(fit.equal & ~constant) | (setup.has_step[:, None] & ~searched & ~last),
            nonfinite=nonfinite,
            often_nonfinite=~rare & (nonfinite > 0),
            nonfinite_known=last | clear | (nonfinite_error <= 0.05 * nonfinite),
        )

    def status(self, ops: Ops, progress: Progress, wanted: Array) -> Array:
        """Return each point's `Status`, from the largest that any statistic gave each output."""
        xp = ops.xp
        undefined = progress.often_nonfinite & progress.nonfinite_known
        too_few = ~progress.last & (progress.draws < self.min_draws)
        status = xp.full_like(wanted[:, 0], float(Status.CONVERGED))
        for cause, outputs in (  # Of the causes that any output has, the last in this list counts.
            (Status.ROUNDED, progress.rounded),
            (Status.UNDEFINED, undefined),  # The other outputs go on until they are done.
            (Status.SEARCHING, ((wanted == float(Status.SEARCHING)) | too_few) & ~undefined),
            (Status.SLOW, (wanted == float(Status.SLOW)) & ~undefined),
            (Status.SEARCHING, ~progress.nonfinite_known),
            (Status.OVERFLOWED, ~xp.isfinite(progress.std) & ~undefined),
            (Status.UNDEFINED, undefined & progress.last),
        ):
            status = xp.where(xp.any(outputs, axis=-1), float(cause), status)
        return status
