"""The route of `estimate(..., draws=N)`, from a batch to the task of _sampler/fixed.

The list comprehensions here are for torch.compile, which cannot trace every generator.
"""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments.batch.batch import Batch
from .._arguments.batch.effects import Reduced, input_terms, output_terms, sum_of, uncertainty_of
from .._arguments.check.feasibility import check_distributions
from .._arguments.frames import Frame
from .._arguments.read.terms import PREDICTION, EffectTerm
from .._core.ops import Arrays, Results
from .._core.uncertainty import UncertainPoints
from .._libraries.numpy import NUMPY
from .._model.mlp import MLP, forward_kernel, nonlinear_functions, widths, working_layers
from .._sampler.fixed import models
from .._sampler.fixed.design import Design, design_for
from .._sampler.fixed.errors import EffectTables, FixedLayout, components_of, tables_for
from .._sampler.fixed.task import FixedModel, FixedRequest, FixedSampling
from .._sampler.marginals import NAMED, NORMAL, Marginal
from .functions import RowFunction, on_host
from .host_problem import uncertain_inputs
from .predictors import (
    NetworkRows,
    Predictor,
    differentiable_arrays,
    places_of_outputs,
    refusing_gradients,
)
from .traced_functions import TracedResult, outputs_of

# A function's widest array is unknown, so we assume this many entries for each draw.
_ASSUMED_WIDTH = 64


def _network(model: MLP, batch: Batch, kernel: str) -> FixedModel:
    functions = nonlinear_functions(model)
    if batch.library is NUMPY:
        rows = NetworkRows(model, "portable" if kernel == "portable" else forward_kernel(batch))
        evaluate = functools.partial(models.of_host_function, rows)
    else:
        layers, low_parts = working_layers(model, batch.common)
        low_part = low_parts[0] if low_parts else None
        ops = batch.library.traceable
        evaluate = functools.partial(models.of_network, ops, functions, layers, low_part)
    sizes = widths(model)
    has_kinks = any(len(f.kinks) > 0 for f in functions)
    return FixedModel(evaluate, max(sizes), lambda: sizes[-1], is_network=True, has_kinks=has_kinks)


def _function(f: Predictor, batch: Batch, frame: Frame | None, may_try: bool) -> FixedModel:
    """Describe a function. Where we `may_try` it, one that is random or mixes rows is refused."""
    library = batch.library
    evaluate = functools.partial(
        models.of_function, library.traceable, functools.partial(outputs_of, f)
    )
    if library is NUMPY:
        rows = RowFunction(f, batch.prototype, frame)
        rows.try_on(*uncertain_inputs(on_host(batch, frame), pooled=True))
        evaluate = functools.partial(models.of_host_function, rows)
    elif may_try:
        with contextlib.suppress(TracedResult), np.errstate(all="ignore"):
            tried_at = uncertain_inputs(on_host(batch, None), pooled=True)
            RowFunction(f, batch.prototype).try_on(*tried_at)

    def count_outputs() -> int:
        return places_of_outputs(f, batch, frame).count

    return FixedModel(evaluate, _ASSUMED_WIDTH, count_outputs, is_network=False, has_kinks=False)


def _pools(batch: Batch) -> list[list[EffectTerm]]:
    """Group the effects on the inputs. Normal ones are drawn as their sum, which needs fewer axes.

    In float32 a sum of matrices could lose a small effect, so there correlated ones stay apart.
    """
    is_float32 = batch.library.is_float32(batch.prototype)
    terms = input_terms(batch)
    apart = [[x] for x in terms if x.marginals or (is_float32 and x.matrix)]
    pool = [x for x in terms if not (x.marginals or (is_float32 and x.matrix))]
    return [pool, *apart] if pool or not apart else apart


