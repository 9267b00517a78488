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
    Gaussian,
    HiddenLayer,
    Wanted,
    cross_covariance,
    result_shapes,
    widths,
)
from .._core.ops import Affine, Array, Arrays, Results
from .._core.special import bivariate, owen
from .base import Engine, MemoryNeed

Shape: TypeAlias = tuple[int, ...]
Shapes: TypeAlias = dict[str, Shape]  # The shape of each result at one point, by its name.
Layers: TypeAlias = Sequence[Affine]


class Task(ABC):
    """One kind of work. It holds no array and is hashable, so a compiler can cache its program.

    `prototype` is always the task's first argument, of which only the axes of one point count.
    """

    # Whether its steps depend on the values. Such a task is compiled only if the caller traces it.
    reads_values = False
    traceable = True  # whether a task that reads values can also be traced and differentiated
    # Whether the task is an exception that holds arrays. It then runs as plain operations of the
    # caller's library.
    inline = False
    has_relu_control = False  # whether it takes the moments of a ReLU layer as a control variate
    fewest_points = 1  # One step of a progress bar has at least this many points.

    @property
    def flag(self) -> str | None:
        """The name of a further result, which is true or false for each point, if there is one."""
        return None

    def names(self, layers: Layers, prototype: Array) -> list[str]:
        """List the names of all results. A library passes them on as a tuple, in this order."""
        names = list(self.shapes(layers, prototype))
        return [*names, self.flag] if self.flag else names

    @property
    def has_parts(self) -> bool:
        """Whether the derivatives are faster if the task is computed `by_parts`."""
        return False

    def by_parts(self, run: "Callable[[Task], Results]") -> Results:
        """Return the results, given a function that runs another task on the same points."""
        return run(self)

    @abstractmethod
    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        """Return the shape of each floating-point result at one point."""

    @abstractmethod
    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        """Return the memory that one point needs, from which the size of a block is chosen."""

    @abstractmethod
    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        """Return the results for one block.

        An argument has a row for each point, or one for all.
        """


@dataclass(frozen=True)
class Elementwise(Task):
    """Computes `bvn_cdf` of the arguments (h, k, rho), or `owens_t` of (h, a)."""

    function: str

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return {"value": ()}

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        return MemoryNeed(entries=128)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        function = bivariate.bvn_cdf if self.function == "bvn_cdf" else owen.owens_t
        return {"value": function(engine.ops, *arguments)}


@dataclass(frozen=True)
class Check(Task):
    """Tests whether a "std", a "cov" or a "corr" is valid, as `form` says."""

    form: str

    @property
    def flag(self) -> str | None:
        return "valid"

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return {}

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        entries = math.prod(prototype.shape[1:])
        return MemoryNeed(entries=8 * entries, passed=entries)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        return {"valid": engine.check(self.form, arguments[0])}


@dataclass(frozen=True)
class HiddenMoments(Task):
    """Computes the mean and the covariance of a hidden layer, from the arguments (mu, sigma)."""

    activation: Activation
    check: bool

    @property
    def flag(self) -> str | None:
        return "valid" if self.check else None

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        p = prototype.shape[-1]
        return {"mean": (p,), "cov": (p, p)}

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        p = prototype.shape[-1]
        return MemoryNeed(entries=p * p, passed=p * p, units=p, activations=(self.activation,))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        mu, sigma = arguments
        return engine.moments(self.activation, mu, sigma, self.check)


@dataclass(frozen=True)
class IndependentUnits(Task):
    """Computes the mean and the variance of f(w) from those of w. Each point is one unit."""

    activation: Activation

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return {"mean": (), "var": ()}

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        return MemoryNeed(entries=128, activations=(self.activation,))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        return engine.unit_moments(self.activation, *arguments)


def _identity(engine: Engine, size: int, prototype: Array) -> Affine:
    eye = engine.ops.eye(size, prototype)
    return eye, engine.ops.xp.zeros_like(eye[0, :])


