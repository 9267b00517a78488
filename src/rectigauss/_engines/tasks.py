"""The kinds of work that a call asks of an engine, a block of points at a time."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from .._core.activations.base import Activation, Function
from .._core.activations.catalogue import NAMED
from .._core.exact.layer import (
    Affine,
    Gaussian,
    HiddenLayer,
    Wanted,
    cross_covariance,
    result_shapes,
    widths,
)
from .._core.ops import Array, Arrays
from .._core.special import bivariate, owen
from .base import Engine, Footprint

Shape: TypeAlias = tuple[int, ...]
Layers: TypeAlias = Sequence[Affine]


class Task(ABC):
    """It holds no array and is hashable, so that a compiler can keep what it made of it.

    `like` is always the first argument, of which only the axes of one point count.
    """

    stepwise = False  # whether it looks at values, so that it is not compiled unless it is traced
    traceable = True  # whether it also has a trace and derivatives
    inline = False  # whether it holds arrays after all, and is plain steps of the caller's library
    has_relu_control = False  # whether it takes the moments of a ReLU layer as a control variate
    fewest_points = 1  # in one step of a progress bar

    @property
    def flagged(self) -> bool:
        """Whether the last result is one more, which says of each point whether it is valid."""
        return False

    @property
    def has_parts(self) -> bool:
        """Whether its derivatives are faster if it is computed `by_parts`."""
        return False

    def by_parts(self, run: "Callable[[Task], Arrays]") -> Arrays:
        """Return the results, given what runs another task on the same points."""
        return run(self)

    @abstractmethod
    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        """Those of the floating results, for one point."""

    @abstractmethod
    def footprint(self, layers: Layers, like: Array) -> Footprint: ...

    @abstractmethod
    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        """The results for one block. An argument has a row for each point, or one for all."""


@dataclass(frozen=True)
class Elementwise(Task):
    """`bvn_cdf` of (h, k, rho), or `owens_t` of (h, a)."""

    function: str

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        return [()]

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        return Footprint(entries=128)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        function = bivariate.bvn_cdf if self.function == "bvn_cdf" else owen.owens_t
        return (function(engine.ops, *arguments),)


@dataclass(frozen=True)
class Check(Task):
    """Whether one form of uncertainty is valid: "std", "cov" or "corr"."""

    form: str

    @property
    def flagged(self) -> bool:
        return True

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        return []

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        entries = math.prod(like.shape[1:])
        return Footprint(entries=8 * entries, passed=entries)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        return (engine.check(self.form, arguments[0]),)


@dataclass(frozen=True)
class HiddenMoments(Task):
    """gamma and Gamma from (mu, sigma)."""

    activation: Activation
    check: bool

    @property
    def flagged(self) -> bool:
        return self.check

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        p = like.shape[-1]
        return [(p,), (p, p)]

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        p = like.shape[-1]
        return Footprint(entries=p * p, passed=p * p, units=p, activations=(self.activation,))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        mu, sigma = arguments
        return engine.moments(self.activation, mu, sigma, self.check)


@dataclass(frozen=True)
class IndependentUnits(Task):
    """The mean and the variance of f(w), from those of w. Each point is one unit."""

    activation: Activation

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        return [(), ()]

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        return Footprint(entries=128, activations=(self.activation,))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        return engine.unit_moments(self.activation, *arguments)


def _identity(engine: Engine, size: int, like: Array) -> Affine:
    eye = engine.ops.eye(size, like)
    return eye, engine.ops.xp.zeros_like(eye[0, :])


def first_hidden_layer(
    engine: Engine, activations: Sequence[Activation], layers: Layers, like: Array
) -> HiddenLayer:
    """Return the first hidden layer. That of an affine model changes nothing."""
    if activations:
        return HiddenLayer(activations[0], layers[0], layers[1])
    # It goes on the narrower side. In float32 the weights come first, since only the first layer
    # keeps a large offset.
    m, q = widths(layers)
    if q <= m or like.dtype == engine.ops.xp.float32:
        return HiddenLayer(NAMED["identity"], layers[0], _identity(engine, q, like))
    return HiddenLayer(NAMED["identity"], _identity(engine, m, like), layers[0])


@dataclass(frozen=True)
class Propagation(Task):
    """The moments of a network's output, or their budget, from the arrays of a `Gaussian`.

    Each hidden layer after the first takes what enters it for Gaussian.
    """

    activations: tuple[Activation, ...]
    wanted: Wanted = Wanted.MOMENTS
    judged: bool = False  # whether to say of each point whether float32 served it

    @property
    def flagged(self) -> bool:
        return self.judged

    @property
    def has_parts(self) -> bool:
        return self.wanted is Wanted.CROSS and len(self.activations) == 1

    def by_parts(self, run: Callable[[Task], Arrays]) -> Arrays:
        """The moments alone have a fused backward pass, and Cov(V, Y) alone needs no pairs."""
        mean, cov, *sound = run(replace(self, wanted=Wanted.MOMENTS))
        return mean, cov, *run(CrossCovariance(self.activations[0])), *sound

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        m, *_, q = widths(layers)
        return result_shapes(self.wanted, m, q)

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        sizes = widths(layers)
        passed = max(sizes[0], *sizes[2:], sizes[-1]) ** 2
        entries = max(passed, *(a * b for a, b in itertools.pairwise(sizes)))
        return Footprint(entries, passed, max(sizes[1:-1], default=min(sizes)), self.activations)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        inputs = Gaussian(*arguments)
        layer = first_hidden_layer(engine, self.activations, layers, inputs.mean)
        results = engine.network(layer, inputs, self.wanted, self.judged)
        for activation, last in zip(self.activations[1:], layers[2:], strict=True):
            mean, cov, *rest = results
            layer = HiddenLayer(activation, _identity(engine, mean.shape[1], mean), last)
            inputs = Gaussian(mean, None, cov)
            results = engine.network(layer, inputs, Wanted.MOMENTS, self.judged)
            if self.wanted is Wanted.CROSS:
                jacobian, *_ = engine.network(layer, inputs, Wanted.BUDGET, False)
                rest[0] = engine.ops.matmul(rest[0], jacobian)
            if self.judged:
                rest[-1] = rest[-1] & results[-1]
            results = *results[:2], *rest
        return results


@dataclass(frozen=True)
class CrossCovariance(Task):
    """Cov(V, Y) alone, for one hidden layer, from the arrays of a `Gaussian`. It has no kernel."""

    activation: Activation

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        m, _, q = widths(layers)
        return [(m, q)]

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        m, p, q = widths(layers)
        return Footprint(entries=p * max(m, q, 32 * self.activation.cost))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        layer = HiddenLayer(self.activation, *layers)
        return (cross_covariance(engine.ops, layer, Gaussian(*arguments)),)


@dataclass(frozen=True)
class ForwardPass(Task):
    """The network's output at (x,), or at (x, remainder)."""

    activations: tuple[Function, ...]

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        return [widths(layers)[-1:]]

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        return Footprint(entries=8 * max(widths(layers)), passed=widths(layers)[0])

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        x, remainder, *_ = *arguments, None
        return (engine.outputs(self.activations, layers, x, remainder),)
