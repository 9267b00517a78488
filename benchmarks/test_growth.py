"""How time and memory grow with the points and with the width."""

import functools
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest

import rectigauss as rg
from conftest import Measure
from devices import Device


@pytest.mark.parametrize(
    ("n", "p"), [(128, 256), (384, 256), (1280, 256), (128, 768), (128, 2560), (1, 8192)]
)
def test_time(measure: Measure, device: Device, n: int, p: int) -> None:
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(64, p)) / 8, 0.3 * rng.normal(size=p)), (rng.normal(size=p), 0.0)]
    mean = rng.normal(size=(n, 64))
    std = rng.uniform(0.4, 0.6, (n, 64))
    expected = rg.propagate(rg.MLP(layers), mean[0], std=std[0], kernel="portable").cov.item()
    model = rg.MLP([(device.put(a), device.put(c)) for a, c in layers])
    call = device.prepared(
        lambda f, x, u: rg.propagate(f, x, std=u), model, *map(device.put, (mean, std))
    )
    limit = 1e-12 if device.dtype == np.float64 else 1e-4
    measure(
        "growth",
        f"n = {n}, p = {p}",
        call,
        lambda out: abs(out.cov[0].item() / expected - 1),
        limit,
    )


@pytest.mark.filterwarnings("ignore:.*reached max_draws")
@pytest.mark.parametrize("n", [1000, 2000, 4000])
def test_time_of_a_sampled_joint(measure: Measure, n: int) -> None:
    """The result is n x n. The draws are fixed, since the slowest point would set them."""
    points = np.random.default_rng(0).normal(size=(n, 2))
    call = functools.partial(
        rg.joint, lambda x: np.exp(x.sum(1)), points, std=0.1, shared=0.1, max_draws=256
    )
    expected = np.expm1(0.02) / np.expm1(0.04)
    measure(
        "sampled joint without weights",
        f"n = {n}",
        call,
        lambda x: abs(x.corr[0, 1:] - expected).max(),
        0.03,
    )


@pytest.mark.filterwarnings("ignore:.*reached max_draws")
@pytest.mark.parametrize("q", [10**3, 10**4, 10**5])
def test_time_of_sobol_indices(measure: Measure, q: int) -> None:
    slopes = np.random.default_rng(0).normal(size=(3, q))
    call = functools.partial(
        rg.sobol_indices, lambda x: x @ slopes, np.zeros(3), std=1, max_draws=256
    )
    expected = slopes**2 / (slopes**2).sum(0)
    measure(
        "Sobol indices of many outputs",
        f"q = {q}",
        call,
        lambda x: abs(x[0] - expected).max(),
        1e-9,
    )


