"""The exact task of `sobol_indices`, for inputs that are not correlated."""

import math
from dataclasses import dataclass

from .._core.activations.base import Activation
from .._core.exact.between import Side
from .._core.exact.layer import Gaussian, widths
from .._core.ops import Array, Arrays
from .base import Engine, Footprint
from .tasks import Layers, Propagation, Shape, Task

_ENTRIES = 2**20
_EXACT = 1e-11  # an error of an index that counts as 0


@dataclass(frozen=True)
class ExactIndices(Task):
    """From the arrays of a `Gaussian` in float64, for at most one hidden layer.

    Two evaluations that share input i alone have the covariance S_i Var Y. Those that share all
    other inputs have (1 - T_i) Var Y. The linear part of each is a sum of a budget's contributions.
    The results are both kinds of index, their common error, and 1 for each point that is finite.
    """

    activations: tuple[Activation, ...]

    stepwise = True

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        m, *_, q = widths(layers)
        return [(m, q), (m, q), (m, q), ()]

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        m, *sizes = widths(layers)
        entries = max(m * max(m, *sizes), sizes[-1] ** 2)
        most = max(1, _ENTRIES // entries)
        return Footprint(entries, units=max(sizes), most_points=most, whole=False)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        ops, xp, (mean, scale, matrix, *_) = engine.ops, engine.ops.xp, Gaussian(*arguments)
        if matrix is not None:
            sd = xp.sqrt(ops.diagonal(matrix)) + 0.0 * xp.sum(matrix, axis=-1)  # NaN carries over
            scale = sd if scale is None else sd * scale
        budget = Propagation(self.activations, True).compute(engine, layers, (mean, scale, None))
        first = total = linear = budget[1]
        variance = xp.sum(linear, axis=1, keepdims=True) + budget[2][:, None, :]
        error = xp.zeros_like(linear)
        if self.activations:
            alone, others, every = self._residuals(engine, layers, mean, scale)
            first, total = linear + alone, linear + (every - others)
            # The pairs leave out units that are far from a kink. Those may be all that varies.
            error = error + xp.abs(every - budget[2][:, None, :])
        variance = xp.where((variance > 0) & xp.isfinite(variance), variance, math.nan)
        first, total, error = (ops.clip(x / variance, 0.0, 1.0) for x in (first, total, error))
        error = xp.where(error <= _EXACT, 0.0, error)
        finite = xp.all(xp.isfinite(xp.sum(linear, axis=1) + budget[2]), axis=-1)
        return first, total, error, xp.astype(finite, mean.dtype)

    def _residuals(self, engine: Engine, layers: Layers, mean: Array, scale: Array) -> Arrays:
        """Of evaluations that share each input alone, all but that one, and all."""
        ops, xp, ((a, c), (b, _)) = engine.ops, engine.ops.xp, layers
        factor, inputs = scale[:, None, :, None] * a[None, None, ...], range(a.shape[0])
        mu, variance = (ops.matmul(mean, a) + c[None, :])[:, None, :], xp.sum(factor**2, axis=2)
        index = ops.arange(a.shape[0], a)[None, None, :, None]

        def sharing(part: Array) -> Array:
            side = Side(mu, variance, part)
            return ops.diagonal(engine.between(self.activations[0], side, side, b)[:, :, :, 0, :])

        return (
            xp.concat([sharing(factor[:, :, i : i + 1, :]) for i in inputs], axis=1),
            xp.concat([sharing(xp.where(index == i, 0.0, factor)) for i in inputs], axis=1),
            sharing(factor),
        )
