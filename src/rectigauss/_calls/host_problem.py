"""Brings a call to the host, as the points, the effects and the function that the sampler takes.

An effect on the output is drawn as further inputs, which the function adds to its result.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arguments.batch.batch import Batch
from .._arguments.batch.effects import Reduced, input_terms, output_terms, reduced, uncertainty_of
from .._arguments.check.feasibility import check_distributions
from .._arguments.frames import Frame
from .._arguments.read.terms import PREDICTION, EffectTerm
from .._core.ops import Array
from .._core.trees import mapped
from .._core.uncertainty import Uncertainty, summed
from .._libraries.numpy import NUMPY
from .._model.mlp import MLP
from .._sampler.effects import EffectSource
from .._sampler.marginals import NORMAL
from .._sampler.models.base import HostFunction
from .functions import RowFunction, on_host
from .predictors import NetworkRows, Predictor
from .traced_functions import warn_if_in_training


class HostProblem(NamedTuple):
    """A call in NumPy.

    The points have an uncertainty for each of the `sources`, and then any that `with_parts` adds.
    """

    points: Reduced
    sources: tuple[EffectSource, ...]
    f: HostFunction

    @property
    def is_correlated(self) -> bool:
        return any(x.matrix is not None for x in self.points.points().uncertainties)

    def with_parts(self, batch: Batch) -> "HostProblem":
        """Append the uncertainty of each pooled effect, in the order of the pool's names."""
        pool = self.sources[-1].names
        host = on_host(batch, None)
        parts = [uncertainty_of(host, term) for term in input_terms(host) if term.name in pool]
        if not parts[1:]:
            return self
        points = self.points.points()
        points = points._replace(uncertainties=(*points.uncertainties, *parts))
        return self._replace(points=Reduced.of(self.points.batch, points))


class _PlusOutputErrors:
    """A function of m + q inputs, whose last q are added to its q outputs."""

    def __init__(self, f: HostFunction) -> None:
        self._f = f
        self.inputs = f.inputs + f.outputs
        self.outputs = f.outputs
        self.epsilon = f.epsilon
        self.trusted = f.trusted

    def __call__(self, rows: Array, row_index: Array | None) -> Array:
        m = self._f.inputs
        return self._f(np.ascontiguousarray(rows[:, :m]), row_index) + rows[:, m:]


def _source(term: EffectTerm, count: int) -> EffectSource:
    touched = term.touched or tuple(range(count))
    return EffectSource(term.marginals or (NORMAL,) * count, touched, term.shared, (term.name,))


class HostInputs(NamedTuple):
    """Points in NumPy, with an uncertainty for each of the `sources`."""

    points: Reduced
    sources: tuple[EffectSource, ...]


def uncertain_inputs(host: Batch, pooled: bool) -> HostInputs:
    """Return the effects on the inputs of a batch in NumPy. Without any, there is one of size 0.

    If they are `pooled`, the normal effects that points do not share become one, which comes last.
    """
    m = host.prototype.shape[-1]
    terms = input_terms(host)
    pool = [x for x in terms if pooled and not x.marginals and x.shared is False]
    terms = [x for x in terms if x not in pool] if pool[1:] else terms
    uncertainties = [uncertainty_of(host, term) for term in terms]
    sources = [_source(term, m) for term in terms]
    if pool[1:]:
        in_float64 = [
            mapped(lambda x: x.astype(np.float64), uncertainty_of(host, term)) for term in pool
        ]
        uncertainties.append(summed(NUMPY, in_float64))
        sources.append(
            EffectSource((NORMAL,) * m, tuple(range(m)), names=tuple(x.name for x in pool))
        )
    if not uncertainties:
        certain = reduced(host, [Uncertainty(np.zeros(m), None)])
        return HostInputs(certain, (EffectSource((NORMAL,) * m, (0,)),))
    return HostInputs(reduced(host, uncertainties), tuple(sources))


def host_problem(
    model: Predictor,
    batch: Batch,
    frame: Frame | None,
    kernel: str,
    *,
    pooled: bool,
    with_output_errors: bool,
) -> HostProblem:
    """Bring a call to the host, once its distributions and its function are found fit to sample."""
    host = on_host(batch, frame)
    check_distributions(host)
    points, sources = uncertain_inputs(host, pooled)
    f: HostFunction
    if isinstance(model, MLP):
        f = NetworkRows(model, kernel)
    else:
        f = RowFunction(model, batch.prototype, frame)
        f.try_on(points, sources)
        warn_if_in_training(model)
    problem = HostProblem(points, sources, f)
    terms = output_terms(host)
    return _with_output_errors(problem, host, terms) if with_output_errors and terms else problem


def _padded(uncertainty: Uncertainty, before: int, after: int) -> Uncertainty:
    """Return an error that leaves this many more inputs alone, before and after its own."""

    def pad(x: Array | None, rank: int) -> Array | None:
        return x if x is None else np.pad(x, [(0, 0)] * (x.ndim - rank) + [(before, after)] * rank)

    return Uncertainty(pad(uncertainty.scale, 1), pad(uncertainty.matrix, 2))


def _with_output_errors(
    problem: HostProblem, host: Batch, terms: Sequence[EffectTerm]
) -> HostProblem:
    """Append an input of mean 0 for each output, and the effects that move those."""
    m = problem.f.inputs
    q = problem.f.outputs
    points = problem.points.points()
    uncertainties = [_padded(x, 0, q) for x in points.uncertainties]
    sources = [replace(x, marginals=x.marginals + (NORMAL,) * q) for x in problem.sources]
    for term in terms:
        own = _source(term, q)
        touched = tuple(m + n for n in own.touched)
        uncertainties.append(_padded(uncertainty_of(host, term), m, 0))
        sources.append(replace(own, marginals=(NORMAL,) * m + own.marginals, touched=touched))
    zeros = np.zeros((*host.shape, q), points.mean.dtype)
    level = None
    if any(term.is_lognormal for term in terms):
        level = np.concatenate([points.mean, zeros + host.arrays[PREDICTION]], axis=-1)
    mean = np.concatenate([points.mean, zeros], axis=-1)
    points = points._replace(mean=mean, level=level, uncertainties=tuple(uncertainties))
    return HostProblem(Reduced.of(host, points), tuple(sources), _PlusOutputErrors(problem.f))
