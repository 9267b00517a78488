"""The exact task of `joint`. Its points are groups, and its arguments the arrays of `Groups`."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._core.activations.base import Activation
from .._core.activations.mixture import Mixture
from .._core.exact import layer
from .._core.exact.between import Side
from .._core.exact.layer import Affine, widths
from .._core.groups import Groups
from .._core.ops import Array, Arrays, Ops
from .._core.trees import mapped
from .base import Engine, Footprint
from .tasks import Layers, Propagation, Shape, Task

Advance = Callable[[float], None]  # takes how many more points are done, whole or not
_SIDE = 1024  # units of a section of points, whose pairs with another section are taken at once
_ENTRIES = 2**20
# `slow_share` takes these. They were fitted to the series of tanh on the CPU kernel.
_SURVEYED_UNITS = 64
_BLUR = 1.28  # r^2 is sigma^2 / (sigma^2 + _BLUR width^2).
_DIGITS = 32.0  # A series ends once its terms have fallen by the exponential of this.
_USUAL_SERIES = 64  # So many terms cost what a pair of ReLU units does, and do not count.
_LONGEST_SERIES = 512
_TERM_SHARE = 1e-5


def _section_length(layers: Layers, n: int) -> int:
    """Half of a section's pairs with itself are wasted, so there are at least a few sections."""
    m, *sizes = widths(layers)
    return max(1, min(-(-n // 4), _SIDE // max(sizes), _ENTRIES // (m * max(m, *sizes))))


@dataclass(frozen=True)
class ExactJoint(Task):
    """The mean and covariance of r combinations, for at most one hidden layer, in float64."""

    activations: tuple[Activation, ...]
    combinations: int
    advance: Advance

    stepwise = True

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        size = self.combinations * widths(layers)[-1]
        return [(size,), (size, size)]

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        (m, *sizes), n = widths(layers), like.shape[1]
        section, outputs = _section_length(layers, n), max(n, self.combinations) * sizes[-1]
        entries = max(section * m * max(m, *sizes), outputs * max(m, self.combinations * sizes[-1]))
        entries = max(entries, (section * max(sizes)) ** 2 // 4)
        most = max(1, _ENTRIES // entries)
        return Footprint(entries, units=n * max(sizes), most_points=most, whole=False)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        ops, xp, groups = engine.ops, engine.ops.xp, Groups(*arguments)
        usable, known = groups.finite(ops)
        if not xp.all(usable):
            groups = mapped(lambda x: xp.where(xp.isfinite(x), x, 0.0), groups)
        groups = groups._replace(mean=_whole(ops, groups.mean, usable.shape))
        mean, cov = _Sections(self, engine, layers, groups).moments()
        if xp.all(known):
            return mean, cov
        known = xp.repeat(known, widths(layers)[-1], axis=1)
        void = xp.where(known, xp.zeros_like(mean), math.nan)
        return mean + void, cov + void[:, :, None] + void[:, None, :]


class _Sections:
    """Finite groups, cut into sections of points.

    The linear part of the shared error is a product of two factors. The rest is U + U^T, where U
    holds the pairs of each point with every later one, and half of what it has with itself.
    """

    def __init__(self, task: ExactJoint, engine: Engine, layers: Layers, groups: Groups) -> None:
        self.task, self.engine, self.layers, self.groups = task, engine, layers, groups
        self.root, (self.count, self.n, _) = groups.shared_root(engine.ops), groups.mean.shape
        self.length = _section_length(layers, self.n)

    def moments(self) -> Arrays:
        ops, xp, groups, means, factors = self.engine.ops, self.engine.ops.xp, self.groups, [], []

        def strips() -> Iterator[Array]:
            for start in range(0, self.n, self.length):
                mean, factor, own = self._alone(self._section(start))
                means.append(mean)
                factors.append(factor)
                strip = groups.combined(ops, self._blocks(start, own), start)
                yield xp.permute_dims(strip, (0, 3, 4, 1, 2))

        half = groups.combined(ops, strips())
        mean = xp.reshape(groups.combined(ops, means), (self.count, -1))
        half, factor = (
            xp.reshape(x, (*mean.shape, -1)) for x in (half, groups.combined(ops, factors))
        )
        half += ops.matmul(0.5 * factor, factor.mT)
        cov = half + half.mT
        if groups.weights is None:
            return mean, cov
        variance = ops.at_least(ops.diagonal(cov), 0.0)  # since terms may have cancelled
        return mean, layer.tidied(ops, cov, variance)

    def _section(self, start: int) -> Groups:
        return self.groups.of_points(start, start + self.length)

    def _blocks(self, start: int, own: Array) -> Iterator[Array]:
        """Those of U for one section, each (groups, later points, q, points of the section, q)."""
        ops, xp, (_, length, q, _) = self.engine.ops, self.engine.ops.xp, own.shape
        index = ops.arange(length, own)
        later = index[None, :, None, None, None] - index[None, None, None, :, None]
        block = xp.where(later == 0, 0.5 * own[:, :, :, None, :], 0.0)
        others = range(start + length, self.n, self.length)
        if self.task.activations:
            between = functools.partial(self.engine.between, self.task.activations[0])
            right, b = self._side(start), self.layers[1][0]
            yield xp.where(later > 0, between(right, right, b), block) if length > 1 else block
            yield from (between(self._side(other), right, b) for other in others)
        else:
            yield block
            if self.groups.weights is None:
                shape = (self.count, self.n - start - length, q, length, q)
                yield xp.zeros(shape, dtype=own.dtype, device=ops.device(own))
        self.task.advance(self.count * length * (2 * (self.n - start) - length) / self.n)

    def _side(self, start: int) -> Side:
        return _side(self.engine.ops, self._section(start), self.root, self.layers[0])

    def _alone(self, section: Groups) -> Arrays:
        """Each point's mean, the factor of its shared linear part, and its other covariance."""
        engine, root, lead = self.engine, self.root, section.mean.shape[:2]
        ops, xp = engine.ops, engine.ops.xp

        def flat(x: Array) -> Array:
            x = x if x.shape[:2] == (1, 1) else _whole(ops, x, lead)
            return xp.reshape(x, (-1, *x.shape[2:]))

        sd, corr = section.own(ops)
        scale, matrix = xp.hypot(sd, section.shared), None
        if corr is not None or section.shared_corr is not None:
            own, shared = (x / ops.nonzero(scale) for x in (sd, section.shared))
            corr = ops.eye(sd.shape[-1], sd)[None, None, ...] if corr is None else corr
            shared = root[None, ...] * shared[:, :, None, :]
            matrix = own[..., None] * corr * own[:, :, None, :] + ops.matmul(shared.mT, shared)
        total = flat(section.mean), flat(scale), None if matrix is None else flat(matrix)
        (mean, cov), (jacobian, _, nonlinear) = (
            Propagation(self.task.activations, budget).compute(engine, self.layers, total)
            for budget in (False, True)
        )
        factor = ops.matmul(root, flat(section.shared)[..., None] * jacobian)
        own = flat(sd)[..., None] * jacobian
        linear = ops.matmul(own.mT, own if corr is None else ops.matmul(flat(corr), own))
        # The diagonal is no difference, so a small own error survives beside a large shared one.
        variance = ops.at_least(ops.diagonal(linear), 0.0) + nonlinear
        rest = layer.tidied(ops, cov - ops.matmul(factor.mT, factor), variance)
        return tuple(xp.reshape(x, (*lead, *x.shape[1:])) for x in (mean, factor.mT, rest))


def _side(ops: Ops, section: Groups, shared_root: Array, first_layer: Affine) -> Side:
    """Return what enters the activation at each point of a section."""
    xp = ops.xp
    a, c = first_layer
    sd, corr = section.own(ops)
    own, factor = (x[..., None] * a[None, None, ...] for x in (sd, section.shared))
    if section.shared_corr is not None:
        factor = ops.matmul(shared_root[None, ...], factor)
    variance = xp.sum(own * (own if corr is None else ops.matmul(corr, own)), axis=2)
    variance = ops.at_least(variance, 0.0) + xp.sum(factor * factor, axis=2)
    mu = ops.matmul(section.mean, a[None, ...]) + c[None, None, :]
    return Side(mu, *(_whole(ops, x, (x.shape[0], mu.shape[1])) for x in (variance, factor)))


def slow_share(ops: Ops, mixture: Mixture, some_points: Groups, first_layer: Affine) -> float:
    """Estimate the mean cost of a pair of logistic units, as a share of the slowest kind's.

    The arrays are NumPy's. Two units take a series whose terms fall by |rho| r r', where r tends
    to 1 as a unit widens. Where that is too long they take a closed form, at some microseconds.
    """
    side = _side(ops, some_points, some_points.shared_root(ops), first_layer)
    every = -(-side.mu.shape[-1] // _SURVEYED_UNITS)
    blurred = side.variance[..., None, :] + _BLUR * mixture.width**2
    factors = np.nan_to_num(side.factor / np.sqrt(blurred))[0, ..., ::every]
    columns = np.hstack(factors)
    terms = -_DIGITS / np.log(np.abs(columns.T @ columns))
    of_series = _TERM_SHARE * np.maximum(terms - _USUAL_SERIES, 0)
    return float(np.mean(np.where(terms > _LONGEST_SERIES, 1.0, of_series)))


def _whole(ops: Ops, x: Array, lead: Shape) -> Array:
    return ops.xp.broadcast_to(x, (*lead, *x.shape[2:]))
