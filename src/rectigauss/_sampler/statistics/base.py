"""What a statistic supplies to the loop."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..._core.ops import Array, Ops, Results
from ..._engines.tasks import Shapes
from .. import importance
from ..models.base import Model, PointSetup, Sample
from ..stopping import Progress
from ..sums import ReplicateSums


class Restart(NamedTuple):
    """A new start for the points that `flags` picks, with the proposal that `setup` holds."""

    setup: PointSetup
    flags: Array


class Statistic(ABC):
    """A statistic updates its own sums from each sample, and reports its values and their errors.

    It holds no array and is hashable, so that a compiler can keep what it made of `update` and of
    `status`. Its sums are nested tuples of arrays with a row for each point, and None at first.

    Attributes:
        first_round: The fewest draws of each replicate on which it may be judged.
        allows_proposal: Whether a slow point may start again, as the plan's first statistic says.
        before_proposal: The draws of each replicate before that.
        draws_output_errors: Whether effects on the output must be drawn for it. Otherwise the call
            adds what they contribute afterwards, which is exact.
    """

    draws_output_errors = False
    first_round = 16
    allows_proposal = False
    before_proposal = 256

    @abstractmethod
    def shapes(self, m: int, q: int) -> Shapes:
        """Return the name and the shape of each result, for m inputs and q outputs."""

    @abstractmethod
    def entries(self, m: int, q: int, max_draws: int) -> int:
        """Return about how many numbers its sums hold for one point."""

    @abstractmethod
    def update(
        self, ops: Ops, own: Any, sample: Sample, setup: PointSetup, sums: ReplicateSums
    ) -> Any:
        """Return its `own` sums with the sample added. `sums` already holds the sample."""

    def compacted(self, ops: Ops, own: Any, draws: int) -> Any:
        """Return its sums in less memory. This is not compiled, so it may look at the values."""
        return own

    @abstractmethod
    def status(self, ops: Ops, own: Any, progress: Progress) -> Array:
        """Return CONVERGED, SEARCHING or SLOW for each output, (n, q)."""

    @abstractmethod
    def results(self, ops: Ops, own: Any, progress: Progress, model: Model) -> Results:
        """Return the results of points that stop. The last axis of each runs over the outputs."""

    def restart(
        self, ops: Ops, own: Any, sample: Sample, progress: Progress, model: Model, slow: Array
    ) -> Restart | None:
        """Propose where the points that are flagged as `slow` should draw instead, if anywhere.

        By default they start again once, around the draws from which their moments' error arose.
        """
        setup = progress.setup
        if setup.proposal:
            return None
        assert setup.probes
        widths = ops.from_numpy(
            np.reshape(model.widths, (1, -1, 1)), setup.centre.dtype, ops.device(setup.centre)
        )
        proposal = importance.fitted(ops, sample, progress, widths)
        probes = proposal.reaching(ops, setup.probes, widths)
        return Restart(setup._replace(probes=probes, proposal=proposal), slow)

    def finished(self, ops: Ops, results: Results) -> Results:
        """Return the results of a whole block, after any step that is best taken only once."""
        return results
