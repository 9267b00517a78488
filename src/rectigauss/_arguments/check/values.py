"""Checks that each std and matrix is valid.

An engine does the checking, so it needs the batch. The route of a call starts it just before its
own kernel, and a GPU is then waited for only once.
"""

import functools

import numpy as np

from ..._core.ops import Array
from ..batch.batch import Batch, Validity
from ..batch.effects import terms_of
from ..read.terms import EffectTerm
from ..roles import role
from . import faults

# The mean of a SciPy distribution may differ from the input's by this fraction of its std.
_SAME_MEAN = 1e-6


def validities(batch: Batch, kernel: str) -> list[Validity]:
    """Start the check of each distinct std and matrix. Nothing waits for the outcomes yet."""
    found = []
    for term in terms_of(batch) if batch.size else ():
        names = ("std", term.std), ("cov", term.cov), ("corr", term.corr)
        if forms := {form: name for form, name in names if name and name not in term.trusted}:
            flags = batch.are_valid(forms, kernel)
            for n, (form, name) in enumerate(forms.items()):
                found.append(Validity(name, flags[n], faults.explanation(form, role(name))))
        if term.means:
            found.append(_validity_of_means(batch, term))
    return found


def _validity_of_means(batch: Batch, term: EffectTerm) -> Validity:
    """Check that each distribution that came with a mean has the mean of its input."""
    xp = batch.library.xp
    levels = batch.distinct(term.levels)
    means = np.array(term.means)
    std = batch.library.detach(batch.arrays[str(term.std)])
    epsilon = 4 * float(xp.finfo(levels.dtype).eps)
    for _ in range(std.ndim - 1):  # Where a distribution sets the std, it is the same for all.
        std = std[0, ...]
    allowed = _SAME_MEAN * std + batch.adopt(np.where(means, epsilon * abs(means), np.inf))
    levels, centres, allowed = xp.broadcast_arrays(levels, batch.adopt(means), allowed)
    explain = functools.partial(faults.explain_means, term.name, means)
    return Validity(term.levels, ~xp.any(xp.abs(levels - centres) > allowed, axis=-1), explain)


def validate(batch: Batch, kernel: str) -> Array | None:
    """Check the uncertainty, and wait for the outcome.

    `Batch.raise_if_invalid` describes the result.
    """
    return batch.raise_if_invalid(validities(batch, kernel))
