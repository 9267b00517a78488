"""Explains what is wrong with the uncertainty of one point, once a check has failed."""

import bisect
import functools
import math
from collections.abc import Callable

import numpy as np

from ..._core.exact import validity
from ..._core.ops import Array
from ..._libraries.numpy import NUMPY


class InvalidUncertainty(ValueError):
    """The error for an invalid std or matrix.

    Its arguments are the name of the array, the place of the point or None for all, and the reason.
    """

    def __str__(self) -> str:
        name, point, reason = self.args
        if point is None:
            return f"{name} is not valid (at every point): {reason}"
        return f"{name} is not valid at point {point[0] if len(point) == 1 else point}: {reason}"


def _entry_fault(matrix: Array, tolerance: validity.Tolerance) -> str | None:
    # We are a little stricter than the check, whose rounding on another backend may have differed.
    tolerance = validity.Tolerance(*(0.9 * bound for bound in tolerance))
    faults = validity.entry_faults(NUMPY, matrix[None].astype(np.float64), tolerance)
    negative, excess, asymmetric = (np.argwhere(fault[0]) for fault in faults)
    if len(negative):
        (i,) = negative[0]
        return f"entry [{i}, {i}] is {matrix[i, i]}, and a variance cannot be negative"
    if len(asymmetric):
        i, j = asymmetric[0]
        return (
            f"entry [{i}, {j}] is {matrix[i, j]} but entry [{j}, {i}] is {matrix[j, i]}, "
            "so the matrix is not symmetric"
        )
    if len(excess):
        i, j = excess[0]
        rho = matrix[i, j] / np.sqrt(abs(matrix[i, i])) / np.sqrt(abs(matrix[j, j]))
        return f"entry [{i}, {j}] is {matrix[i, j]}, a correlation of {rho:.7g}, outside [-1, 1]"
    return None


@np.errstate(all="ignore")
def explain_hidden(sigma: Array) -> str:
    fault = _entry_fault(sigma, validity.hidden_tolerance(8 * sigma.itemsize))
    return fault or "an entry lies just outside what the variances allow"


def _remedy(name: str, corr: Array) -> str:
    """Suggest a repair, if rounding to two decimals could have made the correlations indefinite."""
    usable = np.isfinite(corr).all() and (np.diagonal(corr) >= 0).all()
    deficit = -np.linalg.eigvalsh(corr)[0] if usable else 0.0
    if not 0 < deficit <= 0.01 * math.sqrt(len(corr)):
        return ""
    # Multiplying the correlations by 1 - e raises the least eigenvalue by more than e. We show one
    # digit of e.
    decimals = -math.floor(math.log10(deficit))
    factor = f"{1 - math.ceil(deficit * 10**decimals) / 10**decimals:.{decimals}f}"
    return (
        f". If that is only the rounding of its entries, multiply those off the diagonal by "
        f"{factor}: {name} * np.where(np.eye({len(corr)}), 1, {factor})"
    )


@np.errstate(all="ignore")
def explain_cov(matrix: Array, name: str = "cov") -> str:
    corr = validity.correlations(NUMPY, matrix[None].astype(np.float64)).corr[0]
    if fault := _entry_fault(matrix, validity.INPUT):
        # No factor repairs a variance, an asymmetry, or a covariance beside a variance of 0.
        is_repairable = "outside" in fault and not matrix[np.diagonal(matrix) == 0].any()
        return fault + (_remedy(name, corr) if is_repairable else "")

    def least(last: int) -> float:
        return float(np.linalg.eigvalsh(corr[: last + 1, : last + 1])[0])

    limit = -validity.eigenvalue_slack(len(corr)) / 2
    last = bisect.bisect(range(len(corr) - 1), False, key=lambda n: least(n) < limit)
    return (
        f"the matrix is indefinite, not positive semidefinite: its correlations up to entry "
        f"[{last}, {last}] have the eigenvalue {least(last):.3g}{_remedy(name, corr)}"
    )


def explain_corr(matrix: Array, name: str = "corr") -> str:
    if len(wrong := np.flatnonzero(validity.off_unit(np.diagonal(matrix)))):
        i = wrong[0]
        return f"entry [{i}, {i}] is {matrix[i, i]}, and a correlation matrix has 1 on its diagonal"
    return explain_cov(matrix, name)


def explain_means(effect: str, means: Array, point: Array) -> str:
    i = np.argmax(np.where(means, np.abs(point - means), -1.0))
    return (
        f"entry [{i}] is {point[i]}, and its distribution in effect {effect!r} has the mean "
        f"{means[i]}. Those are two different means. Make them equal, centre the distribution on "
        "0, or give a std, so that only its shape counts"
    )


def explanation(form: str, name: str) -> Callable[[Array], str]:
    """Return what explains an invalid "std", "cov" or "corr" that the caller knows by this name."""
    if form == "std":
        return explain_std
    return functools.partial(explain_cov if form == "cov" else explain_corr, name=name)


def explain_std(std: Array) -> str:
    i = np.flatnonzero(validity.negative(std))[0]
    return f"entry [{i}] is {std[i]}, and a standard deviation cannot be negative"
