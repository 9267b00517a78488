"""Each backend and kernel behind one face: NumPy arrays go in and come out."""

import dataclasses
import importlib.util
import os
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest

import rectigauss as rg
from absent import skip_if_expected
from rectigauss._libraries.numpy import cpu_engine

ROOT = Path(__file__).resolve().parents[2]
QUICK_COMPILE = {"xla_backend_optimization_level": 0}


def missing(reason):
    """Skips, except in CI, where everything but a GPU is expected to be present."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need(module):
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(module)
    except ImportError as error:
        skip_if_expected(error)
        return missing(f"{module} is not installed")


def shared(name):
    path = ROOT.parent / "shared" / name
    return path if path.exists() else missing(f"../shared/{name} is absent")


def precision_choices():
    """Return the names that the generator of the kernels' tables defines in precisions.py."""
    return runpy.run_path(str(ROOT / "kernels/table_generator/precisions.py"))


def need_fused():
    return missing(found) if isinstance(found := cpu_engine(), str) else found


def need_gpu():
    if not (importlib.util.find_spec("cupy") or os.environ.get("CI")):
        pytest.skip("needs CuPy, with a GPU or our simulator of one")
    cupy = need("cupy")
    try:
        cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        pytest.skip(f"no CUDA device ({str(error).partition(':')[0]}); --simulate supplies one")
    return cupy


@dataclasses.dataclass
class Library:
    """`library.relu_moments(...)` and so on call rectigauss on this library's arrays."""

    kernel: str
    put: Callable = np.asarray
    get: Callable = np.asarray

    def __getattr__(self, name):
        function = getattr(rg, name)

        def call(*arguments, **options):
            def put(x):
                return self.put(x) if isinstance(x, np.ndarray) else x

            options = {key: put(x) for key, x in options.items()}
            result = function(*map(put, arguments), kernel=self.kernel, **options)
            if isinstance(result, tuple):
                arrays = [x for x in result if x is not None]
                kinds = {type(x) for x in arrays} - {np.bool}  # the `converged` of one point
                assert kinds == {type(self.put(np.zeros(1)))}
                return type(result)(*map(self.get, arrays))
            return self.get(result)

        return call


def make(name, monkeypatch):
    library, _, kernel = name.partition("-")
    if library in ("avx512", "avx2", "simd128"):
        if library not in need_fused().native.instruction_sets:
            pytest.skip(f"this processor has no {library}")
        monkeypatch.setenv("RECTIGAUSS_ISA", library)
        return Library("fused")
    if library in ("numpy", "torch", "jax") and kernel == "fused":
        need_fused()
    if library == "strict":
        return Library("portable", need("array_api_strict").asarray, np.from_dlpack)
    if library == "jax":
        return Library(kernel, need("jax.numpy").asarray)
    if library == "torch":
        torch = need("torch")
        return Library(kernel, lambda x: torch.tensor(x.copy()))
    if library == "cupy":
        cupy = need_gpu()
        return Library(kernel, cupy.asarray, cupy.asnumpy)
    return Library(kernel)


HOST = ["numpy-portable", "numpy-fused"]
CUDA_KERNELS = pytest.param("cupy-fused", marks=pytest.mark.gpu)
GPU = [CUDA_KERNELS, pytest.param("cupy-portable", marks=pytest.mark.gpu)]
CPU_KERNELS = ["avx512", "avx2", "simd128"]
KERNELS = ["numpy-portable", *CPU_KERNELS, *GPU]
EAGER = [*KERNELS, "strict", "torch-portable", "torch-fused"]
EVERY = [*EAGER, "jax-fused", pytest.param("jax-portable", marks=pytest.mark.slow)]