def _layout(terms: Sequence[EffectTerm], count: int) -> FixedLayout:
    """Describe one effect, or the sum of some normal ones, on this many inputs or outputs."""
    touched = {n for term in terms for n in term.touched or range(count)}
    return FixedLayout(
        marginals=(terms and terms[0].marginals) or (NORMAL,) * count,
        touched=tuple(sorted(touched)) or (0,),  # The draws need an axis.
        correlated=any(term.matrix is not None for term in terms),
    )


def _made_constants(draws: int, seed: int, outlines: Any, *marginals: Marginal | str) -> Arrays:
    """Return the arrays of the design, and then those of the tables for each layout."""
    rest = (NAMED[x] if isinstance(x, str) else x for x in marginals)
    layouts = [
        FixedLayout(tuple(itertools.islice(rest, count)), *fields) for count, *fields in outlines
    ]
    design = design_for(sum(map(components_of, layouts), ()), draws, seed)
    return sum(map(tables_for, layouts), design)


def _constants(batch: Batch, request: FixedRequest, layouts: Sequence[FixedLayout]) -> Arrays:
    """Return the fields of the design, and then those of the tables for each layout.

    torch.compile hands on only plain values and whole objects, so the layouts travel field by
    field.
    """
    outlines = tuple([(len(x.marginals), x.touched, x.correlated) for x in layouts])
    marginals = [marginal for layout in layouts for marginal in layout.marginals]
    by_name = [x.name if isinstance(x.shape, str) else x for x in marginals]
    return batch.library.constants(
        _made_constants, request.draws, request.plan.seed, outlines, *by_name
    )


def sampled_with_fixed_draws(
    model: Predictor,
    request: FixedRequest,
    batch: Batch,
    frame: Frame | None,
    kernel: str,
    check: bool,
    progress: bool,
) -> Results:
    """Sample the model with a fixed number of draws.

    NumPy computes in float64. Any other library does so only to add and to factorise matrices.
    """
    library = batch.library
    prototype = batch.prototype
    is_traced = library.is_tracing(differentiable_arrays(model, batch))
    if not is_traced and [term for term in batch.effects if term.marginals]:
        check_distributions(on_host(batch, None))
    has_matrix = any(term.matrix is not None for term in input_terms(batch))
    needs_float64 = library is NUMPY or (
        has_matrix and library.has_float64(library.device(prototype))
    )
    precise = batch.in_float64() if needs_float64 else batch

    groups = _pools(precise)
    layouts = [_layout(terms, prototype.shape[-1]) for terms in groups]
    uncertainties = [sum_of(precise, terms) for terms in groups]
    for term in output_terms(precise) if request.plan.draws_output_errors else ():
        layouts.append(_layout([term], precise.arrays[str(term.std or term.cov)].shape[-1]))
        uncertainties.append(uncertainty_of(precise, term))
    constants = iter(_constants(batch, request, layouts))
    working = (precise if library is NUMPY else batch).common
    design = Design(*[working.adopt(next(constants)) for _ in Design._fields])
    tables = [
        EffectTables(*[precise.adopt(next(constants)) for _ in EffectTables._fields])
        for _ in layouts
    ]

    if isinstance(model, MLP):
        described = _network(model, batch, kernel)
    else:
        described = _function(model, batch, frame, may_try=check and not is_traced)
    task = FixedSampling(request, described, design, tuple(layouts), tuple(tables), len(groups))
    row_index = on_host(batch, frame).arrays.get("row_index") if frame else None
    predictions = precise.arrays.get(PREDICTION)
    given = UncertainPoints(precise.arrays["mean"], predictions, row_index, tuple(uncertainties))
    points, names = Reduced.of(precise, given)
    found = points.run(task, names, "portable", progress=progress)
    results = {name: batch.adopt(x) for name, x in found.items()}
    if isinstance(model, MLP) and [f for f in nonlinear_functions(model) if not f.is_continuous]:
        # The derivative of a step is 0 at every draw, although that of its mean is not.
        return refusing_gradients("estimate of a deep network with a step", model, batch, results)
    return results