_MEMORY = """
import re, sys
import numpy as np
import rectigauss as rg

def status(name):
    return int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024

rng = np.random.default_rng(0)
def network(*sizes):
    shapes = zip(sizes, sizes[1:])
    return rg.MLP([(rng.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in shapes])
mean, std = rng.normal(size=(20_000, 64)), rng.uniform(0.4, 0.6, (20_000, 64))
model = network(64, 256, 1)
{setup}
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
results = {call}
assert all(np.isfinite(x).all() for x in results)
print((status("VmHWM") - before - sum(x.nbytes for x in results)) / 1e6)
"""
_JAX = """
import jax
jax.config.update("jax_enable_x64", True)
arrays = jax.block_until_ready(jax.device_put((mean[:{n}], std[:{n}])))
f = jax.jit({wrap}(lambda x, u: rg.propagate(model, x, std=u).var.sum())).lower(*arrays).compile()
"""
_TORCH = """
import torch
x = torch.tensor(mean, requires_grad=True)
u = torch.tensor(std)
"""
_SCIPY = "import scipy.special, warnings; warnings.simplefilter('ignore')"
_CASES = {
    "fused, 20,000 points": ("", "rg.propagate(model, mean, std=std)"),
    "portable, 20,000 points": ("", "rg.propagate(model, mean, std=std, kernel='portable')"),
    "tanh, fused, 20,000 points": ("", "rg.propagate(rg.MLP(model.layers, 'tanh'), mean, std=std)"),
    "tanh, portable, 200 points": (
        "",
        "rg.propagate(rg.MLP(model.layers, 'tanh'), mean[:200], std=std[:200], kernel='portable')",
    ),
    "deep 64-128-128-1, 20,000 points": (
        "",
        "rg.propagate(network(64, 128, 128, 1), mean, std=std, approximate=True)",
    ),
    "estimate, 64-128-128-1, 2,000 points": (
        _SCIPY,
        "rg.estimate(network(64, 128, 128, 1), mean[:2000], std=std[:2000] / 50)[:4]",
    ),
    "estimate with an interval, 4-16-16-4, 500 points": (
        _SCIPY,
        "rg.estimate(network(4, 16, 16, 4), mean[:500, :4], std=0.02, coverage=0.95)",
    ),
    "the same, 2 points of 2^24 draws": (
        _SCIPY,
        "rg.estimate(network(4, 16, 16, 4), mean[:2, :4], std=1, coverage=0.95, tolerance=1e-9, "
        "max_draws=2**24)",
    ),
    "estimate of a function, 4 inputs, 100,000 points": (
        _SCIPY + "; x = np.tile(mean[:, :4], (5, 1))",
        "rg.estimate(np.sin, x, std=0.02)[:4]",
    ),
    "the same, 1,000 inputs": (
        _SCIPY,
        "rg.estimate(lambda x: x.sum(1), np.ones((99, 1000)), std=1)[:4]",
    ),
    "the same, one point of 5,000 inputs": (
        _SCIPY,
        "rg.estimate(lambda x: (x * x).sum(1), np.ones(5000), std=0.02)[:4]",
    ),
    "the same, 2,000 outputs": (
        _SCIPY + "; a = rng.normal(size=(6, 2000))",
        "rg.estimate(lambda x: np.sin(x @ a), mean[:2, :6], std=0.01)[:4]",
    ),
    "exact joint, the average of 2,000 points of 2-12-1": (
        "",
        "rg.joint(network(2, 12, 1), mean[:2000, :2], std=0.3, shared=0.3, weights=[1] * 2000)[:4]",
    ),
    "sampled joint, the average of 100,000 points of 8-16-16-2": (
        _SCIPY + "; x = np.tile(mean[:, :8], (5, 1)); w = np.full(len(x), 1e-5)",
        "rg.joint(network(8, 16, 16, 2), x, std=0.02, shared=0.02, weights=w)[:4]",
    ),
    "exact sobol_indices, 200 points": ("", "rg.sobol_indices(model, mean[:200], std=std[:200])"),
    "sampled sobol_indices, 64-32-32-1, 200 points": (
        _SCIPY,
        "rg.sobol_indices(network(64, 32, 32, 1), mean[:200], std=1e-3)",
    ),
    "monte_carlo, 10^6 draws": ("", "rg.monte_carlo(model, mean[0], std=std[0])"),
    "JAX gradient, 20,000 points": (_JAX.format(n=20_000, wrap="jax.grad"), "[f(*arrays)]"),
    "PyTorch gradient, 20,000 points": (
        _TORCH,
        "[torch.autograd.grad(rg.propagate(model, x, std=u).var.sum(), x)[0].numpy()]",
    ),
}


@pytest.mark.skipif(not Path("/proc/self/clear_refs").exists(), reason="needs Linux's /proc")
@pytest.mark.parametrize("case", _CASES)
def test_memory(note: Callable[[str], None], case: str) -> None:
    """The peak of resident memory on the CPU, in a process of its own."""
    setup, call = _CASES[case]
    for library in ("jax", "torch"):
        if library in setup:
            pytest.importorskip(library)
    run = functools.partial(subprocess.check_output, text=True)
    megabytes = float(run([sys.executable, "-c", _MEMORY.format(setup=setup, call=call)]))
    note(f"- Working memory, {case}: {megabytes:.0f} MB")
