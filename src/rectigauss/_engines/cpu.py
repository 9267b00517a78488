"""The fused CPU kernels, on NumPy arrays."""

import copy
import functools
import importlib
import math
import os
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .._core.activations.base import Activation, Function
from .._core.activations.piecewise import PiecewiseLinear
from .._core.exact import validity
from .._core.exact.between import PairSide
from .._core.exact.layer import Gaussian, HiddenLayer, Wanted, result_shapes
from .._core.ops import Affine, Array, Arrays, Ops, Results
from . import cpu_networks
from .base import MemoryNeed
from .fused import FUSED_ACTIVATIONS, FusedActivation, FusedEngine, are_fused, with_fused_rules
from .points import Points
from .portable import PortableEngine

# An array that the kernel cannot read in place is copied in blocks of this many entries.
_COPIED_ENTRIES = 2**22
_LITTLE_WORK = 2**13  # This many products take about as long as counting the CPUs.
# With fewer rows and more weights than these, the core runs the forward pass. The kernel would
# spend longer on laying out the weights than on the products.
_FEW_ROWS = 512
_MANY_WEIGHTS = 2**15
_COMPILERS = dict(
    linux="GCC or Clang and Python's headers",
    darwin="Apple's compiler, with xcode-select --install,",
    win32="Visual Studio's Build Tools with their C++ Clang tools, or MinGW-w64,",
)


