"""The mean and the full covariance of a rectified Gaussian vector."""

from __future__ import annotations

from ._activation_moments import activation_moments
from ._arguments.types import Kernel, TableLike
from ._calls.shared_docs import with_shared_docs
from ._results.tuples import Moments


@with_shared_docs
def relu_moments(
    mu: TableLike, sigma: TableLike, *, kernel: Kernel = "auto", check: bool = True
) -> Moments:
    """Compute the exact mean and covariance of relu(W), for a Gaussian vector W.

    Parameters
    ----------
    mu : array_like, shape (..., p)
        The mean of W.
    sigma : array_like, shape (..., p, p)
        The covariance of W. Its leading axes broadcast with those of `mu`.
    $kernel
    check : bool, default True
        Whether to test each entry of `sigma` for a negative variance, a correlation beyond 1, and
        asymmetry. Its eigenvalues are not tested.

    Returns
    -------
    Moments
        The ``mean``, shape (..., p), and the ``cov``, shape (..., p, p).

    Raises
    ------
    ValueError
        If the shapes do not fit, or `sigma` is not valid. Under tracing that gives NaN instead.
    $mixed

    See Also
    --------
    activation_moments : The same for other activations.
    unit_moments : The means and variances alone.

    References
    ----------
    $paper

    Examples
    --------
    >>> import rectigauss as rg
    >>> mean, cov = rg.relu_moments([0, 1e8], [[1, 1.2], [1.2, 4]])
    >>> cov
    array([[0.34084506, 0.6       ],
           [0.6       , 4.        ]])
    """
    return activation_moments(mu, sigma, "relu", kernel=kernel, check=check)
