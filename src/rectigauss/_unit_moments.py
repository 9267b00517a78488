"""The mean and the variance of activated Gaussian variables, one at a time."""

from typing import Any

import numpy as np

from ._activations import Choice, exact_definition
from ._arguments.batch import Batch, Verdict, blockwise, check_kernel
from ._arguments.inputs import gather
from ._arguments.labels import aligned
from ._core.exact.validity import negative
from ._core.ops import Array
from ._engines.tasks import IndependentUnits
from ._results import UnitMoments

_MEAN = "unit mean"  # The name "mean" stands for points, which have an axis of inputs.


def _of_block(activation: Choice, kernel: str, check: bool, **blocks: Array) -> UnitMoments:
    return unit_moments(blocks[_MEAN], blocks["var"], activation, kernel=kernel, check=check)


def _explain(var: Array) -> str:
    return f"it is {var:.7g}, and a variance cannot be negative"


def unit_moments(
    mean: Any, var: Any, activation: Choice = "relu", *, kernel: str = "auto", check: bool = True
) -> UnitMoments:
    """The exact mean and variance of f(w), for Gaussian w and an activation f.

    It is elementwise, broadcasts and is differentiable. It serves layers that keep only variances,
    and has the accuracy of `activation_moments`, in the tails too.

    Args:
        mean: The mean of w.
        var: The variance of w.
        activation: Any that `activation_moments` takes.
        kernel: "auto", "portable" for the array-API core, or "fused", which raises where there
            is no fused kernel.
        check: Whether a negative variance raises ValueError. Otherwise, and under tracing, it
            gives NaN.

    >>> import rectigauss as rg
    >>> mean, var = rg.unit_moments([0, 1e8], 1)
    >>> var
    array([0.34084506, 1.        ])
    """
    check_kernel(kernel)
    task = IndependentUnits(exact_definition(activation))
    batch = Batch(gather(aligned({_MEAN: mean, "var": var})), {_MEAN: 0, "var": 0})
    library = batch.library
    if library.lazy:
        call = blockwise(_of_block, activation, kernel, check)
        return UnitMoments(*batch.defer(call, [(), ()]))
    with library.scope(batch.inputs.like):
        batch.reserve([(), ()])
        var = batch.distinct("var")
        if check and batch.size and not library.traced(flag := library.xp.any(var < 0)) and flag:
            batch.settle([Verdict("var", ~negative(var), _explain)])
        results = batch.run(task, [_MEAN, "var"], kernel)
    # Like NumPy's own functions, give scalars for scalars.
    return UnitMoments(*[x[()] if isinstance(x, np.ndarray) else x for x in results])
