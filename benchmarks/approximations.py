"""What people use in place of the exact moments, in NumPy and as fast as we could write it."""

import numpy as np
from scipy.special import ndtr

from baseline import Array, Layers, pdf

_BLOCK = 2**17  # entries of Sigma at a time


def _quadratic(matrix: Array, x: Array) -> Array:
    """x^T matrix x for each row of x, with one matrix for all rows or one for each."""
    product = x @ matrix if matrix.ndim == 2 else (x[:, None, :] @ matrix)[:, 0]
    return np.vecdot(product, x)


def linearised(layers: Layers, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The law of propagation of uncertainty, to first order, for any depth of ReLU layers."""
    *hidden, (b, d) = layers
    gates = []
    for a, c in hidden:
        mean = mean @ a + c
        gates.append(mean > 0)
        mean = mean * gates[-1]
    jacobian = b.T
    for (a, _), gate in zip(hidden[::-1], gates[::-1], strict=True):
        gated = jacobian * gate[:, None, :]
        jacobian = (gated.reshape(-1, a.shape[1]) @ a.T).reshape(len(mean), b.shape[1], -1)
    return mean @ b + d, jacobian @ cov @ jacobian.mT


def series(layers: Layers, mean: Array, cov: Array, terms: int) -> tuple[Array, Array]:
    """Exact means and variances of the units, with the series in rho cut short. One output."""
    (a, c), (b, d) = layers
    right = cov @ a
    beta = b[:, 0]
    sd = np.sqrt(np.einsum("mp,...mp->...p", a, right))
    h = (mean @ a + c) / sd
    cdf = ndtr(h)
    density = pdf(h)
    ramp = density + h * cdf
    coefficients = [cdf, density * 0.5**0.5]
    for n in range(2, terms):
        following = h * coefficients[-1] - (n - 2) / n**0.5 * coefficients[-2]
        coefficients.append(following / (n + 1) ** 0.5)
    weights = [beta * sd * x for x in coefficients[:terms]]
    units = (beta * sd) ** 2 * (h * density + (h * h + 1) * cdf - ramp**2)
    variance = (units - sum(w * w for w in weights)).sum(axis=1) + _quadratic(
        cov, (beta * cdf) @ a.T
    )
    size = len(mean) if cov.ndim == 2 else max(1, _BLOCK // len(c) ** 2)
    for start in range(0, len(mean) * (terms > 1), size):
        part = slice(start, start + size)
        factor, scale = (right, sd) if cov.ndim == 2 else (right[part], sd[part])
        scale = scale[..., None, :]
        rho = (a / scale).mT @ (factor / scale)
        power = rho.copy()
        for w in weights[1:]:
            power *= rho
            variance[part] += _quadratic(power, w[part])
    return (sd * ramp) @ b + d, variance[:, None, None]