def thread_count() -> int:
    """Return the number of CPUs that this process may use, or OMP_NUM_THREADS if that is fewer."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not (setting := os.environ.get("OMP_NUM_THREADS")):
        return cpus
    wanted = setting.partition(",")[0].strip()
    return min(cpus, int(wanted)) if wanted.isdecimal() and int(wanted) else cpus


def _aligned(x: Any) -> Any:
    """Replace each array whose entries do not lie at multiples of their size by a copy."""
    if isinstance(x, tuple | list):
        return tuple(map(_aligned, x))
    return x.copy() if isinstance(x, np.ndarray) and not x.flags.aligned else x


def whole_layer(layer: Affine, low_part: Array | None) -> Array:
    """Return float32 weights with their bias as a last row, in float64 and with their low part."""
    whole = np.concatenate((layer[0], layer[1][None]), dtype=np.float64)
    return whole if low_part is None else whole + low_part[0]


def _weights(layer: HiddenLayer, inputs: Gaussian) -> Arrays:
    """List the weights as the kernels take them. A float32 first layer also comes in float64."""
    in_float64 = whole_layer(layer.first, inputs.low_part) if inputs.mean.itemsize == 4 else None
    return *layer.first, in_float64, *layer.last


def _in_float64(layer: HiddenLayer, inputs: Gaussian, rows: Array) -> tuple[HiddenLayer, Gaussian]:
    """Return some points of a float32 block in float64, with the layer in float64 too."""
    first = whole_layer(layer.first, inputs.low_part)
    last = whole_layer(layer.last, inputs.last_low_part)
    mean, scale, matrix = (
        None if x is None else (x[rows] if len(x) > 1 else x).astype(np.float64)
        for x in inputs.per_point
    )
    layer = HiddenLayer(layer.activation, (first[:-1], first[-1]), (last[:-1], last[-1]))
    return layer, Gaussian(mean, scale, matrix)


def _empty_gradients(arrays: Arrays, wanted: Sequence[bool]) -> list[Array | None]:
    return [
        np.empty(x.shape, x.dtype) if want else None for x, want in zip(arrays, wanted, strict=True)
    ]


@functools.lru_cache(64)
def _described(activation: FusedActivation, dtype: Any) -> Any:
    """Describe an activation to the kernels, as a table of hinges or the fields of a mixture."""
    if isinstance(activation, PiecewiseLinear):
        return np.array(activation.hinges, dtype)
    return int(activation.mixture.shape), *activation.mixture[1:]


class CpuEngine(FusedEngine):
    """The engine on the CPU kernels. For Heaviside it uses the core, with a fused Phi2."""

    def __init__(self, native: Any, numpy_ops: Ops) -> None:
        self.native = native
        steps: dict[str, Callable[..., Array]] = {
            "normal_scores": functools.partial(self._map, "normal_scores"),
            "normal_tails": functools.partial(self._map, "normal_tails"),
            "quadratic": self._quadratic,
        }
        self.ops = with_fused_rules(numpy_ops.using(steps), self._map_elements)
        self._core = PortableEngine(self.ops)
        self._buffers: Arrays = ()

    def writing_to(self, buffers: Arrays) -> Self:
        """Return a copy that writes Gamma, or the moments of units, into these buffers."""
        other = copy.copy(self)
        other._buffers = buffers
        return other

    def instruction_set(self) -> str:
        """Name the best instruction set of this processor, unless RECTIGAUSS_ISA names another."""
        return self.native.instruction_set()

    def launch(
        self, kernel: str, dtype: Any, arguments: Sequence[Any], work: float = math.inf
    ) -> None:
        """Run a function of kernels/cpu/module.cpp, which writes its results into `arguments`.

        `work` counts the multiplications, if they may be too few for a second thread.
        """
        settings = 1, False
        if work > _LITTLE_WORK:
            settings = thread_count(), threading.current_thread() is threading.main_thread()
        function = getattr(
            self.native.float32 if dtype.itemsize == 4 else self.native.float64, kernel
        )
        try:
            function(settings, *arguments)
        except (BufferError, TypeError):  # The strides of a packed record give a TypeError.
            function(settings, *_aligned(arguments))

    def _map_elements(self, function: int, vectors: Arrays, n: int) -> Array:
        result = np.empty(n, vectors[0].dtype)
        self.launch("elementwise", result.dtype, (function, result, vectors))
        return result

    def _map(self, kernel: str, x: Array) -> Array:
        """Run an elementwise step of the sampler, in float64."""
        y = np.empty(x.size)
        self.launch(kernel, y.dtype, (x.ravel(), y), x.size)
        return y.reshape(x.shape)

    def _quadratic(self, coefficients: Array, sizes: Array, u: Array) -> Array:
        g = np.empty((*coefficients.shape[:2], u.shape[-1]))
        self.launch("quadratic", g.dtype, (coefficients, sizes, u, g))
        return g

    def block_size(self, memory_need: MemoryNeed, points: Points) -> int:
        if not (are_fused(memory_need.activations) and memory_need.whole):
            return self._core.block_size(memory_need, points)
        # The sampler needs its points in float64.
        needs_copy = memory_need.most_points and points.prototype.dtype != np.float64
        in_place = (
            not needs_copy
            and len(memory_need.activations) <= 1
            and all(
                x is None or x.shared or (x.lookup is None and x.rows.flags.c_contiguous)
                for x in points.arguments
            )
        )
        return points.size if in_place else max(1, _COPIED_ENTRIES // memory_need.passed)

    def valid_input(self, matrices: Array) -> Array:
        valid = np.empty(len(matrices), bool)
        slack = validity.eigenvalue_slack(matrices.shape[1])
        arguments = matrices, validity.INPUT, slack, valid
        self.launch("validity", matrices.dtype, arguments, matrices.size * matrices.shape[1])
        return valid

    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Results:
        if not isinstance(activation, FUSED_ACTIVATIONS):
            return self._core.moments(activation, mu, sigma, check)
        n = max(len(mu), len(sigma))
        p = mu.shape[1]
        dtype = mu.dtype
        covs = [x for x in self._buffers if x.shape == (n, p, p)] or [np.empty((n, p, p), dtype)]
        mean = np.empty((n, p), dtype)
        valid = np.empty(n, bool)
        tolerance = validity.hidden_tolerance(8 * dtype.itemsize)
        arguments = _described(activation, dtype), mu, sigma, tolerance, mean, covs[0], valid
        self.launch("moments", dtype, arguments)
        return {"mean": mean, "cov": covs[0]} | ({"valid": valid} if check else {})

    def unit_moments(self, activation: Activation, mu: Array, variance: Array) -> Results:
        if not isinstance(activation, FUSED_ACTIVATIONS):
            return self._core.unit_moments(activation, mu, variance)
        n = max(len(mu), len(variance))
        fits = [x.shape for x in self._buffers] == [(n,), (n,)]
        mean, var = self._buffers if fits else (np.empty(n, mu.dtype), np.empty(n, mu.dtype))
        arguments = _described(activation, mu.dtype), mu, variance, mean, var
        self.launch("unit_moments", mu.dtype, arguments, 32 * n)
        return {"mean": mean, "var": var}

    def network(
        self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, flags_precision: bool
    ) -> Results:
        """In float32, compute each imprecise point again in float64, so that all are precise."""
        is_float32 = inputs.mean.itemsize == 4
        if isinstance(layer.activation, FUSED_ACTIVATIONS):
            results = self._fused_network(layer, inputs, wanted)
        else:
            results = self._core.network(layer, inputs, wanted, is_float32)
        if not is_float32:
            return results
        is_precise = results.pop("is_precise")
        if b"\0" in is_precise.tobytes():  # For a few points this is faster than `all`.
            rows = np.flatnonzero(~is_precise)
            recomputed = self.network(*_in_float64(layer, inputs, rows), wanted, False)
            with np.errstate(all="ignore"):
                for name, better in recomputed.items():
                    results[name][rows] = better
        return results | {"is_precise": np.ones_like(is_precise)} if flags_precision else results

    def _fused_network(self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted) -> Results:
        """Launch the kernel. In float32, "is_precise" is one more of the results."""
        n, m = inputs.mean.shape
        q = len(layer.last[1])
        dtype = inputs.mean.dtype
        for x in (inputs.scale, inputs.matrix):
            n = n if x is None or len(x) == 1 else len(x)
        shapes = result_shapes(wanted, m, q)
        results = {}
        for name, shape in shapes.items():
            results[name] = np.empty((n, *shape), dtype)
        is_precise = np.empty(n, bool) if dtype.itemsize == 4 else None
        arguments = (
            _described(layer.activation, dtype),
            _weights(layer, inputs),
            inputs.per_point,
            wanted is Wanted.BUDGET,
            tuple(results.values()),
            is_precise,
        )
        self.launch("network", dtype, arguments, n * (m + len(layer.first[1]) + q) ** 3)
        return results if is_precise is None else results | {"is_precise": is_precise}

    def outputs(
        self,
        functions: Sequence[Function],
        layers: Sequence[Affine],
        x: Array,
        low_part: Array | None,
    ) -> Array:
        """Run the forward pass.

        The core takes the rows that meet an infinity, since it knows the limits.
        """
        weights = sum(a.size for a, _ in layers)
        if weights > _MANY_WEIGHTS and len(x) < _FEW_ROWS:
            return super().outputs(functions, layers, x, low_part)
        y = np.empty((len(x), len(layers[-1][1])), x.dtype)
        (first,) = cpu_networks.whole_layers(layers[:1], (low_part,))
        arguments = [*map(cpu_networks.described, functions)], first, layers[1:], x, y
        self.launch("outputs", x.dtype, arguments, len(x) * weights)
        if not math.isfinite(y.sum()):
            rows = np.flatnonzero(~np.isfinite(y).all(axis=1) & ~np.isnan(x).any(axis=1))
            y[rows] = super().outputs(functions, layers, x[rows], low_part)
        return y

    def between(self, activation: Activation, left: PairSide, right: PairSide, b: Array) -> Array:
        if not isinstance(activation, FUSED_ACTIVATIONS):
            return super().between(activation, left, right, b)
        groups = max(map(len, left + right))
        q = b.shape[1]
        result = np.empty((groups, left.mu.shape[1], q, right.mu.shape[1], q))
        arguments = _described(activation, b.dtype), left, right, b, result
        self.launch("between", b.dtype, arguments)
        return result

    def add_rows(self, total: Array, places: Array, rows: Array) -> None:
        np.add.at(total, places, rows)

    def moments_gradient(
        self,
        activation: FusedActivation,
        arguments: Arrays,
        cotangents: Arrays,
        wanted: Sequence[bool],
    ) -> list[Array | None]:
        found = _empty_gradients(arguments, wanted)
        dtype = cotangents[0].dtype
        self.launch(
            "moments_gradient",
            dtype,
            (_described(activation, dtype), *arguments, *cotangents, found),
        )
        return found

    def network_gradient(
        self, layer: HiddenLayer, inputs: Gaussian, cotangents: Arrays, wanted: Sequence[bool]
    ) -> list[Array | None]:
        assert isinstance(layer.activation, FUSED_ACTIVATIONS)
        found = _empty_gradients((*inputs.per_point, *layer.first, *layer.last), wanted)
        dtype = inputs.mean.dtype
        is_precise = np.empty(len(cotangents[0]), bool) if dtype.itemsize == 4 else None
        given = _weights(layer, inputs), inputs.per_point, *cotangents, found, is_precise
        self.launch("network_gradient", dtype, (_described(layer.activation, dtype), *given))
        if is_precise is None or is_precise.all():
            return found
        rows = np.flatnonzero(~is_precise)  # The kernel has left these points out.
        by = tuple(x[rows].astype(np.float64) for x in cotangents)
        recomputed = self.network_gradient(*_in_float64(layer, inputs, rows), by, wanted)
        for n, (x, better) in enumerate(zip(found, recomputed, strict=True)):
            if x is not None:
                x[rows if n < 3 and len(x) > 1 else ...] += better
        return found


def load(numpy_ops: Ops) -> CpuEngine | str:
    """Return the engine, or the reason why there is none."""
    try:
        return CpuEngine(importlib.import_module("rectigauss._native"), numpy_ops)
    except ImportError as error:
        compiler = _COMPILERS.get(sys.platform, _COMPILERS["linux"])
        return (
            f"the fused CPU kernel is not available ({error}); install a wheel of rectigauss, or "
            f"install {compiler} and then rectigauss again, "
            "with pip's options --force-reinstall --no-deps --no-cache-dir"
        )
