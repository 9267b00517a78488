"""The exact task of `sobol_indices`, for groups of inputs or of effects."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.activations.base import Activation
from .._core.exact.between import Side
from .._core.exact.layer import Wanted, widths
from .._core.ops import Array, Arrays
from .._core.spreads import Loading, UncertainPoints, summed
from .base import Engine, Footprint
from .tasks import Layers, Propagation, Shape, Task

_ENTRIES = 2**20
_EXACT = 1e-11  # an error of an index that counts as 0


@dataclass(frozen=True)
class ExactIndices(Task):
    """Takes the arrays of `UncertainPoints` for at most one hidden layer.

    Each of the `effects` has a spread, and a standard normal component for each input. A group
    lists some of those components, which are numbered effect by effect.

    Two evaluations that share group i alone have the covariance S_i Var Y. Those that share all
    other components have (1 - T_i) Var Y. The results are both kinds of index, their common error,
    and Var Y.
    """

    activations: tuple[Activation, ...]
    effects: int
    groups: tuple[tuple[int, ...], ...]

    stepwise = True

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        q = widths(layers)[-1]
        return [(len(self.groups), q)] * 3 + [(q,)]

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        m, *sizes = widths(layers)
        entries = max(self.effects * m * max(m, *sizes), sizes[-1] ** 2)
        most = max(1, _ENTRIES // entries)
        return Footprint(entries, units=max(sizes), most_points=most, whole=False)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        ops = engine.ops
        xp = ops.xp
        points = UncertainPoints.from_arguments(arguments)
        loadings = [x.loading(ops) for x in points.spreads]
        gaussian = points.mean, *summed(ops, points.spreads)
        jacobian, _, nonlinear = Propagation(self.activations, Wanted.BUDGET).compute(
            engine, layers, gaussian
        )
        squares = _through(engine, loadings, jacobian) ** 2
        members = [xp.take(squares, self._index(engine, x, squares), axis=1) for x in self.groups]
        first = total = linear = xp.stack([xp.sum(x, axis=1) for x in members], axis=1)
        variance = xp.sum(squares, axis=1) + nonlinear
        error = xp.zeros_like(linear)
        if self.activations:
            alone, others, every = self._residuals(engine, layers, points.mean, loadings)
            first = linear + alone
            total = linear + (every - others)
            # The pairs leave out units that are far from a kink. Those may be all that varies.
            error = error + xp.abs(every - nonlinear[:, None, :])
        varies = ((variance > 0) & xp.isfinite(variance))[:, None, :]
        divisor = xp.where(varies, variance[:, None, :], 1.0)
        first, total, error = (
            xp.where(varies, ops.clip(x / divisor, 0.0, 1.0), math.nan)
            for x in (first, total, error)
        )
        return first, total, ops.detach(xp.where(error <= _EXACT, 0.0, error)), variance

    def _index(self, engine: Engine, components: Array, like: Array) -> Array:
        return engine.ops.indices(np.asarray(components, np.int64), like)

    def _residuals(
        self, engine: Engine, layers: Layers, mean: Array, loadings: list[Loading]
    ) -> Arrays:
        """Of evaluations that share each group alone, all but that group, and everything."""
        ops = engine.ops
        xp = ops.xp
        (a, c), (b, _) = layers
        factor = _through(engine, loadings, a[None, ...])[:, None, ...]
        mu = (ops.matmul(mean, a) + c[None, :])[:, None, :]
        variance = xp.sum(factor**2, axis=2)
        every = np.arange(factor.shape[2])
        sets = [*self.groups, *(np.delete(every, list(group)) for group in self.groups), every]

        def sharing(side: Side) -> Array:
            return ops.diagonal(engine.between(self.activations[0], side, side, b)[:, :, :, 0, :])

        def part(components: Array) -> Array:
            if not len(components):
                return 0.0 * factor[:, :, :1, :]
            return xp.take(factor, self._index(engine, components, factor), axis=2)

        if ops.may_differentiate(factor) or ops.may_differentiate(mu) or ops.may_differentiate(b):
            # All sets go in one call, so that a compiler meets the pairs only once.
            masks = 1.0 * np.array([np.isin(every, list(x)) for x in sets])[None, :, :, None]
            parts = factor * ops.from_numpy(masks, factor.dtype, ops.device(factor))
            lead = max(mu.shape[0], factor.shape[0]), len(sets)
            whole = (xp.broadcast_to(x, (*lead, *x.shape[2:])) for x in (mu, variance, parts))
            found = sharing(Side(*(xp.reshape(x, (-1, 1, *x.shape[2:])) for x in whole)))
            found = xp.reshape(found, (*lead, b.shape[1]))
        else:
            found = xp.concat([sharing(Side(mu, variance, part(x))) for x in sets], axis=1)
        count = len(self.groups)
        return found[:, :count, :], found[:, count:-1, :], found[:, -1:, :]


def _through(engine: Engine, loadings: list[Loading], weights: Array) -> Array:
    """Return the matrix (n, components, p) that takes all components to error @ weights."""
    xp = engine.ops.xp
    return xp.concat(
        xp.broadcast_arrays(*(x.through(engine.ops, weights) for x in loadings)), axis=1
    )
