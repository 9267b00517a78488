"""NumPy on the fused CPU kernels."""

import functools
import importlib
import os
import threading
from typing import Any

import numpy as np

from .._core import validity
from .._core.activation import Activation
from .._core.layer import Affine
from .._core.ops import Array, Arrays
from .._core.piecewise import PiecewiseLinear
from .base import Job, Operands
from .fused import Fused, all_piecewise
from .numpy import NumpyBackend

_COPIED_ENTRIES = 2**22  # in one array of a block that the kernel cannot read in place


def thread_count() -> int:
    """The CPUs that this process may use, or OMP_NUM_THREADS if that is fewer."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpus, int(wanted)) if wanted.isdecimal() and int(wanted) else cpus


class CpuBackend(Fused, NumpyBackend):
    def __init__(self, native: Any) -> None:
        super().__init__()
        self.native = native

    def instruction_set(self) -> str:
        """The best that this processor has, unless RECTIGAUSS_ISA names another."""
        known = self.native.instruction_sets
        name = os.environ.get("RECTIGAUSS_ISA") or known[0]
        if name not in known:
            raise ValueError(f"RECTIGAUSS_ISA is {name!r}; this processor has {', '.join(known)}")
        return name

    def _call(self, kernel: str, like: Array, *arguments: Any) -> None:
        signals = threading.current_thread() is threading.main_thread()
        kernels = self.native.float32 if like.itemsize == 4 else self.native.float64
        getattr(kernels, kernel)((self.instruction_set(), thread_count(), signals), *arguments)

    def contiguous(self, x: Array) -> Array:
        return x if x is None or (x.flags.c_contiguous and x.flags.aligned) else x.copy()

    def block_size(self, job: Job, operands: Operands) -> int:
        if not all_piecewise(job):
            return super().block_size(job, operands)
        in_place = len(job.activations) <= 1 and all(
            x is None or x.shared or (x.lookup is None and x.rows.flags.c_contiguous)
            for x in operands
        )
        return 2**62 if in_place else max(1, _COPIED_ENTRIES // job.passed)

    def map_elements(self, function: int, arguments: Arrays, n: int) -> Array:
        result = np.empty(n, arguments[0].dtype)
        self._call("elementwise", result, function, result, arguments)
        return result

    def piecewise_moments(
        self, activation: PiecewiseLinear, mu: Array, sigma: Array, check: bool
    ) -> Arrays:
        n, p, dtype = max(len(mu), len(sigma)), mu.shape[1], mu.dtype
        results = np.empty((n, p), dtype), np.empty((n, p, p), dtype), np.empty(n, bool)
        hinges, tolerance = (
            np.array(activation.hinges, dtype),
            validity.hidden_tolerance(8 * mu.itemsize),
        )
        self._call("moments", mu, hinges, mu, sigma, tolerance, *results)
        return results if check else results[:2]

    def valid_input(self, matrix: Array) -> Array:
        valid, slack = np.empty(len(matrix), bool), validity.eigenvalue_slack(matrix.shape[1])
        self._call("validity", matrix, self.contiguous(matrix), validity.INPUT, slack, valid)
        return valid

    def network(self, activation: Activation, *arguments: Any) -> Arrays:
        if isinstance(activation, PiecewiseLinear):
            return self._network(activation, *arguments)
        return super().network(activation, *arguments)

    def _network(
        self,
        activation: PiecewiseLinear,
        first: Affine,
        last: Affine,
        mean: Array,
        scale: Array | None,
        matrix: Array | None,
        budget: bool,
    ) -> Arrays:
        n = max(len(x) for x in (mean, scale, matrix) if x is not None)
        m, q = mean.shape[1], last[0].shape[1]
        shapes = [(n, m, q), (n, m, q), (n, q)] if budget else [(n, q), (n, q, q)]
        results = tuple(np.empty(shape, mean.dtype) for shape in shapes)
        arrays = map(self.contiguous, (*first, *last, mean, scale, matrix))
        self._call("network", mean, np.array(activation.hinges, mean.dtype), *arrays, results)
        return results


@functools.cache
def find() -> CpuBackend | str:
    """The backend, or the reason why there is none."""
    try:
        return CpuBackend(importlib.import_module("rectigauss._native"))
    except ImportError as error:
        return (
            f"the fused CPU kernel is not available ({error}); "
            "install rectigauss again on a machine with GCC or Clang and Python's headers"
        )
