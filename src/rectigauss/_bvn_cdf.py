"""The bivariate normal distribution function."""

from __future__ import annotations

from ._arguments.types import ArrayLike, Kernel
from ._calls.elementwise import run_elementwise
from ._calls.shared_docs import with_shared_docs
from ._core.ops import Array
from ._engines.tasks import Elementwise


@with_shared_docs
def bvn_cdf(h: ArrayLike, k: ArrayLike, rho: ArrayLike, *, kernel: Kernel = "auto") -> Array:
    """Compute P(X <= h, Y <= k), for standard normal X and Y with the correlation `rho`.

    The function is elementwise, and keeps its relative accuracy in the tails.

    Parameters
    ----------
    h, k : array_like
        The upper limits, which may be infinite. The three arguments broadcast.
    rho : array_like
        The correlation, from -1 to 1. Outside that range the result is NaN.
    $kernel

    Returns
    -------
    array
        The probabilities. In float64 the error is under 1e-15, and under 1e-10 of the value.

    Raises
    ------
    ValueError
        If the shapes do not broadcast.
    $mixed

    See Also
    --------
    scipy.stats.multivariate_normal : Its ``cdf`` takes one correlation at a time.

    References
    ----------
    Drezner and Wesolowsky (1990). On the computation of the bivariate normal integral. Journal of
    Statistical Computation and Simulation 35, 101.

    Examples
    --------
    >>> import rectigauss as rg
    >>> print(f"{rg.bvn_cdf(0, 0, 0.5):.12f}, {rg.bvn_cdf(-10, -0.5, -0.5):.9e}")
    0.333333333333, 5.948591874e-34
    """
    return run_elementwise(bvn_cdf, Elementwise("bvn_cdf"), kernel, h=h, k=k, rho=rho)
