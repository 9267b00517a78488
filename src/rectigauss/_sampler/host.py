"""The sampler's `Host`: what its draws take from NumPy and SciPy."""

import functools
import importlib.util
from pathlib import Path

import numpy as np

from .._core.ops import Array
from .draws import BITS, Host


@functools.cache
def _joe_kuo() -> tuple[Array, Array]:
    """SciPy's table of primitive polynomials and first direction numbers.

    It is read as a file, since SciPy takes longer to import than most calls take to run.
    """
    scipy = importlib.util.find_spec("scipy")
    if not (scipy and scipy.origin):
        raise ModuleNotFoundError("estimate needs SciPy: pip install scipy", name="scipy")
    with np.load(Path(scipy.origin).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        return table["poly"], table["vinit"].astype(np.uint32)


class NumpyHost(Host):
    xp = np

    @staticmethod
    @functools.lru_cache(8)
    def sobol_directions(dimension: int) -> Array:
        polynomials, first = _joe_kuo()
        if dimension > len(polynomials):
            raise ValueError(
                f"the uncertainty has {dimension} dimensions, and Sobol points have at most "
                f"{len(polynomials)}; use rectigauss.monte_carlo"
            )
        polynomials, first = polynomials[:dimension, None], first[:dimension]
        degrees, lags = np.frexp(polynomials)[1] - 1, np.arange(1, BITS + 1)
        taps = (polynomials >> np.maximum(degrees - lags, 0) & 1) * (lags <= degrees)
        numbers, rows = np.ones((dimension, BITS), np.int64), np.arange(dimension)
        numbers[1:, : first.shape[1]] = first[1:]
        for n in range(1, BITS):  # Sobol's recurrence, for the numbers that the table leaves out
            terms = taps[:, :n] * numbers[:, n - 1 :: -1] << lags[:n]
            new = np.bitwise_xor.reduce(terms, axis=1) ^ numbers[rows, n - degrees[:, 0]]
            numbers[1:, n] = np.where(n < degrees[:, 0], numbers[:, n], new)[1:]
        return (numbers << BITS - lags).astype(np.int32)

    def random_bits(self, seed: tuple[int, ...], shape: tuple[int, ...]) -> Array:
        return np.random.default_rng(seed).integers(1 << BITS, size=shape, dtype=np.int32)

    def normal_quantile(self, probability: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(probability)


HOST = NumpyHost()
