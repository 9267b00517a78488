"""The exact task of `joint`. Its points are groups, and its arguments the arrays of `Groups`."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.activations.base import Activation
from .._core.activations.mixture import Mixture
from .._core.exact import layer
from .._core.exact.between import PairSide
from .._core.exact.layer import Wanted, widths
from .._core.groups import Groups
from .._core.ops import Affine, Array, Arrays, Ops, Results
from .._core.trees import mapped
from .._core.uncertainty import Loading, UncertainPoints, Uncertainty, summed
from .base import Engine, MemoryNeed
from .fused import are_fused
from .sharing import Sharing, covariance_of_sums, sharing_of
from .tasks import Layers, Propagation, Shape, Shapes, Task, first_hidden_layer

# An `Advance` is told how many more points are done, which may be a fraction.
Advance = Callable[[float], None]
# We cut the points of a group into *sections*, and take all pairs between two sections at once. The
# points of a section have at most this many units together.
_SIDE = 1024
_ENTRIES = 2**20
# Where an error is partly shared, the cost of a pair of units grows with the points of a section.
_PARTLY_SHARED_LENGTH = 32
# `slow_share` uses the next six constants, which were fitted to tanh on the CPU kernel.
_SURVEYED_UNITS = 64
_NODE_VARIANCE = 1.28  # r^2 is sigma^2 / (sigma^2 + this * width^2).
_DIGITS = 32.0  # A series ends once its terms have fallen by a factor of exp(_DIGITS).
_USUAL_SERIES = 64  # A series of this length costs about as much as a pair of ReLU units.
_LONGEST_SERIES = 512
_TERM_SHARE = 1e-5


def _section_length(layers: Layers, n: int) -> int:
    """Return how many points go into one section.

    A section is also paired with itself, where half of the work is wasted. So we make at least four
    sections.
    """
    m, *sizes = widths(layers)
    return max(1, min(-(-n // 4), _SIDE // max(sizes), _ENTRIES // (m * max(m, *sizes))))


@dataclass(frozen=True)
class ExactJoint(Task):
    """Computes the mean and covariance of r combinations, for at most one hidden layer.

    The first uncertainty of the points is each one's own error. Each later one has one of the
    `sharings`.
    """

    activations: tuple[Activation, ...]
    sharings: tuple[bool | Sharing, ...]
    combinations: int
    advance: Advance | None = None

    reads_values = True

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        size = self.combinations * widths(layers)[-1]
        return {"mean": (size,), "cov": (size, size)}

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        m, *sizes = widths(layers)
        n = prototype.shape[1]
        section = _section_length(layers, n)
        outputs = max(n, self.combinations) * sizes[-1]
        entries = max(section * m * max(m, *sizes), outputs * max(m, self.combinations * sizes[-1]))
        entries = max(entries, (section * max(sizes)) ** 2 // 4)
        most = max(1, _ENTRIES // entries)
        return MemoryNeed(
            entries,
            n * m * m,
            n * max(sizes),
            most_points=most,
            whole=False,
            has_couples=are_fused(self.activations),
        )

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        ops = engine.ops
        xp = ops.xp
        groups = Groups.from_arguments(arguments)
        if groups.weights is not None and (count := groups.weights.shape[0]) > 1:
            # A vmap has given each group weights of its own.
            picks = (
                functools.partial(layer.part, axis=0, start=n, stop=n + 1) for n in range(count)
            )
            each = [self.compute(engine, layers, mapped(pick, arguments)) for pick in picks]
            return mapped(lambda *x: xp.concat(x, axis=0), *each)
        if engine.couples and are_fused(self.activations):
            mean = groups.points.mean
            hidden = first_hidden_layer(engine, self.activations, layers, mean)
            sharings = [sharing_of(x, mean.shape[1]) for x in self.sharings]
            return engine.couples.joint(
                hidden, bool(self.activations), groups, sharings, self.advance
            )
        usable, known = groups.finite(ops)
        is_traced = any(map(ops.traced, [usable, known, *sum(layers, ())]))
        if is_traced or not xp.all(usable):
            groups = mapped(lambda x: xp.where(xp.isfinite(x), x, 0.0), groups)
        points = groups.points._replace(mean=_whole(ops, groups.points.mean, usable.shape))
        groups = groups._replace(points=points)
        found = _Sections(self, engine, layers, groups, is_traced).moments()
        if not is_traced and xp.all(known):
            return found
        known = xp.repeat(known, widths(layers)[-1], axis=1)
        nans = xp.where(known, xp.zeros_like(found["mean"]), math.nan)
        return {
            "mean": found["mean"] + nans,
            "cov": found["cov"] + nans[:, :, None] + nans[:, None, :],
        }


class _Section(NamedTuple):
    """Some points of each group, with their `own` error and the loading of each `shared` one."""

    mean: Array
    own: Uncertainty
    shared: tuple[Loading, ...]

    @classmethod
    def of(cls, ops: Ops, points: UncertainPoints) -> "_Section":
        own, *shared = points.uncertainties
        return cls(points.mean, own, tuple(x.loading(ops) for x in shared))


class _Entering(NamedTuple):
    """What enters the activation at each point of a section, with each shared error's factor."""

    mu: Array
    variance: Array
    factors: Arrays


