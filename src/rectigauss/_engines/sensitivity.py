"""The exact task of `sobol_indices`, for groups of inputs or of effects."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.activations.base import Activation
from .._core.exact.between import PairSide
from .._core.exact.layer import Wanted, widths
from .._core.ops import Array, Arrays, Results
from .._core.uncertainty import Loading, UncertainPoints, summed
from .base import Engine, MemoryNeed, VarianceParts
from .fused import are_fused
from .tasks import Layers, Propagation, Shapes, Task, first_hidden_layer

_ENTRIES = 2**20
_EXACT = 1e-11  # An error of an index up to this size counts as 0.


@dataclass(frozen=True)
class ExactIndices(Task):
    """Computes Sobol indices from the arrays of `UncertainPoints`, for at most one hidden layer.

    Each of the `effects` has an uncertainty, and a standard normal component for each input. A
    group lists some of those components, which are numbered effect by effect.

    Two evaluations that share group i alone have the covariance S_i Var Y. Those that share all
    other components have (1 - T_i) Var Y. These are the identities of Sobol' (1993) and of
    Homma and Saltelli (1996). Both kinds of index have the same error.
    """

    activations: tuple[Activation, ...]
    effects: int
    groups: tuple[tuple[int, ...], ...]

    reads_values = True

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        q = widths(layers)[-1]
        by_group = (len(self.groups), q)
        return {
            "first_order": by_group,
            "total_order": by_group,
            "error": by_group,
            "variance": (q,),
        }

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        m, *sizes = widths(layers)
        entries = max(self.effects * m * max(m, *sizes), sizes[-1] ** 2)
        most = max(1, _ENTRIES // entries)
        return MemoryNeed(
            entries,
            m * m,
            max(sizes),
            most_points=most,
            whole=False,
            has_couples=are_fused(self.activations),
        )

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        ops = engine.ops
        xp = ops.xp
        points = UncertainPoints.from_arguments(arguments)
        sets = self._sets(self.effects * points.mean.shape[-1])
        count = len(self.groups)
        if engine.couples and are_fused(self.activations):
            layer = first_hidden_layer(engine, self.activations, layers, points.mean)
            parts = engine.couples.variance_parts(
                layer, bool(self.activations), points, count, sets
            )
        else:
            parts = self._parts(engine, layers, points, sets)
        first = total = parts.linear
        variance = parts.all_linear + parts.nonlinear
        error = xp.zeros_like(first)
        if parts.residuals is not None:
            every = parts.residuals[:, -1:, :]
            first = parts.linear + parts.residuals[:, :count, :]
            total = parts.linear + (every - parts.residuals[:, count:-1, :])
            # The sum over pairs leaves out the units that are far from a kink, although those may
            # be all that varies. The error is how far that sum falls short of the budget's
            # nonlinear part.
            error = xp.broadcast_to(xp.abs(every - parts.nonlinear[:, None, :]), first.shape)
        varies = ((variance > 0) & xp.isfinite(variance))[None, :, None, :]
        shares = xp.stack([first, total, error]) / xp.where(varies, variance[None, :, None, :], 1.0)
        first, total, error = xp.unstack(xp.where(varies, ops.clip(shares, 0.0, 1.0), math.nan))
        error = ops.detach(xp.where(error <= _EXACT, 0.0, error))
        return {"first_order": first, "total_order": total, "error": error, "variance": variance}

    def _sets(self, components: int) -> Array:
        """Return the sets of shared components, as rows of flags.

        First come the groups, then their complements, and last the set of all components.
        """
        members = np.zeros((len(self.groups), components), bool)
        for row, group in zip(members, self.groups, strict=True):
            row[list(group)] = True
        return np.concatenate([members, ~members, np.ones((1, components), bool)])

    def _parts(
        self, engine: Engine, layers: Layers, points: UncertainPoints, sets: Array
    ) -> VarianceParts:
        ops = engine.ops
        xp = ops.xp
        loadings = [x.loading(ops) for x in points.uncertainties]
        gaussian = points.mean, *summed(ops, points.uncertainties)
        budget = Propagation(self.activations, Wanted.BUDGET).compute(engine, layers, gaussian)
        squares = _through(engine, loadings, budget["sensitivity"]) ** 2
        members = [xp.take(squares, self._index(engine, x, squares), axis=1) for x in self.groups]
        linear = xp.stack([xp.sum(x, axis=1) for x in members], axis=1)
        residuals = (
            self._residuals(engine, layers, points.mean, loadings, sets)
            if self.activations
            else None
        )
        return VarianceParts(linear, xp.sum(squares, axis=1), budget["nonlinear"], residuals)

    def _index(self, engine: Engine, components: Array, prototype: Array) -> Array:
        return engine.ops.indices(np.asarray(components, np.int64), prototype)

    def _residuals(
        self, engine: Engine, layers: Layers, mean: Array, loadings: list[Loading], sets: Array
    ) -> Array:
        """Return the residual covariance of two evaluations that share each set of components."""
        ops = engine.ops
        xp = ops.xp
        (a, c), (b, _) = layers
        factor = _through(engine, loadings, a[None, ...])[:, None, ...]
        mu = (ops.matmul(mean, a) + c[None, :])[:, None, :]
        variance = xp.sum(factor**2, axis=2)

        def sharing(side: PairSide) -> Array:
            return ops.diagonal(engine.between(self.activations[0], side, side, b)[:, :, :, 0, :])

        def rows_of_factor(components: Array) -> Array:
            if not len(components):
                return 0.0 * factor[:, :, :1, :]
            return xp.take(factor, self._index(engine, components, factor), axis=2)

        if ops.may_differentiate(factor) or ops.may_differentiate(mu) or ops.may_differentiate(b):
            # All sets go in one call, so that a compiler meets the pairs only once.
            masks = 1.0 * sets[None, :, :, None]
            parts = factor * ops.from_numpy(masks, factor.dtype, ops.device(factor))
            lead = max(mu.shape[0], factor.shape[0]), len(sets)
            whole = (xp.broadcast_to(x, (*lead, *x.shape[2:])) for x in (mu, variance, parts))
            found = sharing(PairSide(*(xp.reshape(x, (-1, 1, *x.shape[2:])) for x in whole)))
            return xp.reshape(found, (*lead, b.shape[1]))
        return xp.concat(
            [sharing(PairSide(mu, variance, rows_of_factor(np.flatnonzero(x)))) for x in sets],
            axis=1,
        )


def _through(engine: Engine, loadings: list[Loading], weights: Array) -> Array:
    """Return the matrix (n, components, p) that takes all components to error @ weights."""
    xp = engine.ops.xp
    return xp.concat(
        xp.broadcast_arrays(*(x.through(engine.ops, weights) for x in loadings)), axis=1
    )
