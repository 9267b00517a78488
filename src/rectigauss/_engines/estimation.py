"""The task of `estimate`: each point doubles its draws until its errors are small enough."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .._core.activations.base import Function
from .._core.activations.catalogue import RELU
from .._core.exact.layer import Gaussian, widths
from .._core.ops import Array, Arrays, Ops
from .._core.sampling import deviations, focus, quantiles, tally
from .._core.sampling.flatten import MOST_CURVES
from .._core.sampling.focus import Focus
from .._core.trees import mapped
from . import sobol
from .base import Engine, Footprint
from .sobol import RUNS
from .tasks import Layers, Shape, Task

_FIRST = 16  # draws of each run in the first round
_UNFOCUSED = 256  # and before a point that has not converged starts again, with a focus
_ENTRIES = 2**19  # in an array of draws, or of a block's outputs at those draws
_INTERVAL_TOLERANCES = 10


class _Rows(NamedTuple):
    """The points that are still drawing."""

    sampler: deviations.Sampler
    known: deviations.Known
    focus: Focus | None = None
    sums: tally.Sums | None = None
    sample: quantiles.Sample | None = None


class _Round(NamedTuple):
    """Draws `start` to `stop` of each run of one stage. `spent` counts those of earlier stages."""

    stage: int
    start: int
    stop: int
    spent: int


def _draws(ops: Ops, source: sobol.Sobol, start: int, stop: int, rows: _Rows) -> Iterator[Arrays]:
    """z and its weights, as few at a time as fit. Sobol points must start with a power of 2."""
    like, (n, q, k) = rows.known.forward, rows.known.linear.shape
    width = max(n * q, (k + 1) * (n if rows.focus else 1))
    size = 1 << max(0, (_ENTRIES // RUNS // width).bit_length() - 1)
    while start < stop:
        end = min(stop, start + size) if start else min(size, 1 << stop.bit_length() - 1)
        arrays = *source.draws(start, end), sobol.widths(k)
        z, weights, scale = (ops.from_numpy(x, like.dtype, ops.device(like)) for x in arrays)
        yield focus.applied(ops, rows.focus, z, weights, scale) if rows.focus else (z, weights)
        start = end


def _focused(ops: Ops, network: deviations.Network, rows: _Rows, source: sobol.Sobol) -> _Rows:
    """The rows with no draws, and with a focus that is fitted to the first of those they had."""
    assert rows.sums is not None
    xp, g_cov, parts = ops.xp, rows.known.control_cov, []
    found = tally.moments(ops, rows.sums, g_cov)
    for z, weights in _draws(ops, source, 0, _UNFOCUSED // 2, rows):
        y, g = deviations.outputs(ops, network, rows.sampler, z)
        importance = xp.reshape(weights, (1, -1)) * tally.influence(ops, y, g, g_cov, found)
        parts.append((focus.leading(z), importance))
    z, importance = mapped(lambda *x: xp.concat(x, axis=-1), *parts)
    return _Rows(rows.sampler, rows.known, focus.fitted(ops, z, importance))


def _compacted(ops: Ops, rows: _Rows, row_of: Array, pending: Array) -> tuple[_Rows, Array]:
    """The rows of the pending points, and the row of each point, which is any for the others."""
    xp, count = ops.xp, ops.padded_size(int(ops.xp.count_nonzero(pending)))
    if count >= rows.known.finite.shape[0]:
        return rows, row_of
    order = xp.argsort(xp.astype(~pending, xp.int8), stable=True)
    kept = xp.take(row_of, order[:count])
    return mapped(lambda x: xp.take(x, kept, axis=0), rows), xp.argsort(order) % count


@dataclass(frozen=True)
class Estimation(Task):
    """From the arrays of a `Gaussian`, the fields of an `Estimate`, all floating."""

    functions: tuple[Function, ...]
    tolerance: float
    coverage: float | None
    max_draws: int
    seed: int
    interval_only: bool  # whether the moments are known, so that their errors do not count

    stepwise = True

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        q = widths(layers)[-1]
        return [(q,), (q, q), (q,), (q,), (), ()] + [(q,)] * (3 if self.coverage else 0)

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        m, *hidden, q = sizes = widths(layers)
        units, k = sum(hidden), min(sizes[:2])
        kept = 4 * RUNS * (math.isqrt(self.max_draws) + 32) if self.coverage else 4 * RUNS
        entries = max(m * max(m // 4, sizes[1]), 2 * units * max(k, q), q * (2 * q + kept))
        entries = max(entries, min(units, MOST_CURVES) ** 2)
        return Footprint(entries, most_points=max(1, min(256, 2**21 // entries)))

    def _rounds(self) -> Iterator[_Round]:
        # An interval needs both tails of every output, so there the draws keep no focus.
        most, stage, start, stop, spent = self.max_draws // RUNS, 0, 0, _FIRST, 0
        while spent + start < most:
            yield _Round(stage, start, stop := min(stop, most - spent), spent)
            if (stage, stop) == (0, _UNFOCUSED) and most >= 4 * stop and not self.coverage:
                stage, start, spent = 1, 0, stop
            else:
                start, stop = stop, 2 * stop

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        ops, xp, network = engine.ops, engine.ops.xp, deviations.Network(self.functions, layers)
        rows = ops.compiled(Estimation._prepared, self, engine)(layers, Gaussian(*arguments))
        pending, like, (n, _, k) = rows.known.finite, rows.known.forward, rows.known.linear.shape
        row_of, device = ops.arange(n, like), ops.device(like)
        results = tuple(
            xp.full((n, *shape), math.nan if shape else 0.0, dtype=like.dtype, device=device)
            for shape in self.shapes(layers, like)
        )
        for now in self._rounds():
            if not xp.any(pending):
                break
            rows, row_of = _compacted(ops, rows, row_of, pending)
            if now.start == 0:
                source = sobol.Sobol(k, (self.seed, now.stage))
                if now.stage:
                    rows = _focused(ops, network, rows, sobol.Sobol(k, (self.seed, 0)))
            drawn = RUNS * now.start
            for z, weights in _draws(ops, source, now.start, now.stop, rows):
                drawn += z.shape[-1]
                rows = self._with_draws(ops, network, rows, z, weights, drawn)
            judge = ops.compiled(Estimation._judged, self, ops)
            results, pending = judge(
                rows, (float(drawn), float(drawn + RUNS * now.spent)), row_of, results, pending
            )
        return results[0], ops.compiled(tally.semidefinite, ops)(results[1]), *results[2:]

    def _prepared(self, engine: Engine, layers: Layers, inputs: Gaussian) -> _Rows:
        network = deviations.Network(self.functions, layers)
        relu_moments = functools.partial(engine.moments, RELU, check=False)
        return _Rows(*deviations.prepare(engine.ops, network, inputs, relu_moments))

    def _with_draws(
        self,
        ops: Ops,
        network: deviations.Network,
        rows: _Rows,
        z: Array,
        weights: Array,
        total: int,
    ) -> _Rows:
        y, g = deviations.outputs(ops, network, rows.sampler, z)
        rows = ops.compiled(Estimation._tallied, self, ops)(rows, y, g, z, weights)
        if self.coverage and rows.sample and rows.sample.values.shape[-1] > 2 * total**0.5 + 64:
            return rows._replace(sample=quantiles.thinned(ops, rows.sample, self.coverage, total))
        return rows

    def _tallied(
        self, ops: Ops, rows: _Rows, y: Array, g: Array, z: Array, weights: Array
    ) -> _Rows:
        xp, shape = ops.xp, (*rows.known.forward.shape, *weights.shape[2:])
        y, g, sample = xp.reshape(y, shape), xp.reshape(g, shape), None
        if self.coverage:
            linear = xp.reshape(ops.matmul(rows.known.linear, z[:, :-1, :]), shape)
            sample = quantiles.added(ops, rows.sample, y, linear, weights, self.coverage)
        sums = tally.sums(ops, y, g, weights)
        sums = sums if rows.sums is None else mapped(xp.add, rows.sums, sums)
        return rows._replace(sums=sums, sample=sample)

    def _judged(
        self,
        ops: Ops,
        rows: _Rows,
        counts: tuple[float, float],
        row_of: Array,
        results: Arrays,
        pending: Array,
    ) -> tuple[Arrays, Array]:
        """The results with the pending points brought up to date, and which are still pending."""
        xp, (found, finished) = ops.xp, self._findings(ops, rows, *counts)
        results = tuple(
            xp.where(pending[(..., *[None] * (x.ndim - 1))], xp.take(x, row_of, axis=0), old)
            for x, old in zip(found, results, strict=True)
        )
        return results, pending & ~xp.take(finished, row_of)

    def _findings(self, ops: Ops, rows: _Rows, draws: float, spent: float) -> tuple[Arrays, Array]:
        """The results as they stand, and which rows need no more draws.

        `draws` counts those of this stage, and `spent` those of all.
        """
        assert rows.sums is not None
        xp, known, sums, interval = ops.xp, rows.known, rows.sums, Arrays()
        found = tally.moments(ops, sums, known.control_cov)
        std, errors = xp.sqrt(found.variance.value), (found.mean.error, found.std_error(ops))
        constant = std + errors[1] <= known.rounding
        good = (xp.maximum(*errors) <= self.tolerance * std) | self.interval_only
        if self.coverage and rows.sample:
            low, high, error = quantiles.interval(ops, rows.sample, sums.mass, self.coverage, draws)
            error = xp.where(constant, xp.minimum(error, known.rounding), error)
            least_std = ops.at_least(std - 3.0 * errors[1], 0.0)
            good = good & (error <= _INTERVAL_TOLERANCES * self.tolerance * least_std)
            interval = known.forward + low, known.forward + high, error
        overflowed = ~xp.all(xp.isfinite(std), axis=-1)
        converged = xp.all(good | constant, axis=-1) & ~overflowed
        moments = (
            known.forward + found.mean.value,
            tally.covariance(ops, sums, known.control_cov, found),
        )
        counts = (
            xp.full_like(std[:, 0], spent),
            xp.astype(converged, std.dtype),
        )
        return (*moments, *errors, *counts, *interval), converged | overflowed
