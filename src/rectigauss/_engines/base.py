"""The interface that every engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from .._core.activations.base import Activation, Function
from .._core.exact import offsets, validity
from .._core.exact.between import PairSide, between
from .._core.exact.layer import Gaussian, HiddenLayer, Wanted
from .._core.ops import Affine, Array, Arrays, Ops, Results
from .points import Points


class MemoryNeed(NamedTuple):
    """The memory that one point of a task needs, from which an engine sizes its blocks."""

    entries: int  # the entries of the largest array in the portable core, apart from its tiles
    passed: int = 1  # the entries of the largest array that goes into or out of a fused kernel
    units: int = 1  # the units of the largest hidden layer, over all the points of a group
    activations: tuple[Activation, ...] = ()
    # A task whose steps depend on values sets this. It is the most points in a block on the host.
    most_points: int | None = None
    whole: bool = True  # whether a block may be as large as the CPU kernels or a device can take
    # whether `Engine.couples` can do the whole task, if the engine has it
    has_couples: bool = False


class VarianceParts(NamedTuple):
    """What Sobol indices are made of, for n points and q outputs.

    Attributes:
        linear: (n, groups, q). The linear part of the variance that each group causes.
        all_linear: (n, q). That of all components.
        nonlinear: (n, q). The rest of the variance.
        residuals: (n, sets, q). The residual covariance of two evaluations that share each set of
            components. It is None for an affine model.
    """

    linear: Array
    all_linear: Array
    nonlinear: Array
    residuals: Array | None


class Engine(ABC):
    """Computes one block of points. The first axis of an array runs over them, or has length 1."""

    # The operations on the arrays that this engine takes. Its elementwise functions are reached
    # through them, as `ops.apply(rule, ...)`.
    ops: Ops
    # An engine with kernels for `joint` and for Sobol indices has its `CudaCouples` here.
    couples: Any = None

    @abstractmethod
    def block_size(self, memory_need: MemoryNeed, points: Points) -> int:
        """Return the most points that the engine should be handed at once."""

    def writing_to(self, buffers: Arrays) -> Self:
        """Return an engine that may write its results into those buffers that have their shapes."""
        return self

    def check(self, form: str, x: Array) -> Array:
        """Return whether each row of a "std", a "cov" or a "corr" is valid."""
        if form == "std":
            return ~self.ops.xp.any(validity.negative(x), axis=-1)
        valid = self.valid_input(x)
        if form == "corr":
            valid = valid & ~self.ops.xp.any(validity.off_unit(self.ops.diagonal(x)), axis=-1)
        return valid

    @abstractmethod
    def valid_input(self, matrices: Array) -> Array:
        """Return whether each matrix of (n, m, m) is symmetric and positive semidefinite."""

    @abstractmethod
    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Results:
        """Return the "mean" and the "cov" of a layer, and with `check` whether Sigma is "valid"."""

    @abstractmethod
    def unit_moments(self, activation: Activation, mu: Array, variance: Array) -> Results:
        """Return the "mean" and the "var" of n independent units."""

    @abstractmethod
    def network(
        self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, flags_precision: bool
    ) -> Results:
        """Return the results that are wanted of one hidden layer.

        With `flags_precision`, in float32, "is_precise" flags the points that pass the test of
        _core/exact/rounding.py.
        """

    def outputs(
        self,
        functions: Sequence[Function],
        layers: Sequence[Affine],
        x: Array,
        low_part: Array | None,
    ) -> Array:
        """Return a network's outputs for rows x. The `low_part` is that of its first layer."""
        x = offsets.entering(self.ops, x, *layers[0], low_part)
        for f, (weights, bias) in zip(functions, layers[1:], strict=True):
            x = self.ops.matmul(f.value(self.ops, x), weights) + bias[None, :]
        return x

    def between(self, activation: Activation, left: PairSide, right: PairSide, b: Array) -> Array:
        """Return the residual covariance between evaluations, (groups, n, q, n', q), in float64."""
        return between(self.ops, activation, left, right, b)
