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
from .._core.exact.between import Side
from .._core.exact.layer import Affine, Gaussian, HiddenLayer, Wanted, result_shapes
from .._core.ops import Array, Arrays, Ops
from . import cpu_networks
from .base import Footprint
from .fused import FUSED_ACTIVATIONS, FusedActivation, FusedEngine, are_fused, with_fused_rules
from .points import Points
from .portable import PortableEngine

_COPIED_ENTRIES = 2**22  # in one array of a block that the kernel cannot read in place
_LITTLE_WORK = 2**13  # which is done in about the time that it takes to count the CPUs
# For so few rows, laying out so many weights would take the kernel longer than the products.
_FEW_ROWS = 512
_MANY_WEIGHTS = 2**15
_COMPILERS = dict(
    linux="GCC or Clang and Python's headers",
    darwin="Apple's compiler, with xcode-select --install,",
    win32="Visual Studio's Build Tools with their C++ Clang tools, or MinGW-w64,",
)


def thread_count() -> int:
    """The CPUs that this process may use, or OMP_NUM_THREADS if that is fewer."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpus, int(wanted)) if wanted.isdecimal() and int(wanted) else cpus


def _aligned(x: Any) -> Any:
    """With a copy of each array whose entries do not lie at multiples of their size."""
    if isinstance(x, tuple | list):
        return tuple(map(_aligned, x))
    return x.copy() if isinstance(x, np.ndarray) and not x.flags.aligned else x


def whole_layer(layer: Affine, remainder: Array | None) -> Array:
    """Float32 weights over their bias, in float64 and with the digits that they lost."""
    whole = np.concatenate((layer[0], layer[1][None]), dtype=np.float64)
    return whole if remainder is None else whole + remainder[0]


def _weights(layer: HiddenLayer, inputs: Gaussian) -> Arrays:
    """As the kernels take them. A float32 first layer also comes in float64."""
    wide = whole_layer(layer.first, inputs.remainder) if inputs.mean.itemsize == 4 else None
    return *layer.first, wide, *layer.last


def _widened(layer: HiddenLayer, inputs: Gaussian, rows: Array) -> tuple[HiddenLayer, Gaussian]:
    """These points of a float32 block, in float64."""
    first, last = (
        whole_layer(layer.first, inputs.remainder),
        whole_layer(layer.last, inputs.last_remainder),
    )
    mean, scale, matrix = (
        None if x is None else (x[rows] if len(x) > 1 else x).astype(np.float64) for x in inputs[:3]
    )
    layer = HiddenLayer(layer.activation, (first[:-1], first[-1]), (last[:-1], last[-1]))
    return layer, Gaussian(mean, scale, matrix)


def _room(arrays: Arrays, wanted: Sequence[bool]) -> list[Array | None]:
    return [
        np.empty(x.shape, x.dtype) if want else None for x, want in zip(arrays, wanted, strict=True)
    ]


@functools.lru_cache(64)
def _described(activation: FusedActivation, dtype: Any) -> Any:
    """The activation as the kernels take it: a table of hinges, or the fields of a mixture."""
    if isinstance(activation, PiecewiseLinear):
        return np.array(activation.hinges, dtype)
    return int(activation.mixture.shape), *activation.mixture[1:]


class CpuEngine(FusedEngine):
    """Piecewise-linear and smooth layers are fused whole. Steps use the core, on fused Phi2."""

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
        """The best that this processor has, unless RECTIGAUSS_ISA names another."""
        return self.native.instruction_set()

    def launch(
        self, kernel: str, dtype: Any, arguments: Sequence[Any], work: float = math.inf
    ) -> None:
        """Runs a function of kernels/cpu/module.cpp, which writes its results into `arguments`.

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
        except (BufferError, TypeError):  # the second is for the strides of a packed record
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

    def block_size(self, footprint: Footprint, points: Points) -> int:
        if not (are_fused(footprint.activations) and footprint.whole):
            return self._core.block_size(footprint, points)
        widened = footprint.most_points and points.like.dtype != np.float64  # for the sampler
        in_place = (
            not widened
            and len(footprint.activations) <= 1
            and all(
                x is None or x.shared or (x.lookup is None and x.rows.flags.c_contiguous)
                for x in points.arguments
            )
        )
        return points.size if in_place else max(1, _COPIED_ENTRIES // footprint.passed)

    def valid_input(self, matrices: Array) -> Array:
        valid, slack = np.empty(len(matrices), bool), validity.eigenvalue_slack(matrices.shape[1])
        arguments = matrices, validity.INPUT, slack, valid
        self.launch("validity", matrices.dtype, arguments, matrices.size * matrices.shape[1])
        return valid

    def moments(self, activation: Activation, mu: Array, sigma: Array, check: bool) -> Arrays:
        if not isinstance(activation, FUSED_ACTIVATIONS):
            return self._core.moments(activation, mu, sigma, check)
        n, p, dtype = max(len(mu), len(sigma)), mu.shape[1], mu.dtype
        covs = [x for x in self._buffers if x.shape == (n, p, p)] or [np.empty((n, p, p), dtype)]
        results = np.empty((n, p), dtype), covs[0], np.empty(n, bool)
        tolerance = validity.hidden_tolerance(8 * dtype.itemsize)
        arguments = _described(activation, dtype), mu, sigma, tolerance, *results
        self.launch("moments", dtype, arguments)
        return results if check else results[:2]

    def unit_moments(self, activation: Activation, mu: Array, variance: Array) -> Arrays:
        if not isinstance(activation, FUSED_ACTIVATIONS):
            return self._core.unit_moments(activation, mu, variance)
        n = max(len(mu), len(variance))
        fits = [x.shape for x in self._buffers] == [(n,), (n,)]
        results = self._buffers if fits else (np.empty(n, mu.dtype), np.empty(n, mu.dtype))
        arguments = _described(activation, mu.dtype), mu, variance, *results
        self.launch("unit_moments", mu.dtype, arguments, 32 * n)
        return results

    def network(self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted, judged: bool) -> Arrays:
        """Computes a point that is not sound again in float64, so that all are."""
        narrow = inputs.mean.itemsize == 4
        if isinstance(layer.activation, FUSED_ACTIVATIONS):
            results = self._fused_network(layer, inputs, wanted)
        else:
            results = self._core.network(layer, inputs, wanted, narrow)
        if not narrow:
            return results
        if b"\0" in (sound := results[-1]).tobytes():  # That is quicker than `all` for a few.
            rows = np.flatnonzero(~sound)
            mended = self.network(*_widened(layer, inputs, rows), wanted, False)
            with np.errstate(all="ignore"):
                for x, better in zip(results, (*mended, True), strict=True):
                    x[rows] = better
        return results if judged else results[:-1]

    def _fused_network(self, layer: HiddenLayer, inputs: Gaussian, wanted: Wanted) -> Arrays:
        """In float32, whether each point is sound follows the results."""
        (n, m), q, dtype = inputs.mean.shape, len(layer.last[1]), inputs.mean.dtype
        for x in inputs[1:3]:
            n = n if x is None or len(x) == 1 else len(x)
        results = tuple([np.empty((n, *shape), dtype) for shape in result_shapes(wanted, m, q)])
        sound = np.empty(n, bool) if dtype.itemsize == 4 else None
        function = _described(layer.activation, dtype)
        self.launch(
            "network",
            dtype,
            (
                function,
                _weights(layer, inputs),
                inputs[:3],
                wanted is Wanted.BUDGET,
                results,
                sound,
            ),
            n * (m + len(layer.first[1]) + q) ** 3,
        )
        return results if sound is None else (*results, sound)

    def outputs(
        self,
        functions: Sequence[Function],
        layers: Sequence[Affine],
        x: Array,
        remainder: Array | None,
    ) -> Array:
        """The core takes the rows that meet an infinity, since it knows each function's limits."""
        weights = sum(a.size for a, _ in layers)
        if weights > _MANY_WEIGHTS and len(x) < _FEW_ROWS:
            return super().outputs(functions, layers, x, remainder)
        y = np.empty((len(x), len(layers[-1][1])), x.dtype)
        (first,) = cpu_networks.whole_layers(layers[:1], (remainder,))
        arguments = [*map(cpu_networks.described, functions)], first, layers[1:], x, y
        self.launch("outputs", x.dtype, arguments, len(x) * weights)
        if not math.isfinite(y.sum()):
            rows = np.flatnonzero(~np.isfinite(y).all(axis=1) & ~np.isnan(x).any(axis=1))
            y[rows] = super().outputs(functions, layers, x[rows], remainder)
        return y

    def between(self, activation: Activation, left: Side, right: Side, b: Array) -> Array:
        if not isinstance(activation, FUSED_ACTIVATIONS):
            return super().between(activation, left, right, b)
        groups, q = max(map(len, left + right)), b.shape[1]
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
        found = _room(arguments, wanted)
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
        found, dtype = _room((*inputs[:3], *layer.first, *layer.last), wanted), inputs.mean.dtype
        sound = np.empty(len(cotangents[0]), bool) if dtype.itemsize == 4 else None
        given = _weights(layer, inputs), inputs[:3], *cotangents, found, sound
        self.launch("network_gradient", dtype, (_described(layer.activation, dtype), *given))
        if sound is None or sound.all():
            return found
        rows = np.flatnonzero(~sound)  # which the kernel has left out
        by = tuple(x[rows].astype(np.float64) for x in cotangents)
        mended = self.network_gradient(*_widened(layer, inputs, rows), by, wanted)
        for n, (x, better) in enumerate(zip(found, mended, strict=True)):
            if x is not None:
                x[rows if n < 3 and len(x) > 1 else ...] += better
        return found


def load(numpy_ops: Ops) -> CpuEngine | str:
    """The engine, or the reason why there is none."""
    try:
        return CpuEngine(importlib.import_module("rectigauss._native"), numpy_ops)
    except ImportError as error:
        compiler = _COMPILERS.get(sys.platform, _COMPILERS["linux"])
        return (
            f"the fused CPU kernel is not available ({error}); install a wheel of rectigauss, or "
            f"install {compiler} and then rectigauss again, "
            "with pip's options --force-reinstall --no-deps --no-cache-dir"
        )
