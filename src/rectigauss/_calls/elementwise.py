"""The route of `bvn_cdf` and `owens_t`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments.batch.batch import Batch
from .._arguments.batch.lazy import blockwise
from .._arguments.read.options import check_kernel
from .._arguments.roles import RANKS
from .._arguments.stages import arrays_without_model
from .._core.ops import Array
from .._engines.tasks import Elementwise


def run_elementwise(
    public: Callable[..., Array], task: Elementwise, kernel: str, **arguments: Any
) -> Array:
    """Run an elementwise task. Each block of lazy arguments is handed to the `public` call."""
    check_kernel(kernel)
    batch = Batch(arrays_without_model(arguments), RANKS)
    if batch.library.lazy:
        return batch.defer(blockwise(public, kernel=kernel), {"value": ()})["value"]
    with batch.library.scope(batch.prototype):
        batch.reserve({"value": ()})
        result = batch.run(task, list(arguments), kernel)["value"]
    # Like NumPy's own functions, give a scalar for scalars.
    return result[()] if isinstance(result, np.ndarray) else result
