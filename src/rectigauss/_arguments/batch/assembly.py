"""Makes a batch from arrays whose shapes have been checked."""

from ..._core.ops import with_leading_axes
from ..convert.arrays import CommonArrays
from ..read.terms import EffectTerm
from ..read.uncertainty import in_per_cent
from ..roles import ranks_of
from .batch import Batch
from .effects import terms_of


def batch_of(common: CommonArrays, terms: tuple[EffectTerm, ...]) -> Batch:
    """Return the batch of these arrays and effects. It takes over the dictionary of arrays."""
    for name in ("std", "shared"):
        if in_per_cent(name) in common.arrays:
            _add_relative_part(common, name)
    batch = Batch(common, ranks_of(common.arrays), terms)
    if not batch.library.lazy:
        for term in terms_of(batch):
            _ignore_constant_inputs(batch, term)
    return batch


def _add_relative_part(common: CommonArrays, name: str) -> None:
    """Add the part in per cent to "std" or "shared". Only the latter keeps the points' sign."""
    arrays = common.arrays
    mean = arrays["mean"]
    with common.library.scope(mean):
        level = abs(mean) if name == "std" else mean
        parts = arrays[name], arrays.pop(in_per_cent(name)), level
        ndim = max([x.ndim for x in parts])
        absolute, fraction, level = [with_leading_axes(x, ndim) for x in parts]
        arrays[name] = absolute + fraction * level


def _ignore_constant_inputs(batch: Batch, term: EffectTerm) -> None:
    """Clear the correlations of an input without uncertainty, which pandas gives as NaN."""
    if not (term.corr and term.std) or term.relative or term.shared or term.corr in term.trusted:
        return
    with batch.library.scope(batch.prototype):
        cleared = batch.library.clear_constant_inputs(
            batch.distinct(term.std), batch.distinct(term.corr)
        )
    if cleared:
        batch.arrays[term.std], batch.arrays[term.corr] = cleared
