"""Checks what distributions and Sobol indices ask of an uncertainty, beyond a valid covariance.

The batch is in NumPy, unless it is traced. Each fault names its argument, its point and its entry.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._core.exact.validity import eigenvalue_slack
from ..._core.ops import Array
from ..._core.uncertainty import UncertainPoints
from ..._libraries.numpy import NUMPY
from ..._sampler.copula import REACHED_WITHIN, copula_for, log_stds
from ..._sampler.effects import collapsed
from ..._sampler.marginals import LOGNORMAL, NORMAL
from ..batch.batch import Batch
from ..batch.effects import Reduced, input_terms, terms_of, uncertainty_of
from ..read.terms import EffectTerm
from .faults import InvalidUncertainty

INDEPENDENT = (
    "Sobol indices are defined only for independent inputs. Put correlated ones in one of the "
    "groups, or pass groups='effects'. A budget takes them as they are"
)
# The copulas of several matrices are solved at once, up to this many entries in all.
_ENTRIES = 2**17


def _first_fault(batch: Batch, faults: Array, rank: int) -> tuple[Any, ...]:
    """Return the first point that has a fault, and then the indices of the entry at fault.

    The point is None if all points share the array.
    """
    place = tuple(map(int, np.unravel_index(np.argmax(faults), faults.shape)))
    lead = place[:-rank]
    return (0,) * (len(batch.shape) - len(lead)) + lead if lead else None, *place[-rank:]


def _separated(groups: Sequence[Sequence[int]], m: int) -> Array:
    """Return an m x m matrix that is above 0 where a group holds one input and not the other."""
    members = np.array([[float(n in group) for n in range(m)] for group in groups])
    separated = members.T @ (1 - members)
    return separated + separated.T


def are_independent(batch: Batch, groups: Sequence[Sequence[int]]) -> Array:
    """Flag the points that `check_independent` would accept, in a batch that is being traced."""
    library = batch.library
    xp = library.xp
    separated = batch.adopt(_separated(groups, batch.prototype.shape[-1])) > 0
    flags = []
    for uncertainty in [uncertainty_of(batch, x) for x in input_terms(batch) if x.matrix]:
        uncertain = uncertainty.std(library) > 0
        faults = (
            separated
            & (uncertainty.matrix != 0)
            & uncertain[..., :, None]
            & uncertain[..., None, :]
        )
        flags.append(~xp.any(faults, axis=(-2, -1)))
    return functools.reduce(xp.logical_and, flags)


def check_independent(batch: Batch, groups: Sequence[Sequence[int]]) -> None:
    """Refuse any correlation between an input in a group and one outside it."""
    for term in (x for x in input_terms(batch) if x.matrix):
        uncertainty = uncertainty_of(batch, term)
        m = uncertainty.matrix.shape[-1]
        faults = (np.abs(batch.distinct(str(term.matrix))) > 0) & (_separated(groups, m) > 0)
        if faults.any():
            uncertain = uncertainty.std(NUMPY).reshape(-1, m).any(axis=0)
            faults &= uncertain & uncertain[:, None]
        if faults.any():
            point, i, j = _first_fault(batch, faults, 2)
            reason = f"entry [{i}, {j}] is not 0, and {INDEPENDENT}"
            raise InvalidUncertainty(term.matrix, point, reason)


def check_distributions(batch: Batch) -> None:
    for term in terms_of(batch):
        if term.is_lognormal:
            _check_positive(batch, term)
        if term.marginals and term.matrix:
            _check_copula(batch, term)


def _check_positive(batch: Batch, term: EffectTerm) -> None:
    is_lognormal = np.array([x == LOGNORMAL for x in term.marginals or ()])
    uncertain = uncertainty_of(batch, term).std(NUMPY) > 0
    faults = (batch.distinct(term.levels) <= 0) & uncertain & is_lognormal
    if faults.any():
        point, i = _first_fault(batch, faults, 1)
        kind = "output" if term.on_output else "input"
        reason = f"entry [{i}] is not positive, as the mean of a lognormal {kind} must be"
        raise InvalidUncertainty(term.levels, point, reason)


def _in_blocks(batch: Batch, term: EffectTerm) -> Iterator[tuple[Array, UncertainPoints]]:
    """Yield the places of some points, and those points with this effect and its levels."""
    uncertainty = uncertainty_of(batch, term)
    m = uncertainty.matrix.shape[-1]
    levels = batch.arrays[term.levels] if term.is_lognormal else np.ones(m)
    whole = Reduced.of(batch, UncertainPoints(levels, None, None, (uncertainty,)))
    size = max(1, _ENTRIES // m**2)
    for start in range(0, batch.size, size):
        index = np.arange(start, min(batch.size, start + size))
        yield index, whole.at(index)


def _check_copula(batch: Batch, term: EffectTerm) -> None:
    """Refuse correlations that no Gaussian copula gives to these distributions."""
    marginals = term.marginals or ()
    m = len(marginals)
    for index, points in _in_blocks(batch, term):
        std, corr = points.uncertainties[0].standardised(NUMPY)
        uncertain = collapsed(np.abs(std) > 0)
        corr = np.where(uncertain[:, :, None] & uncertain[:, None, :], corr.astype(float), 0.0)
        corr = np.where(np.eye(m, dtype=bool), 1.0, corr)
        if not (corr - np.eye(m))[:, [x != NORMAL for x in marginals]].any():
            continue
        log_std = collapsed(np.nan_to_num(log_stds(marginals, std, points.mean)))
        copula = copula_for(corr, marginals, log_std)
        beyond = np.maximum(copula.lowest - corr, corr - copula.highest) > REACHED_WITHIN
        least = np.linalg.eigvalsh(copula.corr)[:, 0]
        for n in np.flatnonzero(beyond.any(axis=(1, 2)) | (least < -eigenvalue_slack(m)))[:1]:
            reason = (
                "no Gaussian copula gives these distributions all of its correlations at once: the "
                f"copula's matrix has the eigenvalue {least[n]:.3g}. Make the correlations weaker"
            )
            for i, j in np.argwhere(beyond[n])[:1]:
                r, low, high = (x[n % len(x), i, j] for x in (corr, *copula[1:]))
                reason = (
                    f"entry [{i}, {j}] is a correlation of {r:.7g}, and these {marginals[i].name} "
                    f"and {marginals[j].name} distributions can only reach {low:.7g} to {high:.7g}"
                )
            point = (
                tuple(map(int, np.unravel_index(index[n], batch.shape))) if batch.shape else None
            )
            raise InvalidUncertainty(term.matrix, point, reason)
