"""Turns a batch's effects into what a task takes: one Gaussian, or an `Uncertainty` for each."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.ops import Array, with_leading_axes
from ..._core.uncertainty import UncertainPoints, Uncertainty, summed
from ..convert.arrays import CommonArrays
from ..read.terms import INPUTS, EffectTerm
from ..roles import RANKS
from .batch import Batch

# A float32 sum of covariances keeps four digits of an effect whose std is this fraction of the
# largest.
_SMALL_FRACTION = 0.03


def input_terms(batch: Batch) -> list[EffectTerm]:
    return [term for term in terms_of(batch) if not term.on_output]


def output_terms(batch: Batch) -> list[EffectTerm]:
    return [term for term in batch.effects if term.on_output]


def is_normal(batch: Batch) -> bool:
    """Return whether the inputs are Gaussian, whatever acts on the output."""
    return not [term for term in batch.effects if term.marginals and not term.on_output]


def uncertainty_of(batch: Batch, term: EffectTerm) -> Uncertainty:
    """Return the uncertainty of one effect.

    Its arrays have every leading axis of the batch, perhaps with a length of 1.
    """

    def array(name: str | None) -> Array:
        if name is None:
            return None
        return with_leading_axes(batch.distinct(name), len(batch.shape) + batch.ranks[name])

    scale = array(term.std)
    if term.relative:
        scale = scale + array(term.relative) * array(term.levels)
    return Uncertainty(scale, array(term.matrix))


def output_variances(batch: Batch, zeros: Array) -> list[Array]:
    """Return what each effect adds to the outputs' variances, in the shape of `zeros`.

    That is 0 for an effect on the inputs.
    """
    library = batch.library
    return [
        zeros + library.diagonal(uncertainty_of(batch, term).covariance(library))
        if term.on_output
        else zeros
        for term in terms_of(batch)
    ]


def sum_of(batch: Batch, terms: Sequence[EffectTerm]) -> Uncertainty:
    """Return the sum of some effects on the inputs. The sum of no effects is 0."""
    if not terms:
        return Uncertainty(batch.adopt(np.zeros(batch.prototype.shape[-1])), None)
    if len(terms) == 1 and not terms[0].relative:
        return uncertainty_of(batch, terms[0])
    return summed(batch.library, [uncertainty_of(batch, term) for term in terms])


def _with_arrays(batch: Batch, arrays: dict[str, Array], ranks: dict[str, int]) -> Batch:
    """Return a batch of the same shape, from those of the arrays that are not None."""
    mean = arrays["mean"]
    if tuple(mean.shape[:-1]) != batch.shape:
        mean = batch.library.xp.broadcast_to(mean, (*batch.shape, mean.shape[-1]))
    arrays = {name: x for name, x in (arrays | {"mean": mean}).items() if x is not None}
    return Batch(CommonArrays(batch.library, arrays, mean), ranks)


def as_gaussian(batch: Batch) -> Batch:
    """Return the batch without effects that has the same covariance of the inputs."""
    if not batch.effects:
        return batch
    scale, matrix = sum_of(batch, input_terms(batch))
    arrays = {
        "mean": batch.arrays["mean"],
        "std": scale,
        "cov" if scale is None else "corr": matrix,
    }
    return _with_arrays(batch, arrays, RANKS)


def loses_an_effect(batch: Batch) -> Array | None:
    """Return whether a float32 batch may round away a small effect when it adds correlated ones.

    That matters where the model cancels the large effect, as a difference cancels a common gain.
    The result is one flag in the batch's library, or None if nothing can be lost.
    """
    library = batch.library
    terms = input_terms(batch)
    if len(terms) < 2 or not [x for x in terms if x.matrix]:
        return None
    xp = library.xp
    stds = [library.detach(uncertainty_of(batch, term).std(library)) for term in terms]
    least = _SMALL_FRACTION * functools.reduce(xp.maximum, stds)
    return functools.reduce(xp.logical_or, [xp.any((x > 0) & (x < least)) for x in stds])


class Reduced(NamedTuple):
    """A batch that holds the arrays of `UncertainPoints`, with their names in a task's order."""

    batch: Batch
    names: list[str | None]

    @classmethod
    def of(cls, batch: Batch, points: UncertainPoints) -> "Reduced":
        arrays = {"mean": points.mean, "level": points.level, "row_index": points.row_index}
        ranks = {"mean": 1, "level": 1, "row_index": 0}
        for n, uncertainty in enumerate(points.uncertainties):
            arrays |= {f"scale {n}": uncertainty.scale, f"matrix {n}": uncertainty.matrix}
            ranks |= {f"scale {n}": 1, f"matrix {n}": 2}
        names = [None if x is None else name for name, x in arrays.items()]
        return cls(_with_arrays(batch, arrays, ranks), names)

    def points(self) -> UncertainPoints:
        return UncertainPoints.from_arguments([x and self.batch.arrays[x] for x in self.names])

    def at(self, index: Array) -> UncertainPoints:
        """Return some points of a batch in NumPy. `index` counts through its leading axes.

        An array of an uncertainty that all points share keeps a length of 1.
        """
        shape = self.batch.shape or (1,)
        place = np.unravel_index(index, shape)

        def picked(name: str) -> Array:
            x = self.batch.arrays[name]
            own = x.shape[x.ndim - self.batch.ranks[name] :]
            if " " in name and x.size == math.prod(own):
                return x.reshape(1, *own)
            return np.broadcast_to(x, shape + own)[place]

        return UncertainPoints.from_arguments([x and picked(x) for x in self.names])


def reduced(batch: Batch, uncertainties: Sequence[Uncertainty]) -> Reduced:
    """Return the batch's own points, with these uncertainties in place of its effects."""
    row_index = batch.arrays.get("row_index")
    return Reduced.of(
        batch, UncertainPoints(batch.arrays["mean"], None, row_index, (*uncertainties,))
    )


# A batch without effects has one of these terms, by the names of its scale and its matrix.
_PLAIN_TERMS = {
    ("std", None): EffectTerm(INPUTS, std="std"),
    ("std", "corr"): EffectTerm(INPUTS, std="std", corr="corr"),
    (None, "cov"): EffectTerm(INPUTS, cov="cov"),
}


def argument_names(batch: Batch) -> list[str | None]:
    """Name the mean, the scale and the matrix of a batch without effects. None is for no array."""
    given = batch.arrays
    matrix = "cov" if "cov" in given else "corr" if "corr" in given else None
    return ["mean", "std" if "std" in given else None, matrix]


def terms_of(batch: Batch) -> tuple[EffectTerm, ...]:
    """Return the effects of a batch. Without any, its Gaussian is the effect "inputs"."""
    if batch.effects:
        return batch.effects
    _, scale, matrix = argument_names(batch)
    return (_PLAIN_TERMS[scale, matrix],)
