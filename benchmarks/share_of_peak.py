"""Counts the operations that each workload's method needs, and the share of the peak that we reach.

    RECTIGAUSS_ISA=avx2 OPENBLAS_CORETYPE=Haswell python benchmarks/share_of_peak.py

An operation is one sum, product or multiply-add of float64 numbers. Each pair counts only the terms
that it needs by itself. What a vector spends on its other lanes, on comparisons and on memory is
therefore loss. The peak is the rate of a large matrix product in BLAS, on the same cores.
"""

import argparse
import functools
import statistics
import time
import timeit

import numpy as np

import baseline
import rectigauss as rg
from baseline import Array
from rectigauss._core.special.tables import FLOAT64

_COUNTED_PAIRS = 2**19
# These are counted from the headers in kernels/.
_A_UNIT = 75  # its tails and its moments
_ITS_COEFFICIENTS = 3 * 39
_A_PAIR = 5  # rho, and the pair's share of the output
_BEYOND_THE_SERIES = 20  # the limit at |rho| = 1, and the test for the integral
_START_OF_AN_INTEGRAL = 65
_A_TERM_OF_AN_INTEGRAL = 7


def _integral_terms(a: Array, b: Array, size: Array) -> Array:
    """Count the terms of kernels/expansion.h, with a bound on each moment in place of its value."""
    y = (1 - size) / (1 + size)
    square = a * a / y
    power = once = twice = (1 - size) * np.sqrt(y) / np.pi * np.exp(-(a * a + b * b + square) / 2)
    terms = np.zeros(len(a))
    for n in range(1, 49):
        terms += abs(twice) * 2 / ((2 * n - 1 + square) * (2 * n + 1 + square)) > FLOAT64.pair_error
        power = power * (-b * b * y / 2) / n
        once = power - y * once
        twice = once - y * twice
    return terms


def operations(layers: baseline.Layers, mean: Array, cov: Array) -> float:
    """Count the operations for all points, from those of the first few."""
    (a, c), _ = layers
    m, p = a.shape
    is_shared = cov.ndim == 2
    count = min(len(mean), max(1, _COUNTED_PAIRS // p**2))
    sigma = a.T @ np.broadcast_to(cov if is_shared else cov[:count], (count, m, m)) @ a
    sd = np.sqrt(np.linalg.diagonal(sigma))
    h = (mean[:count] @ a + c) / sd
    i, j = np.triu_indices(p, 1)
    near = abs(h) <= FLOAT64.far
    live = near[:, i] & near[:, j]
    rho = (sigma[:, i, j] / sd[:, i] / sd[:, j])[live]
    left = h[:, i][live]
    right = np.sign(rho) * h[:, j][live]
    size = np.minimum(abs(rho), 1 - 1e-16)

    within = size <= FLOAT64.series_reach
    bins = np.ceil(size[within] * FLOAT64.series_bins).astype(int)
    series = np.take(FLOAT64.series_lengths, bins).sum() * (1 if is_shared else 2)
    across = abs(left - right) / 2
    needed = ~within & (across**2 * (1 + size) < 2 * FLOAT64.cutoff * (1 - size))
    terms = _integral_terms(across[needed], (left + right)[needed] / 2, size[needed])
    beyond = _BEYOND_THE_SERIES * np.sum(~within) + _START_OF_AN_INTEGRAL * needed.sum()
    pairs = (
        series
        + beyond
        + _A_TERM_OF_AN_INTEGRAL * terms.sum()
        + (0 if is_shared else _A_PAIR * len(rho))
    )
    units = count * p * (_A_UNIT + 2 * m) + _ITS_COEFFICIENTS * near.sum()
    forming_sigma = m * (m + 1) * p / 2 + m * p * (p + 1) / 2
    return (pairs + units) * len(mean) / count + forming_sigma * (1 if is_shared else len(mean))


def _peak() -> float:
    x = np.ones((2000, 2000))
    return len(x) ** 3 / min(
        timeit.repeat(functools.partial(np.matmul, x, x.copy()), number=1, repeat=8)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    peak = _peak()
    print(f"The peak is {peak / 1e9:.0f} operations a nanosecond.\n")
    print("| Workload | Operations a pair | Share of the peak |\n|---|--:|--:|")
    for name in baseline.WORKLOADS:
        layers, mean, cov = baseline.workload(name, seed)
        needed = operations(layers, mean, cov)
        p = len(layers[0][1])
        time.sleep(0.3)  # The threads of BLAS spin for a while.
        call = functools.partial(rg.propagate, rg.MLP(layers), mean, cov)
        seconds = statistics.median(timeit.repeat(call, number=1, repeat=31))
        pairs = len(mean) * p * (p - 1) / 2
        print(f"| `{name}` | {needed / pairs:.0f} | {100 * needed / seconds / peak:.0f} % |")


if __name__ == "__main__":
    main()
