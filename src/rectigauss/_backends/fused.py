"""What the fused CPU and CUDA kernels have in common."""

import math
from abc import ABC, abstractmethod

from .._core.activation import Activation
from .._core.ops import Array, Arrays, Rule
from .._core.piecewise import PiecewiseLinear
from .base import Backend, Job

# In the order of `Function` in kernels/elementwise.h.
FUNCTIONS = ("bvn_cdf", "bvn_cdf_with_gap", "owens_t", "residual")


def all_piecewise(job: Job) -> bool:
    return all(isinstance(activation, PiecewiseLinear) for activation in job.activations)


class Fused(Backend, ABC):
    """Piecewise-linear layers are fused whole. The rest use the core, on fused Phi2 and R."""

    @abstractmethod
    def map_elements(self, function: int, arguments: Arrays, n: int) -> Array:
        """The function on contiguous vectors, each of length n or 1."""

    @abstractmethod
    def piecewise_moments(
        self, activation: PiecewiseLinear, mu: Array, sigma: Array, check: bool
    ) -> Arrays:
        """`moments` on contiguous arrays."""

    @abstractmethod
    def contiguous(self, x: Array) -> Array: ...

    def apply(self, rule: Rule, *arguments: Array) -> Array:
        if rule.name not in FUNCTIONS:
            return super().apply(rule, *arguments)
        xp, wide = self.xp, self.xp.broadcast_arrays(*arguments)
        vectors = tuple(
            self.contiguous(xp.reshape(x if x.size == 1 else whole, (-1,)))
            for x, whole in zip(arguments, wide, strict=True)
        )
        shape = wide[0].shape
        result = self.map_elements(FUNCTIONS.index(rule.name), vectors, math.prod(shape))
        return xp.reshape(result, shape)

    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Arrays:
        if not isinstance(activation, PiecewiseLinear):
            return super().moments(activation, mu, sigma, check)
        return self.piecewise_moments(
            activation, self.contiguous(mu), self.contiguous(sigma), check
        )
