"""The mean and the variance of activated Gaussian variables, one at a time."""

from __future__ import annotations

import numpy as np

from ._arguments.batch.batch import Batch, Validity
from ._arguments.batch.lazy import blockwise
from ._arguments.read.options import check_kernel
from ._arguments.stages import arrays_without_model
from ._arguments.types import ArrayLike, Kernel
from ._calls.shared_docs import with_shared_docs
from ._core.exact.validity import negative
from ._core.ops import Array
from ._engines.tasks import IndependentUnits
from ._model.activations import Choice, exact_definition
from ._results.tuples import UnitMoments

_MEAN = "unit mean"  # The name "mean" stands for points, which have an axis of inputs.


def _of_block(activation: Choice, kernel: Kernel, check: bool, **blocks: Array) -> UnitMoments:
    return unit_moments(blocks[_MEAN], blocks["var"], activation, kernel=kernel, check=check)


def _explain(var: Array) -> str:
    return f"it is {var:.7g}, and a variance cannot be negative"


@with_shared_docs
def unit_moments(
    mean: ArrayLike,
    var: ArrayLike,
    activation: Choice = "relu",
    *,
    kernel: Kernel = "auto",
    check: bool = True,
) -> UnitMoments:
    """Compute the exact mean and variance of f(w), for Gaussian w and an activation f.

    It is elementwise and differentiable, and serves layers that keep only variances. It has the
    accuracy of `activation_moments`, in the tails too.

    Parameters
    ----------
    mean : array_like
        The mean of w, in any shape.
    var : array_like
        The variance of w. It broadcasts with `mean`.
    activation : str or LeakyReLU, default "relu"
        Any activation that `activation_moments` takes.
    $kernel
    check : bool, default True
        Whether a negative variance raises. Otherwise, and under tracing, it gives NaN.

    Returns
    -------
    UnitMoments
        The ``mean`` and the ``var``, in the shape of the arguments.

    Raises
    ------
    ValueError
        If a variance is negative, or the activation has no exact moments.
    $mixed

    References
    ----------
    Frey and Hinton (1999). Variational learning in nonlinear Gaussian belief networks. Neural
    Computation 11, 193.

    Examples
    --------
    >>> import rectigauss as rg
    >>> mean, var = rg.unit_moments([0, 1e8], 1)
    >>> var
    array([0.34084506, 1.        ])
    """
    check_kernel(kernel)
    task = IndependentUnits(exact_definition(activation))
    batch = Batch(arrays_without_model({_MEAN: mean, "var": var}), {_MEAN: 0, "var": 0})
    library = batch.library
    if library.lazy:
        call = blockwise(_of_block, activation, kernel, check)
        return UnitMoments(**batch.defer(call, task.shapes((), batch.prototype)))
    with library.scope(batch.prototype):
        batch.reserve(task.shapes((), batch.prototype))
        var = batch.distinct("var")
        if check and batch.size and not library.traced(flag := library.xp.any(var < 0)) and flag:
            batch.raise_if_invalid([Validity("var", ~negative(var), _explain)])
        results = batch.run(task, [_MEAN, "var"], kernel)
    # Like NumPy's own functions, give scalars for scalars.
    return UnitMoments(
        **{name: x[()] if isinstance(x, np.ndarray) else x for name, x in results.items()}
    )