class _SinglePoints(NamedTuple):
    """What each point of a section gives by itself. Each array begins with (groups, points, q).

    Attributes:
        factors: For each shared error, the matrix that takes its components to the linear part.
        rest: The covariance of all else.
    """

    mean: Array
    factors: Arrays
    rest: Array


class _Sections:
    """Finite groups, cut into sections of points.

    The linear part of each shared error is a product of factors. The rest is U + U^T, where U
    holds the pairs of each point with every later one, and half of what it has with itself.
    """

    def __init__(
        self, task: ExactJoint, engine: Engine, layers: Layers, groups: Groups, is_traced: bool
    ) -> None:
        self.task = task
        self.engine = engine
        self.layers = layers
        self.groups = groups
        self.whole = _Section.of(engine.ops, groups.points)
        self.count, self.n, _ = groups.points.mean.shape
        self.sharings = [sharing_of(x, self.n) for x in task.sharings]
        self.length = _section_length(layers, self.n)
        if is_traced:  # A compiler would unroll the loops over sections.
            self.length = self.n
        elif layers[1:] and not all(x.is_common for x in self.sharings):
            self.length = min(self.length, _PARTLY_SHARED_LENGTH)

    def moments(self) -> Results:
        ops = self.engine.ops
        xp = ops.xp
        groups = self.groups
        means = []
        factors = []

        def strips() -> Iterator[Array]:
            for start in range(0, self.n, self.length):
                single = self._single_points(self._section(start))
                means.append(single.mean)
                factors.append(single.factors)
                strip = groups.combined(ops, self._blocks(start, single.rest), start)
                yield xp.permute_dims(strip, (0, 3, 4, 1, 2))

        half = groups.combined(ops, strips())
        mean = xp.reshape(groups.combined(ops, means), (self.count, -1))
        half = xp.reshape(half, (*mean.shape, -1))
        weights = None if groups.weights is None else groups.weights[0, ...]
        for sharing, by_section in zip(self.sharings, zip(*factors, strict=True), strict=True):
            linear = covariance_of_sums(ops, sharing, xp.concat(by_section, axis=1), weights)
            # We multiply in place where the library allows, since the matrix is large.
            linear *= 0.5
            linear += half
            half = linear
        cov = half + half.mT
        if groups.weights is not None:  # Terms may have cancelled, and left a negative variance.
            cov = layer.symmetric_with_variance(ops, cov, ops.at_least(ops.diagonal(cov), 0.0))
        return {"mean": mean, "cov": cov}

    def _section(self, start: int) -> _Section:
        return mapped(lambda x: layer.part(x, 1, start, start + self.length), self.whole)

    def _blocks(self, start: int, own: Array) -> Iterator[Array]:
        """Yield the blocks of U for one section, each (groups, later points, q, own points, q)."""
        ops = self.engine.ops
        xp = ops.xp
        _, length, q, _ = own.shape
        index = ops.arange(length, own)
        later = index[None, :, None, None, None] - index[None, None, None, :, None]
        block = xp.where(later == 0, 0.5 * own[:, :, :, None, :], 0.0)
        if self.task.activations and self.task.sharings:
            right = _entering(ops, self._section(start), self.layers[0])
            if length > 1:
                block = xp.where(later > 0, self._between(start, right, start), block)
            yield block
            yield from (
                self._between(x, right, start) for x in range(start + length, self.n, length)
            )
        else:
            yield block
            if self.groups.weights is None:
                shape = (self.count, self.n - start - length, q, length, q)
                yield xp.zeros(shape, dtype=own.dtype, device=ops.device(own))
        if self.task.advance:
            self.task.advance(self.count * length * (2 * (self.n - start) - length) / self.n)

    def _between(self, left_start: int, right: _Entering, right_start: int) -> Array:
        """Return the residual covariance between the points of two sections."""
        ops = self.engine.ops
        xp = ops.xp
        b = self.layers[1][0]
        rows = slice(left_start, min(self.n, left_start + self.length))
        columns = slice(right_start, right_start + self.length)
        links = [None if x.is_common else x.factors(rows, columns) for x in self.sharings]
        linked = [n for n, link in enumerate(links) if link is None or link.left.size]
        if not linked:
            shape = self.count, rows.stop - rows.start, b.shape[1], right.mu.shape[1], b.shape[1]
            return xp.zeros(shape, dtype=b.dtype, device=ops.device(b))
        left = right
        if left_start != right_start:
            left = _entering(ops, self._section(left_start), self.layers[0])
        pairs = [links[n] or (None, None) for n in linked]
        above, beside = (
            _side(
                ops, x, [(x.factors[n], pair[end]) for n, pair in zip(linked, pairs, strict=True)]
            )
            for end, x in enumerate((left, right))
        )
        return self.engine.between(self.task.activations[0], above, beside, b)

    def _single_points(self, section: _Section) -> _SinglePoints:
        engine = self.engine
        ops = engine.ops
        xp = ops.xp
        lead = section.mean.shape[:2]

        def flat(x: Array) -> Array:
            x = x if x.shape[:2] == (1, 1) else _whole(ops, x, lead)
            return xp.reshape(x, (-1, *x.shape[2:]))

        squared = (
            Uncertainty(x, None if y is None else ops.matmul(y, y)) for x, y in section.shared
        )
        total = mapped(flat, (section.mean, *summed(ops, [section.own, *squared])))
        moments, budget = (
            Propagation(self.task.activations, wanted).compute(engine, self.layers, total)
            for wanted in (Wanted.MOMENTS, Wanted.BUDGET)
        )
        jacobian = budget["sensitivity"]
        cov = moments["cov"]
        factors = tuple(mapped(flat, x).through(ops, jacobian).mT for x in section.shared)
        for factor in factors:
            cov = cov - ops.matmul(factor, factor.mT)
        # The variances come from a sum of positive terms and not from the difference above. A small
        # error of the point's own then survives beside a large shared one.
        variance = mapped(flat, section.own).variance_through(ops, jacobian) + budget["nonlinear"]
        single = _SinglePoints(
            moments["mean"], factors, layer.symmetric_with_variance(ops, cov, variance)
        )
        return mapped(lambda x: xp.reshape(x, (*lead, *x.shape[1:])), single)


