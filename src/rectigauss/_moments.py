"""The mean and the full covariance of an activated Gaussian vector."""

from typing import Any

from ._activations import Choice, exact_definition
from ._arguments.batch import Batch, Verdict, blockwise, check_kernel
from ._arguments.faults import explain_hidden
from ._arguments.inputs import gather
from ._arguments.labels import RANKS, aligned
from ._engines.tasks import HiddenMoments
from ._results import Moments


def activation_moments(
    mu: Any, sigma: Any, activation: Choice, *, kernel: str = "auto", check: bool = True
) -> Moments:
    """The exact mean and covariance of f(W), for Gaussian W and an activation f.

    `activation` is "relu", "abs", "relu6", "heaviside", "tanh", "sigmoid", "softplus", "silu",
    "gelu", "identity" or a `LeakyReLU`. The other arguments are those of `relu_moments`.

    >>> import rectigauss as rg
    >>> rg.activation_moments([0, 0], [[1, 0.5], [0.5, 1]], "heaviside").cov
    array([[0.25      , 0.08333333],
           [0.08333333, 0.25      ]])
    """
    check_kernel(kernel)
    function, inputs = exact_definition(activation), gather(aligned({"mu": mu, "sigma": sigma}))
    mu, sigma = inputs.arrays.values()
    if mu.ndim < 1 or tuple(sigma.shape[-2:]) != (mu.shape[-1],) * 2:
        raise ValueError(
            f"mu has shape {tuple(mu.shape)} and sigma {tuple(sigma.shape)}; "
            "expected (..., p) and a covariance matrix (..., p, p)"
        )
    batch, task = Batch(inputs, RANKS), HiddenMoments(function, bool(check))
    if batch.library.lazy:
        call = blockwise(activation_moments, activation=activation, kernel=kernel, check=check)
        return Moments(*batch.defer(call, task.shapes((), mu)))
    with batch.library.scope(mu):
        batch.reserve(task.shapes((), mu))
        mean, cov, *flags = batch.run(task, ["mu", "sigma"], kernel)
        valid = batch.settle([Verdict("sigma", flag, explain_hidden) for flag in flags])
        return Moments(*batch.voided((mean, cov), valid))


def relu_moments(mu: Any, sigma: Any, *, kernel: str = "auto", check: bool = True) -> Moments:
    """The exact mean and covariance of relu(W), for Gaussian W.

    Args:
        mu: The mean of W, (..., p).
        sigma: The covariance of W, (..., p, p). The leading axes broadcast with those of `mu`.
        kernel: "auto", "portable" for the array-API core, or "fused", which raises where there
            is no fused kernel.
        check: Whether to test each entry of `sigma` for a negative variance, a correlation
            beyond 1 and asymmetry. A fault raises ValueError, or under tracing gives NaN.

    >>> import rectigauss as rg
    >>> mean, cov = rg.relu_moments([0, 1e8], [[1, 1.2], [1.2, 4]])
    >>> cov
    array([[0.34084506, 0.6       ],
           [0.6       , 4.        ]])
    """
    return activation_moments(mu, sigma, "relu", kernel=kernel, check=check)
