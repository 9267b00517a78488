"""The mean and the full covariance of an activated Gaussian vector."""

from __future__ import annotations

from ._arguments.batch.batch import Batch, Validity
from ._arguments.batch.lazy import blockwise
from ._arguments.check.faults import explain_hidden
from ._arguments.read.options import check_kernel
from ._arguments.roles import RANKS
from ._arguments.stages import arrays_without_model
from ._arguments.types import Kernel, TableLike
from ._calls.shared_docs import with_shared_docs
from ._engines.tasks import HiddenMoments
from ._model.activations import Choice, exact_definition
from ._results.tuples import Moments


@with_shared_docs
def activation_moments(
    mu: TableLike,
    sigma: TableLike,
    activation: Choice,
    *,
    kernel: Kernel = "auto",
    check: bool = True,
) -> Moments:
    """Compute the exact mean and covariance of f(W), for a Gaussian vector W and an activation f.

    Parameters
    ----------
    mu : array_like, shape (..., p)
        The mean of W.
    sigma : array_like, shape (..., p, p)
        The covariance of W. Its leading axes broadcast with those of `mu`.
    activation : str or LeakyReLU
        One of "relu", "abs", "relu6", "heaviside", "tanh", "sigmoid", "softplus", "silu", "gelu"
        and "identity", or a `LeakyReLU`. Any other raises ValueError.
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
    propagate : The moments of a network's output, without this covariance in memory.
    unit_moments : The means and variances alone.

    References
    ----------
    $paper

    Examples
    --------
    >>> import rectigauss as rg
    >>> rg.activation_moments([0, 0], [[1, 0.5], [0.5, 1]], "heaviside").cov
    array([[0.25      , 0.08333333],
           [0.08333333, 0.25      ]])
    """
    check_kernel(kernel)
    function = exact_definition(activation)
    inputs = arrays_without_model({"mu": mu, "sigma": sigma})
    mu, sigma = inputs.arrays.values()
    if mu.ndim < 1 or tuple(sigma.shape[-2:]) != (mu.shape[-1],) * 2:
        raise ValueError(
            f"mu has shape {tuple(mu.shape)} and sigma {tuple(sigma.shape)}; "
            "expected (..., p) and a covariance matrix (..., p, p)"
        )
    batch = Batch(inputs, RANKS)
    task = HiddenMoments(function, bool(check))
    if batch.library.lazy:
        call = blockwise(activation_moments, activation=activation, kernel=kernel, check=check)
        return Moments(**batch.defer(call, task.shapes((), mu)))
    with batch.library.scope(mu):
        batch.reserve(task.shapes((), mu))
        found = batch.run(task, ["mu", "sigma"], kernel)
        checks = [Validity("sigma", found.pop("valid"), explain_hidden)] if "valid" in found else []
        return Moments(**batch.nan_if_invalid(found, batch.raise_if_invalid(checks)))