def _entering(ops: Ops, section: _Section, first_layer: Affine) -> _Entering:
    a, c = first_layer
    factors = tuple(x.through(ops, a[None, None, ...]) for x in section.shared)
    variance = section.own.variance_through(ops, a[None, None, ...])
    for factor in factors:
        variance = variance + ops.xp.sum(factor * factor, axis=2)
    mu = ops.matmul(section.mean, a[None, ...]) + c[None, None, :]
    return _Entering(mu, _whole(ops, variance, (variance.shape[0], mu.shape[1])), factors)


def _side(ops: Ops, entering: _Entering, linked: Sequence[tuple[Array, Array | None]]) -> PairSide:
    """Describe one side of a rectangle of pairs, with the factors of its shared errors stacked.

    `linked` pairs the factor of each error with the matrix from `Sharing.factors` that spreads it
    over the points. That is None for an error that all points share.
    """
    xp = ops.xp
    lead = max(factor.shape[0] for factor, _ in linked), entering.mu.shape[1]
    parts = []
    for factor, link in linked:
        factor = _whole(ops, factor, lead)
        if link is not None:
            link = ops.from_numpy(link[None, :, :, None, None], factor.dtype, ops.device(factor))
            factor = xp.reshape(link * factor[:, :, None, :, :], (*lead, -1, factor.shape[-1]))
        parts.append(factor)
    return PairSide(
        entering.mu, entering.variance, xp.concat(parts, axis=2) if parts[1:] else parts[0]
    )


def slow_share(ops: Ops, mixture: Mixture, some_points: UncertainPoints, first: Affine) -> float:
    """Estimate the mean cost of a pair of smooth units, as a fraction of the worst case.

    The arrays are NumPy's. Two units take a series whose terms fall by the factor |rho| r r', where
    r tends to 1 as a unit's sigma grows. If that series is too long they take a closed form. That
    is the worst case, and costs some microseconds. We count every shared error as common to all
    points.
    """
    entering = _entering(ops, _Section.of(ops, some_points), first)
    side = _side(ops, entering, [(x, None) for x in entering.factors])
    every = -(-side.mu.shape[-1] // _SURVEYED_UNITS)
    blurred = side.variance[..., None, :] + _NODE_VARIANCE * mixture.width**2
    factors = np.nan_to_num(side.factor / np.sqrt(blurred))[0, ..., ::every]
    columns = np.hstack(factors)
    terms = -_DIGITS / np.log(np.abs(columns.T @ columns))
    of_series = _TERM_SHARE * np.maximum(terms - _USUAL_SERIES, 0)
    return float(np.mean(np.where(terms > _LONGEST_SERIES, 1.0, of_series)))


def _whole(ops: Ops, x: Array, lead: Shape) -> Array:
    return ops.xp.broadcast_to(x, (*lead, *x.shape[2:]))
