"""The stated baseline, and the workloads on which speed is compared with it.

The baseline is what a capable user writes today: Theorems 1 and 2 of Thompson and McCrory
(2026) in NumPy, with Phi2 from SciPy's Owen's T, over the upper triangle, in cache-sized
blocks. It handles no corner case and is wrong where a mean is exactly 0: it is no oracle.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, owens_t

Array = NDArray[np.float64]
Layers = list[tuple[Array, Array]]

# name: (test points, inputs m, hidden units p, input standard uncertainty, covariance per point?)
WORKLOADS = {
    "paper": (50_000, 2, 12, 0.3, True),  # the paper's network; a quarter of |rho| above 0.92
    "lowrank": (256, 2, 128, 0.5, True),  # the hardest correlations, at width
    "wide": (128, 64, 256, 0.5, True),
    "shared": (128, 64, 256, 0.5, False),  # one covariance for all points
    "precise": (128, 64, 256, 0.01, False),  # 1 % uncertainty: few units near their kink
}


def workload(name: str, seed: int = 0) -> tuple[Layers, Array, Array]:
    """Return layers [(A, c), (B, d)], input means and input covariance."""
    n, m, p, u, per_point = WORKLOADS[name]
    rng = np.random.default_rng(seed)
    layers = [
        (rng.normal(size=(m, p)) / m**0.5, 0.3 * rng.normal(size=p)),
        (rng.normal(size=(p, 1)) / p**0.5, rng.normal(size=1)),
    ]
    root = rng.normal(size=(n, m, 4 * m) if per_point else (m, 4 * m)) * u / (4 * m) ** 0.5
    return layers, rng.normal(size=(n, m)), root @ root.mT


def pdf(x: Array) -> Array:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def relu_moments(mu: Array, sigma: Array) -> tuple[Array, Array]:
    """Mean (n, p) and covariance (n, p, p) of relu(W)."""
    n, p = mu.shape
    sigma = np.broadcast_to(sigma, (n, p, p))
    sd = np.sqrt(np.diagonal(sigma, axis1=1, axis2=2))
    z = mu / sd
    cdf = ndtr(z)
    density = pdf(z)
    mean = density + z * cdf
    cov = np.empty((n, p, p))
    cov[:, range(p), range(p)] = sd * sd * (z * density + (z * z + 1) * cdf - mean * mean)
    i, j = np.triu_indices(p, 1)
    step = max(1, 16384 // max(1, len(i)))
    for start in range(0, n, step):
        b = slice(start, start + step)
        scale = sd[b, i] * sd[b, j]
        h = z[b, i]
        k = z[b, j]
        r = np.clip(sigma[b, i, j] / scale, -1 + 1e-16, 1 - 1e-16)
        s = np.sqrt((1 - r) * (1 + r))
        wh = (h - r * k) / s
        wk = (k - r * h) / s
        both = (cdf[b, i] + cdf[b, j] - (h * k < 0)) / 2 - owens_t(h, wk / h) - owens_t(k, wh / k)
        raw = density[b, i] * (k * ndtr(wk) + s * pdf(wk)) + h * density[b, j] * ndtr(wh)
        cov[b, i, j] = cov[b, j, i] = scale * (raw + (h * k + r) * both - mean[b, i] * mean[b, j])
    return sd * mean, cov


def propagate(layers: Layers, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Mean (n, q) and covariance (n, q, q) of the network's output."""
    (a, c), (b, d) = layers
    hidden_mean, hidden_cov = relu_moments(mean @ a + c, a.T @ cov @ a)
    return hidden_mean @ b + d, b.T @ hidden_cov @ b


def bvn_cdf(h: Array, k: Array, rho: Array) -> Array:
    """Phi2 by the same route through Owen's T."""
    s = np.sqrt((1 - rho) * (1 + rho))
    wh = (h - rho * k) / s
    wk = (k - rho * h) / s
    return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - owens_t(h, wk / h) - owens_t(k, wh / k)
