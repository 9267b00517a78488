"""Owen's T function."""

from __future__ import annotations

from ._arguments.types import ArrayLike, Kernel
from ._calls.elementwise import run_elementwise
from ._calls.shared_docs import with_shared_docs
from ._core.ops import Array
from ._engines.tasks import Elementwise


@with_shared_docs
def owens_t(h: ArrayLike, a: ArrayLike, *, kernel: Kernel = "auto") -> Array:
    """Compute Owen's T function, elementwise.

    T(h, a) is the integral from 0 to a of exp(-h^2 (1 + x^2) / 2) / (2 pi (1 + x^2)).

    Parameters
    ----------
    h, a : array_like
        The two arguments, which broadcast and may be infinite.
    $kernel

    Returns
    -------
    array
        The values. In float64 the error is under 1e-12 of the value, in the tails too.

    Raises
    ------
    ValueError
        If the shapes do not broadcast.
    $mixed

    See Also
    --------
    scipy.special.owens_t : The same function for NumPy alone, without derivatives.

    References
    ----------
    Patefield and Tandy (2000). Fast and accurate calculation of Owen's T function. Journal of
    Statistical Software 5(5). Method T3.

    Examples
    --------
    >>> import rectigauss as rg
    >>> rg.owens_t(0, [1, float("inf")])
    array([0.125, 0.25 ])
    """
    return run_elementwise(owens_t, Elementwise("owens_t"), kernel, h=h, a=a)
