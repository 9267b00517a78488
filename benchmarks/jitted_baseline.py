"""The formulas of baseline.py as one jitted JAX program, which is the baseline on a GPU.

It takes all points at once, and sums the pairs of the upper triangle without forming Gamma.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, owens_t
from jax.scipy.stats.norm import pdf


@jax.jit
def propagate(layers: list[tuple[Array, Array]], mean: Array, cov: Array) -> tuple[Array, Array]:
    """Return the mean (n, q) and the covariance (n, q, q) of the network's output."""
    (a, c), (b, d) = layers
    with jax.default_matmul_precision("highest"):  # The default for float32 keeps three digits.
        mu = mean @ a + c[None, :]
        sigma = jnp.broadcast_to(a.T @ cov @ a, (*mu.shape, mu.shape[1]))
        sd = jnp.sqrt(jnp.diagonal(sigma, axis1=1, axis2=2))
        z = mu / sd
        cdf = ndtr(z)
        density = pdf(z)
        unit_mean = density + z * cdf
        variance = sd * sd * (z * density + (z * z + 1) * cdf - unit_mean * unit_mean)

        i, j = np.triu_indices(mu.shape[1], 1)
        scale = sd[:, i] * sd[:, j]
        h = z[:, i]
        k = z[:, j]
        largest = 1 - float(jnp.finfo(mu.dtype).epsneg)
        r = jnp.clip(sigma[:, i, j] / scale, -largest, largest)
        s = jnp.sqrt((1 - r) * (1 + r))
        wh = (h - r * k) / s
        wk = (k - r * h) / s
        opposite = (h * k < 0).astype(mu.dtype)
        both = (cdf[:, i] + cdf[:, j] - opposite) / 2 - owens_t(h, wk / h) - owens_t(k, wh / k)
        raw = density[:, i] * (k * ndtr(wk) + s * pdf(wk)) + h * density[:, j] * ndtr(wh)
        pairs = scale * (raw + (h * k + r) * both - unit_mean[:, i] * unit_mean[:, j])

        upper = jnp.einsum("nk,kq,kr->nqr", pairs, b[i], b[j])
        diagonal = jnp.einsum("np,pq,pr->nqr", variance, b, b)
        return (sd * unit_mean) @ b + d[None, :], diagonal + upper + upper.mT
