"""The engine on the CUDA kernels."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

from ..._core.activations.base import Activation
from ..._core.exact import validity
from ..._core.exact.layer import Gaussian, HiddenLayer, Wanted
from ..._core.ops import Array, Arrays, Ops, Results
from ..base import MemoryNeed
from ..fused import FUSED_ACTIVATIONS, FusedActivation, FusedEngine, are_fused, with_fused_rules
from ..points import Points
from ..portable import PortableEngine
from . import gradients
from .couples import CudaCouples
from .launches import Driver, MatrixRules
from .module import Module
from .workspace import budget


class CudaEngine(FusedEngine):
    """The engine on the CUDA kernels, for one dtype.

    For Heaviside it uses the core, with a fused Phi2.
    """

    def __init__(self, cupy: Any, cupy_ops: Ops, numpy_ops: Ops, dtype: Any) -> None:
        self._cupy = cupy
        self._module = Module(cupy, dtype)
        self._driver = Driver(self._module)
        self.couples = CudaCouples(self._module, numpy_ops) if dtype.itemsize == 8 else None
        self.ops = with_fused_rules(cupy_ops, self._driver.map_elements)
        self._core = PortableEngine(self.ops)

    def writing_to(self, buffers: Arrays) -> Self:
        other = copy.copy(self)
        other._driver = copy.copy(self._driver)
        other._driver.buffers = buffers
        return other

    def block_size(self, memory_need: MemoryNeed, points: Points) -> int:
        is_fused = are_fused(memory_need.activations) and not memory_need.most_points
        if not (is_fused or (memory_need.has_couples and self.couples)):
            return self._core.block_size(memory_need, points)
        in_place = len(memory_need.activations) <= 1 and all(
            x is None or x.lookup is None for x in points.arguments
        )
        return points.size if in_place else max(1, budget(self._cupy) // (32 * memory_need.passed))

    def are_valid(self, forms: Mapping[str, Array]) -> list[Array]:
        """Check a "std" and a "cov" or "corr" in one launch. Return the flags of each, in order."""
        size = next(iter(forms.values())).shape[1]
        rules = MatrixRules(
            validity.INPUT,
            validity.OFF_UNIT if "corr" in forms else 0.0,
            validity.eigenvalue_slack(size) if size > 2 else 0.0,
        )
        matrices = forms.get("cov", forms.get("corr"))
        of_std, of_matrices = self._driver.validity(forms.get("std"), matrices, rules)
        return [of_std if form == "std" else of_matrices for form in forms]

    def check(self, form: str, x: Array) -> Array:
        return self.are_valid({form: x})[0]

    def valid_input(self, matrices: Array) -> Array:
        return self.are_valid({"cov": matrices})[0]

    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Results:
        if not isinstance(activation, FUSED_ACTIVATIONS):
            return self._core.moments(activation, mu, sigma, check)
        results = self._driver.moments(activation, mu, sigma)
        if not check:
            return results
        rules = MatrixRules(validity.hidden_tolerance(8 * sigma.itemsize))
        valid = self._driver.validity(None, sigma, rules).of_matrices
        return results | {"valid": self._cupy.broadcast_to(valid, results["mean"].shape[:1])}

    def unit_moments(self, activation: Activation, mu: Array, variance: Array) -> Results:
        if not isinstance(activation, FUSED_ACTIVATIONS):
            return self._core.unit_moments(activation, mu, variance)
        return self._driver.unit_moments(activation, mu, variance)

    def network(
        self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, flags_precision: bool
    ) -> Results:
        if not isinstance(layer.activation, FUSED_ACTIVATIONS):
            return self._core.network(layer, inputs, wanted, flags_precision)
        return self._driver.network(layer, inputs, wanted, flags_precision)

    def moments_gradient(
        self,
        activation: FusedActivation,
        arguments: Arrays,
        cotangents: Arrays,
        wanted: Sequence[bool],
    ) -> list[Array | None]:
        return gradients.moments_gradient(self._module, activation, arguments, cotangents, wanted)

    def network_gradient(
        self, layer: HiddenLayer, inputs: Gaussian, cotangents: Arrays, wanted: Sequence[bool]
    ) -> list[Array | None]:
        return gradients.network_gradient(self._module, layer, inputs, cotangents, wanted)

    def add_rows(self, total: Array, places: Array, rows: Array) -> None:
        gradients.add_rows(self._cupy, total, places, rows)
