"""The elementwise functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._arguments.batch import Batch, blockwise, check_kernel
from ._arguments.inputs import gather
from ._arguments.labels import RANKS, aligned
from ._core.ops import Array
from ._engines.tasks import Elementwise


def _elementwise(
    public: Callable[..., Array], task: Elementwise, kernel: str, **arguments: Any
) -> Array:
    check_kernel(kernel)
    batch = Batch(gather(aligned(arguments)), RANKS)
    if batch.library.lazy:
        return batch.defer(blockwise(public, kernel=kernel), [()])[0]
    with batch.library.scope(batch.inputs.like):
        batch.reserve([()])
        (result,) = batch.run(task, list(arguments), kernel)
    # Like NumPy's own functions, give a scalar for scalars.
    return result[()] if isinstance(result, np.ndarray) else result


def bvn_cdf(h: Any, k: Any, rho: Any, *, kernel: str = "auto") -> Array:
    """P(X <= h, Y <= k) for standard normal X and Y with correlation rho.

    It is elementwise, broadcasts, and keeps its relative accuracy in the tails. Infinite limits
    and rho = +-1 are exact. The result is NaN where |rho| > 1.

    >>> import rectigauss as rg
    >>> print(f"{rg.bvn_cdf(0, 0, 0.5):.12f}, {rg.bvn_cdf(-10, -0.5, -0.5):.9e}")
    0.333333333333, 5.948591874e-34
    """
    return _elementwise(bvn_cdf, Elementwise("bvn_cdf"), kernel, h=h, k=k, rho=rho)


def owens_t(h: Any, a: Any, *, kernel: str = "auto") -> Array:
    """Owen's T(h, a): the integral from 0 to a of exp(-h^2 (1 + x^2) / 2) / (2 pi (1 + x^2)).

    It is elementwise, broadcasts, and keeps its relative accuracy in the tails.

    >>> import rectigauss as rg
    >>> rg.owens_t(0, [1, float("inf")])
    array([0.125, 0.25 ])
    """
    return _elementwise(owens_t, Elementwise("owens_t"), kernel, h=h, a=a)