def first_hidden_layer(
    engine: Engine, activations: Sequence[Activation], layers: Layers, prototype: Array
) -> HiddenLayer:
    """Return the first hidden layer. An affine model gets one whose activation is the identity."""
    if activations:
        return HiddenLayer(activations[0], layers[0], layers[1])
    # The identity goes on the side with fewer units. In float32 the weights come first, since only
    # the first layer keeps a large offset.
    m, q = widths(layers)
    if q <= m or prototype.dtype == engine.ops.xp.float32:
        return HiddenLayer(NAMED["identity"], layers[0], _identity(engine, q, prototype))
    return HiddenLayer(NAMED["identity"], _identity(engine, m, prototype), layers[0])


@dataclass(frozen=True)
class Propagation(Task):
    """Computes the moments of a network's output, or their budget, from the arrays of a `Gaussian`.

    Each hidden layer after the first treats its input as Gaussian.
    """

    activations: tuple[Activation, ...]
    wanted: Wanted = Wanted.MOMENTS
    flags_precision: bool = False  # whether to flag the points for which float32 is precise enough

    @property
    def flag(self) -> str | None:
        return "is_precise" if self.flags_precision else None

    @property
    def has_parts(self) -> bool:
        return self.wanted is Wanted.CROSS and len(self.activations) == 1

    def by_parts(self, run: Callable[[Task], Results]) -> Results:
        """Split off Cov(V, Y), which needs no pairs.

        The moments alone have a fused backward pass.
        """
        moments = run(replace(self, wanted=Wanted.MOMENTS))
        return moments | run(ExactCrossCovariance(self.activations[0]))

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        m, *_, q = widths(layers)
        return result_shapes(self.wanted, m, q)

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        sizes = widths(layers)
        passed = max(sizes[0], *sizes[2:], sizes[-1]) ** 2
        entries = max(passed, *(a * b for a, b in itertools.pairwise(sizes)))
        return MemoryNeed(entries, passed, max(sizes[1:-1], default=min(sizes)), self.activations)

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        inputs = Gaussian(*arguments)
        layer = first_hidden_layer(engine, self.activations, layers, inputs.mean)
        results = engine.network(layer, inputs, self.wanted, self.flags_precision)
        for activation, last in zip(self.activations[1:], layers[2:], strict=True):
            earlier = results
            mean = earlier["mean"]
            layer = HiddenLayer(activation, _identity(engine, mean.shape[1], mean), last)
            inputs = Gaussian(mean, None, earlier["cov"])
            results = engine.network(layer, inputs, Wanted.MOMENTS, self.flags_precision)
            if self.wanted is Wanted.CROSS:
                jacobian = engine.network(layer, inputs, Wanted.BUDGET, False)["sensitivity"]
                results["cross_cov"] = engine.ops.matmul(earlier["cross_cov"], jacobian)
            if self.flags_precision:
                results["is_precise"] = earlier["is_precise"] & results["is_precise"]
        return results


@dataclass(frozen=True)
class ExactCrossCovariance(Task):
    """Computes Cov(V, Y) alone for one hidden layer, from the arrays of a `Gaussian`."""

    activation: Activation

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        m, _, q = widths(layers)
        return {"cross_cov": (m, q)}

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        m, p, q = widths(layers)
        return MemoryNeed(entries=p * max(m, q, 32 * self.activation.cost))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        layer = HiddenLayer(self.activation, *layers)
        return {"cross_cov": cross_covariance(engine.ops, layer, Gaussian(*arguments))}


@dataclass(frozen=True)
class ForwardPass(Task):
    """Computes a network's output. The arguments are the points, and perhaps a low part."""

    activations: tuple[Function, ...]

    def shapes(self, layers: Layers, prototype: Array) -> Shapes:
        return {"value": widths(layers)[-1:]}

    def memory_need(self, layers: Layers, prototype: Array) -> MemoryNeed:
        return MemoryNeed(entries=8 * max(widths(layers)), passed=widths(layers)[0])

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Results:
        low_part = arguments[1] if len(arguments) > 1 else None
        return {"value": engine.outputs(self.activations, layers, arguments[0], low_part)}
