"""The task that takes a block of points through fixed draws to its results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..._core.ops import Array, Arrays, Ops, Results
from ..._core.uncertainty import UncertainPoints
from ..._engines.base import Engine, MemoryNeed
from ..._engines.tasks import Layers, Shapes, Task
from ..loop import Plan
from ..status import Status
from . import statistics
from .design import Design
from .errors import EffectTables, FixedLayout, moves
from .models import Evaluate
from .statistics import Split

# The widest layer has at most this many entries, over all the draws of a block of points.
_BLOCK_ENTRIES = 2**21
# A kink that no draw reaches moves the mean by about this fraction of the std, divided by the
# number of draws.
_UNSEEN_KINK = 0.01


class FixedRequest(NamedTuple):
    """What the caller wants. The plan names the results, and holds the seed and the tolerance."""

    plan: Plan
    draws: int
    coverage: float | None


class _FiniteOutputs(NamedTuple):
    """The repaired outputs, (n, q, N), and the probability that one was not finite, (n, q)."""

    y: Array
    nonfinite: Array


class FixedModel(NamedTuple):
    """A model, and what is known of it.

    Attributes:
        width: About how many numbers it holds for one draw.
        count_outputs: It is called only for an empty batch.
    """

    evaluate: Evaluate
    width: int
    count_outputs: Callable[[], int]
    is_network: bool
    has_kinks: bool


@dataclass(frozen=True, eq=False)
class FixedSampling(Task):
    """Samples a model at fixed draws.

    The arguments are the arrays of `UncertainPoints`, with an uncertainty for each of the
    `layouts`. The first `on_inputs` of those act on the inputs. The rest act on the outputs, and
    the points' `level` then holds the model's predictions if they need those.
    """

    request: FixedRequest
    model: FixedModel
    design: Design
    layouts: tuple[FixedLayout, ...]
    tables: tuple[EffectTables, ...]
    on_inputs: int

    inline = True

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return self.request.plan.shapes(prototype.shape[-1], self.model.count_outputs())

    def names(self, layers: Layers, prototype: Array) -> list[str]:
        """List the names without the shapes, for which a function would have to be called."""
        return list(self.request.plan.shapes(0, 0))

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        entries = self.request.draws * max(self.model.width, prototype.shape[-1])
        return MemoryNeed(entries, most_points=max(1, _BLOCK_ENTRIES // entries))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        ops = engine.ops
        xp = ops.xp
        plan, draws, coverage = self.request
        names = plan.shapes(0, 0)
        points = UncertainPoints.from_arguments(arguments)
        each = self._moves(ops, points)
        moved: Array = sum(each[1 : self.on_inputs], each[0])
        points = points._replace(mean=xp.astype(points.mean, moved.dtype))
        evaluation = self.model.evaluate(points, moved)
        y: Array = sum(each[self.on_inputs :], evaluation.y)
        nonfinite = xp.zeros_like(y[..., 0])
        if not self.model.is_network:
            y, nonfinite = self._without_nonfinite(ops, y)

        outputs = ops.compiled(Split.of, ops)(self.design, y)
        stds = [ops.detach(x.std(ops)) for x in points.uncertainties[: self.on_inputs]]
        reach = xp.astype(sum(stds[1:], stds[0]), y.dtype)
        hidden = self._hidden_error(ops, points.mean, reach, outputs, evaluation.epsilon)
        found = ops.compiled(statistics.moments, ops)(self.design, outputs, hidden)
        if "cross_cov" in names:
            inputs = Split.of(
                ops, self.design, xp.broadcast_to(moved, (y.shape[0], *moved.shape[1:]))
            )
            found |= ops.compiled(statistics.cross_covariance, ops)(
                self.design, inputs, outputs, hidden
            )
        if coverage:
            found |= statistics.interval(ops, self.design, y, coverage)
            found["interval_error"] = xp.hypot(found["interval_error"], hidden)
        for name in ("mean", "low", "high") if coverage else ("mean",):
            found[name] = found[name] + evaluation.offset

        is_known = xp.all(xp.isfinite(points.mean) & xp.isfinite(reach), axis=-1)
        found["nonfinite"] = xp.where(is_known, xp.max(nonfinite, axis=-1), 0.0)
        found["status"] = self._status(ops, found, xp.all(reach == 0, axis=-1, keepdims=True))
        found["draws"] = xp.full_like(found["status"], float(draws))
        return found

    def _moves(self, ops: Ops, points: UncertainPoints) -> list[Array]:
        """Return what each effect adds at each draw."""
        found = []
        start = 0
        for n, layout in enumerate(self.layouts):
            level = points.mean if n < self.on_inputs else points.level
            u = self.design.u[start : start + len(layout.touched), :]
            found.append(
                ops.compiled(moves, ops, layout)(self.tables[n], points.uncertainties[n], level, u)
            )
            start += len(layout.touched)
        return found

    def _without_nonfinite(self, ops: Ops, y: Array) -> _FiniteOutputs:
        """Replace rare outputs that are not finite by the value at the heaviest draw.

        If their probability is tolerance^2 or more, they become NaN.
        """
        xp = ops.xp
        finite = xp.isfinite(y)
        probability = statistics.times(ops, xp.astype(~finite, y.dtype), self.design.weights.mT)
        is_rare = probability < self.request.plan.stopping.tolerance**2
        stand_in = xp.where(is_rare, ops.detach(y[..., :1]), xp.nan)
        return _FiniteOutputs(xp.where(finite, y, stand_in), probability[..., 0])

    def _hidden_error(
        self, ops: Ops, mean: Array, reach: Array, outputs: Split, epsilon: float
    ) -> Array:
        """Return the error of each mean that the draws cannot show, (n, q).

        It comes from the rounding of the outputs, from that of a function's inputs, and from kinks
        beyond the draws. `reach` is about the std of each input.
        """
        xp = ops.xp
        std = xp.sqrt(ops.detach(outputs.variance))
        error = epsilon * xp.abs(ops.detach(outputs.mean))
        if not self.model.is_network:
            rounded_away = ops.at_most(epsilon * xp.abs(ops.detach(mean)) / ops.nonzero(reach), 1.0)
            error = error + std * xp.max(
                xp.where(reach > 0, rounded_away, 0.0), axis=-1, keepdims=True
            )
        if self.model.has_kinks:
            error = error + std * (_UNSEEN_KINK / self.request.draws)
        return xp.where(xp.any(reach > 0, axis=-1, keepdims=True), error, 0.0 * error)

    def _status(self, ops: Ops, found: Results, is_certain: Array) -> Array:
        """Return each point's `Status`.

        Draws that are all equal may have missed an event. So they count as converged only at a
        point that `is_certain`.
        """
        xp = ops.xp
        tolerance = self.request.plan.stopping.tolerance
        std = xp.sqrt(ops.detach(ops.diagonal(found["cov"])))
        error = xp.maximum(found["mean_error"], found["std_error"])
        if self.request.coverage:
            error = xp.maximum(error, 0.1 * found["interval_error"])
        status = xp.full_like(std[:, 0], float(Status.CONVERGED.value))
        for cause, flags in (  # Of the causes that a point has, the last in this list counts.
            (Status.SLOW, xp.any((error >= tolerance * std) & ~is_certain, axis=-1)),
            (Status.NOT_FINITE, ~xp.all(xp.isfinite(std), axis=-1)),
            (Status.UNDEFINED, found["nonfinite"] >= tolerance**2),
        ):
            status = xp.where(flags, float(cause.value), status)
        return status
