"""Propagates 100,000 points through a published network, and compares each with the CPU."""

import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import rectigauss as rg
import workloads
from baseline import Array
from rectigauss._engines import cpu
from rectigauss._libraries.numpy import cpu_engine

from .bench import Bench, milliseconds

# The limits of a mean, over its size plus the std, and of a std, relative.
_MEAN_LIMITS = {"float64": 1e-11, "float32": 1e-3}
_STD_LIMITS = {"float64": 1e-9, "float32": 1e-3}
_POINTS_A_JOB = 1000


def run(bench: Bench) -> None:
    model, mean = workloads.real_network(bench.options.networks, bench.size(100_000, rehearsal=3))
    # Both dtypes get numbers that float32 holds exactly, so that one reference serves them.
    std = (0.02 * abs(mean)).astype(np.float32).astype(np.float64)
    mean = mean.astype(np.float32).astype(np.float64)
    print(f"{model}, at {len(mean):,} points that are known to 2 %")
    results = {}
    for dtype in ("float64", "float32"):
        device = bench.device("cupy", dtype)
        with bench.attempt(dtype):
            given = dict(mean=device.put(mean), std=device.put(std), kernel="fused")
            call = functools.partial(rg.propagate, model, **given)
            results[dtype] = rg.Moments(*map(device.get, call()))
            print(f"{dtype} through CuPy: {milliseconds(bench.seconds(device, call))}")
    expected = _on_cpu(model, mean, std)
    for dtype, found in results.items():
        error = abs(found.mean - expected.mean) / (abs(expected.mean) + expected.std)
        bench.check(f"{dtype} mean, against the CPU", error.max(), _MEAN_LIMITS[dtype])
        error = abs(found.std / expected.std - 1)
        bench.check(f"{dtype} std, against the CPU", error.max(), _STD_LIMITS[dtype])


def _on_core(model: rg.MLP, mean: Array, std: Array) -> rg.Moments:
    return rg.propagate(model, mean, std=std, kernel="portable")


def _on_cpu(model: rg.MLP, mean: Array, std: Array) -> rg.Moments:
    """Use the CPU kernels, or where they are not built the core in one process for each CPU."""
    if not isinstance(cpu_engine(), str):
        return rg.propagate(model, mean, std=std)
    jobs = -(-len(mean) // _POINTS_A_JOB)
    workers = min(jobs, cpu.thread_count())
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # The workers inherit these.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        pieces = np.array_split(mean, jobs), np.array_split(std, jobs)
        parts = list(pool.map(functools.partial(_on_core, model), *pieces))
    return rg.Moments(*map(np.concatenate, zip(*parts, strict=True)))
