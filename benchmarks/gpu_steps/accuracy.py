"""Holds the CUDA kernels to the accuracy contract, through one library and in both dtypes.

The truth is the 80-digit tables in tests/data, and mpmath for Owen's T.
"""

import functools
import itertools

import numpy as np

import rectigauss as rg
import smooth_truth
import truth
from baseline import Array
from devices import Device

from .bench import Bench

_SMALLEST_PAIR = 1e-30  # The table writes values under 1e-32 as 0.


def run(bench: Bench) -> None:
    devices = [bench.device(bench.options.library, dtype) for dtype in ("float64", "float32")]
    for part, device in itertools.product((_relu, _bivariate, _owen, _smooth), devices):
        with bench.attempt(f"{part.__name__.strip('_')} in {device.dtype}"):
            part(bench, device)


def _moments(device: Device, activation: str, mu: Array, sigma: Array) -> rg.Moments:
    out = rg.activation_moments(device.put(mu), device.put(sigma), activation, kernel="fused")
    found = rg.Moments(device.get(out.mean), device.get(out.cov))
    if found.cov.dtype != device.dtype:
        raise TypeError(f"{device.dtype} went in, and {found.cov.dtype} came out")
    return found


def _pair_table(bench: Bench, device: Device) -> Array:
    """Return the columns of the table, for the rows whose arguments the dtype holds exactly."""
    rows = truth.table("relu_pairs")[:: bench.size(1, rehearsal=8)]
    return rows[(rows[:, :3].astype(device.dtype) == rows[:, :3]).all(axis=1)].T


def _relu(bench: Bench, device: Device) -> None:
    limits = truth.LIMITS[device.dtype.name]
    h, k, rho, cov, _, var_h, var_k = _pair_table(bench, device)
    sd = 2.0 ** np.random.default_rng(0).integers(-20, 20, (len(h), 2))  # This scales exactly.
    found = _moments(device, "relu", np.stack([h, k], axis=1) * sd, truth.pairs(rho, sd))
    error = abs(found.cov[:, 0, 1] / sd.prod(axis=1) - cov)
    near = np.maximum(abs(h), abs(k)) <= limits.reach
    scaled = error[near] / np.sqrt(var_h * var_k)[near]
    bench.check(f"{device.dtype} ReLU pair / sigma_i sigma_j", error.max(), limits.pair)
    bench.check(f"{device.dtype} ReLU pair / sqrt(Gamma_ii Gamma_jj)", scaled.max(), limits.scaled)

    rows = truth.table("relu_units")
    h, mean, variance = rows[rows[:, 0] >= limits.lowest].T
    found = _moments(device, "relu", h[:, None], np.ones((len(h), 1, 1)))
    error = abs(found.mean[:, 0] / mean - 1)
    bench.check(f"{device.dtype} ReLU mean, relative", error.max(), limits.unit)
    error = abs(found.cov[:, 0, 0] / variance - 1)
    bench.check(f"{device.dtype} ReLU variance, relative", error.max(), limits.unit)
    units = rg.unit_moments(device.put(h), device.put(np.ones(len(h))), kernel="fused")
    error = abs(np.array([*map(device.get, units)]) / [mean, variance] - 1)
    bench.check(f"{device.dtype} unit_moments, relative", error.max(), limits.unit)


def _bivariate(bench: Bench, device: Device) -> None:
    limits = truth.LIMITS[device.dtype.name]
    h, k, rho, _, expected, _, _ = _pair_table(bench, device)
    found = rg.bvn_cdf(device.put(h), device.put(k), device.put(rho), kernel="fused")
    error = abs(device.get(found) - expected)
    large = expected > max(_SMALLEST_PAIR, limits.smallest)
    relative = error[large] / expected[large]
    bench.check(f"{device.dtype} bvn_cdf, absolute", error.max(), limits.bvn_absolute)
    bench.check(f"{device.dtype} bvn_cdf, relative", relative.max(), limits.bvn_relative)


@functools.cache
def _owen_table(count: int) -> Array:
    """Return rows of h, a and T(h, a). The arguments are exact in float32."""
    cases = itertools.product((0.125, 2.5, 8.0, 25.0), (2.0**-10, 0.875, 1.25, 64.0))
    return np.array([(h, a, truth.owens_t(h, a)) for h, a in itertools.islice(cases, count)], float)


def _owen(bench: Bench, device: Device) -> None:
    limits = truth.LIMITS[device.dtype.name]
    rows = _owen_table(bench.size(16, rehearsal=2))
    h, a, expected = rows[rows[:, 2] > limits.smallest].T
    found = rg.owens_t(device.put(h), device.put(a), kernel="fused")
    error = abs(device.get(found) / expected - 1)
    bench.check(f"{device.dtype} owens_t, relative", error.max(), limits.owen_relative)


def _smooth(bench: Bench, device: Device) -> None:
    mean_limit, cov_limit = smooth_truth.LIMITS[device.dtype.name]
    for name in smooth_truth.NAMES:
        rows = smooth_truth.table(name)[:: bench.size(1, rehearsal=50)]
        of_mean, of_cov = smooth_truth.errors(name, functools.partial(_moments, device, name), rows)
        bench.check(f"{device.dtype} {name} mean / (1 + |mean|)", of_mean.max(), mean_limit)
        bench.check(f"{device.dtype} {name} pair / s_i s_j", of_cov.max(), cov_limit)
