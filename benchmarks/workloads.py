"""The baseline's five workloads and a published network, with a reference result for each."""

from pathlib import Path

import numpy as np
from scipy.special import ndtr

import baseline
import rectigauss as rg
from baseline import Array, Layers
from devices import Absent, need

Workload = tuple[Layers, Array, Array]
NAMES = [*baseline.WORKLOADS, "real"]
_REAL_POINTS = 2000
_REFERENCE_PAIRS = 2**20


def real_network(folder: Path, count: int, seed: int = 0) -> tuple[rg.MLP, Array]:
    """Load ADDMo's 8-100-1 regressor, and draw points that are spread as its scaler says."""
    path = folder / "addmo_skl2onnx_8_100_1.onnx"
    if not path.exists():
        raise Absent(f"{path} is absent; see --networks")
    onnx = need("onnx")
    graph = onnx.load(path).graph
    constants = {x.name: onnx.numpy_helper.to_array(x) for x in graph.initializer}
    centre, spread = (constants[node.input[1]] for node in graph.node[:2])
    return rg.load(path), centre + spread * np.random.default_rng(seed).normal(size=(count, 8))


def _real(folder: Path, seed: int) -> Workload:
    """Each input of the real network is known to 2 %."""
    model, mean = real_network(folder, _REAL_POINTS, seed)
    layers = [(np.array(a, float), np.array(c, float)) for a, c in model.layers]
    return layers, mean, (0.02 * mean[:, :, None]) ** 2 * np.eye(8)


def make(name: str, seed: int, folder: Path) -> Workload:
    return _real(folder, seed) if name == "real" else baseline.workload(name, seed)


def _residual(h: Array, k: Array, rho: Array) -> Array:
    """int_0^rho (rho - r) phi2(h, k; r) dr, by the tanh-sinh rule in r = sin(angle)."""
    k = np.where(rho < 0, -k, k)
    rho = np.minimum(abs(rho), 1)
    rest = np.arccos(rho)
    total = np.zeros_like(rho)
    step = 1 / 24
    span = np.arcsin(rho)
    for t in step * np.arange(-80, 81):
        growth = np.exp(np.pi * np.sinh(t))
        short = span / (1 + growth)  # of the upper end, so that nothing cancels there
        r = np.cos(rest + short)
        cosine = np.sin(rest + short)
        exponent = (h - k) ** 2 / (2 * cosine**2) + h * k / (1 + r)
        weight = step * np.pi * np.cosh(t) * growth / (1 + growth) * short
        total += weight * 2 * np.sin(rest + short / 2) * np.sin(short / 2) * np.exp(-exponent)
    return total / (2 * np.pi)


def reference(layers: Layers, mean: Array, cov: Array) -> Array:
    """Var Y of the first few points, by a quadrature that no method uses, and long sums."""
    ((a, c), (b, _)) = layers
    p = len(layers[0][1])
    count = max(2, _REFERENCE_PAIRS // p**2)
    a, c, b, mean = (np.asarray(x, np.longdouble) for x in (a, c, b[:, 0], mean[:count]))
    sigma = (
        a.T @ np.broadcast_to(cov[:count] if cov.ndim > 2 else cov, (len(mean), len(a), len(a))) @ a
    )
    sd = np.sqrt(np.linalg.diagonal(sigma))
    h = (mean @ a + c) / sd
    (i, j) = np.triu_indices(p)
    rho = np.where(i == j, 1, sigma[:, i, j] / sd[:, i] / sd[:, j])
    arguments = np.array([h[:, i], h[:, j], rho], float).reshape(3, -1)
    parts = np.array_split(arguments, max(1, rho.size // 8192), axis=1)
    pairs = np.concatenate([_residual(*part) for part in parts]).reshape(rho.shape)
    pairs = pairs * (b * sd)[:, i] * (b * sd)[:, j]
    slopes = b * ndtr(h.astype(float))
    return np.einsum("ni,nij,nj->n", slopes, sigma, slopes) + pairs @ np.where(i == j, 1, 2)
