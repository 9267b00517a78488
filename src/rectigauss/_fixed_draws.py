"""The route of `estimate(..., draws=N)`. It looks at no value, so it can be traced."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._arguments.batch import Batch
from ._arguments.feasibility import check_distributions
from ._arguments.frames import Frame
from ._arguments.functions import RowFunction, on_host
from ._arguments.reduction import Reduced, input_terms, output_terms, spread_of, sum_of
from ._arguments.terms import PREDICTION, Term
from ._arguments.traced_functions import TracedResult, outputs_of
from ._core.activations.base import Function
from ._core.exact.layer import Affine
from ._core.exact.offsets import entering
from ._core.ops import Array, Arrays, Ops
from ._core.spreads import UncertainPoints
from ._engines.base import Engine, Footprint
from ._engines.tasks import Layers, Shape, Task
from ._libraries.numpy import NUMPY
from ._model import MLP, nonlinear_functions, widths, working_layers
from ._predictors import (
    NetworkRows,
    Predictor,
    differentiable_arrays,
    places_of_outputs,
    refusing_gradients,
)
from ._problems import uncertain_inputs
from ._sampler.fixed import statistics
from ._sampler.fixed.design import Design, design_for
from ._sampler.fixed.errors import Errors, Tables, components_of, moves, tables_for
from ._sampler.fixed.statistics import Split
from ._sampler.loop import Plan
from ._sampler.marginals import NAMED, NORMAL, Marginal
from ._sampler.models.base import HostFunction
from ._sampler.statistics.base import Results
from ._sampler.status import Status

_BLOCK_ENTRIES = 2**22  # of the widest layer, over all the draws of a block of points
# A kink that no draw reaches moves the mean by about this many stds, over the number of draws.
_UNSEEN_KINK = 0.01
_ASSUMED_WIDTH = 64  # of a function


class Request(NamedTuple):
    """What the caller wants. The plan names the results, and holds the seed and the tolerance."""

    plan: Plan
    draws: int
    coverage: float | None
    cross: bool


class _Outputs(NamedTuple):
    """A model's outputs, which are `offset` + y. `epsilon` is that of the dtype that gave them."""

    y: Array  # (n, q, N)
    offset: Array | float
    epsilon: float


# It takes the points and what the effects add to them, (n or 1, m, N).
_Model = Callable[[UncertainPoints, Array], _Outputs]


def _of_network(
    ops: Ops,
    functions: Sequence[Function],
    layers: Sequence[Affine],
    remainder: Array | None,
    points: UncertainPoints,
    moved: Array,
) -> _Outputs:
    """The mean and the last bias stay apart from the draws, so that neither costs them digits."""
    xp = ops.xp
    (first, bias), *later = layers
    epsilon = float(xp.finfo(first.dtype).eps)
    centre = entering(ops, points.mean, first, bias, remainder)
    x = ops.matmul(moved.mT, first)
    if not later:
        return _Outputs(x.mT + 0.0 * ops.detach(centre)[..., None], centre, epsilon)
    x = x + centre[:, None, :]
    n, draws, _ = x.shape
    x = xp.reshape(x, (n * draws, x.shape[2]))
    for f, (weights, bias) in zip(functions[:-1], later[:-1], strict=True):
        x = ops.matmul(f.value(ops, x), weights) + bias[None, :]
    weights, bias = later[-1]
    y = xp.reshape(ops.matmul(functions[-1].value(ops, x), weights), (n, draws, weights.shape[1]))
    return _Outputs(y.mT, bias[None, :], epsilon)


def _of_function(
    ops: Ops, f: Callable[[Array], Array], points: UncertainPoints, moved: Array
) -> _Outputs:
    xp = ops.xp
    rows = points.mean[:, None, :] + moved.mT
    n, draws, m = rows.shape
    y, epsilon = outputs_of(f, xp.reshape(rows, (n * draws, m)))
    return _Outputs(xp.reshape(y, (n, draws, y.shape[1])).mT, 0.0, epsilon)


def _of_host_function(f: HostFunction, points: UncertainPoints, moved: Array) -> _Outputs:
    rows = np.add(points.mean[:, None], moved.mT, order="C")
    n, draws, m = rows.shape
    row_index = points.row_index
    y = f(
        rows.reshape(-1, m),
        None if row_index is None else np.broadcast_to(row_index, n).repeat(draws),
    )
    return _Outputs(y.reshape(n, draws, -1).mT, 0.0, f.epsilon)


def _errors(terms: Sequence[Term], count: int) -> Errors:
    """Describe one effect, or the sum of some normal ones, on so many inputs or outputs."""
    touched = {n for term in terms for n in term.touched or range(count)}
    return Errors(
        marginals=(terms and terms[0].marginals) or (NORMAL,) * count,
        touched=tuple(sorted(touched)) or (0,),  # The draws need an axis.
        correlated=any([term.matrix is not None for term in terms]),  # noqa: C419 (torch.compile)
    )


def _pooled(batch: Batch) -> list[list[Term]]:
    """Group the effects on the inputs. Normal ones are drawn as their sum, which needs fewer axes.

    In float32 a sum of matrices could lose a small effect, so there correlated ones stay apart.
    """
    is_narrow = batch.library.is_float32(batch.inputs.like)
    terms = input_terms(batch)
    apart = [[x] for x in terms if x.marginals or (is_narrow and x.matrix)]
    pool = [x for x in terms if not (x.marginals or (is_narrow and x.matrix))]
    return [pool, *apart] if pool or not apart else apart


def _constants(
    layouts: tuple[Any, ...], draws: int, seed: int, *marginals: Marginal | str
) -> Arrays:
    """Return the fields of the design, and then those of each effect's tables.

    torch.compile hands on only plain values and whole objects, so the effects come in pieces: the
    count of the marginals and the other fields of each, and then all marginals, by name if possible.
    """
    rest = (NAMED[x] if isinstance(x, str) else x for x in marginals)
    effects = [Errors(tuple(itertools.islice(rest, count)), *fields) for count, *fields in layouts]
    design = design_for(sum(map(components_of, effects), ()), draws, seed)
    return sum(map(tables_for, effects), design)


class _Sampler(NamedTuple):
    """All that is the same for every block. The first `on_inputs` effects act on the inputs."""

    ops: Ops
    request: Request
    model: _Model
    effects: tuple[Errors, ...]
    on_inputs: int
    design: Design
    tables: list[Tables]
    is_network: bool
    has_kinks: bool

    def _moves(self, points: UncertainPoints) -> list[Array]:
        found = []
        start = 0
        for n, errors in enumerate(self.effects):
            level = points.mean if n < self.on_inputs else points.level
            u = self.design.u[start : start + len(errors.touched), :]
            found.append(moves(self.ops, errors, self.tables[n], points.spreads[n], level, u))
            start += len(errors.touched)
        return found

    def block(self, arguments: Arrays) -> Arrays:
        ops = self.ops
        xp = ops.xp
        design = self.design
        request = self.request
        points = UncertainPoints.from_arguments(arguments)
        each = self._moves(points)
        moved = sum(each[1 : self.on_inputs], each[0])
        outputs = self.model(points._replace(mean=xp.astype(points.mean, moved.dtype)), moved)
        y = sum(each[self.on_inputs :], outputs.y)
        nonfinite = xp.zeros_like(y[..., 0])
        if not self.is_network:
            y, nonfinite = _without_nonfinite(ops, design, y, request.plan.stopping.tolerance)
        split = Split.of(ops, design, y)
        hidden = self._rounding(points, moved, split, outputs.epsilon)
        if self.has_kinks:
            hidden = hidden + _UNSEEN_KINK / request.draws * ops.sqrt(ops.detach(split.variance))
        found = statistics.moments(ops, design, split, hidden)
        if request.cross:
            x = Split.of(ops, design, xp.broadcast_to(moved, (y.shape[0], *moved.shape[1:])))
            found |= statistics.cross_covariance(ops, design, x, split, hidden)
        if request.coverage:
            found |= statistics.interval(ops, design, y, request.coverage)
            found["interval_error"] = xp.hypot(found["interval_error"], hidden)
        for name in ("mean", "low", "high") if request.coverage else ("mean",):
            found[name] = found[name] + outputs.offset
        is_known = xp.all(xp.isfinite(points.mean) & xp.isfinite(moved[..., 0]), axis=-1)
        found["nonfinite"] = xp.where(is_known, xp.max(nonfinite, axis=-1), 0.0)
        found["status"] = _status(ops, found, request.plan.stopping.tolerance)
        found["draws"] = xp.full_like(found["status"], float(request.draws))
        return tuple([found[name] for name in request.plan.shapes(0, 0)])

    def _rounding(self, points: UncertainPoints, moved: Array, y: Split, epsilon: float) -> Array:
        """Return the error from rounding that equal draws would hide, (n, q).

        That of the outputs is about their spacing. A function's inputs are rounded too.
        """
        ops = self.ops
        xp = ops.xp
        size = xp.max(xp.abs(ops.detach(moved)), axis=-1)
        rounding = epsilon * xp.abs(ops.detach(y.mean))
        if not self.is_network:
            lost = (
                epsilon * xp.abs(ops.detach(xp.astype(points.mean, size.dtype))) / ops.nonzero(size)
            )
            part = xp.max(xp.where(size > 0, ops.at_most(lost, 1.0), 0.0), axis=-1, keepdims=True)
            rounding = rounding + part * ops.sqrt(ops.detach(y.variance))
        return xp.where(xp.any(size > 0, axis=-1, keepdims=True), rounding, 0.0 * rounding)


def _without_nonfinite(ops: Ops, design: Design, y: Array, tolerance: float) -> tuple[Array, Array]:
    """Put the mean of the others in place of outputs that are not finite, if those are rare.

    Return their probability too, (n, q). If it is over tolerance^2, the output is NaN throughout.
    """
    xp = ops.xp
    weights = design.weights[None, ...]
    finite = xp.isfinite(y)
    lost = xp.sum(xp.where(finite, 0.0, weights), axis=-1, keepdims=True)
    mean = xp.sum(xp.where(finite, ops.detach(y), 0.0) * weights, axis=-1, keepdims=True)
    return xp.where(finite, y, xp.where(lost < tolerance**2, mean, xp.nan)), lost[..., 0]


def _status(ops: Ops, found: Results, tolerance: float) -> Array:
    xp = ops.xp
    std = xp.sqrt(ops.detach(ops.diagonal(found["cov"])))
    error = xp.maximum(found["mean_error"], found["std_error"])
    if "interval_error" in found:
        error = xp.maximum(error, 0.1 * found["interval_error"])
    status = xp.full_like(std[:, 0], float(Status.SLOW.value))
    status = xp.where(
        xp.all(error <= tolerance * std, axis=-1), float(Status.CONVERGED.value), status
    )
    status = xp.where(xp.all(xp.isfinite(std), axis=-1), status, float(Status.NOT_FINITE.value))
    return xp.where(found["nonfinite"] >= tolerance**2, float(Status.UNDEFINED.value), status)


@dataclass(frozen=True, eq=False)
class _FixedSampling(Task):
    """Takes the arrays of `UncertainPoints`. `count_outputs` is only called for an empty batch."""

    sampler: _Sampler
    width: int
    count_outputs: Callable[[], int]

    inline = True

    def shapes(self, layers: Layers, like: Array) -> list[Shape]:
        return list(self.sampler.request.plan.shapes(like.shape[-1], self.count_outputs()).values())

    def footprint(self, layers: Layers, like: Array) -> Footprint:
        entries = self.sampler.request.draws * max(self.width, like.shape[-1])
        return Footprint(entries, most_points=max(1, _BLOCK_ENTRIES // entries))

    def compute(self, engine: Engine, layers: Layers, arguments: Arrays) -> Arrays:
        return self.sampler.block(arguments)


def _model_for(
    model: Predictor, batch: Batch, frame: Frame | None, kernel: str, tries: bool
) -> _Model:
    """Return what evaluates the model. If `tries`, refuse a function that is random."""
    library = batch.library
    if isinstance(model, MLP):
        if library is NUMPY:
            return functools.partial(_of_host_function, NetworkRows(model, kernel))
        layers, remainders = working_layers(model, batch.inputs)
        remainder = remainders[0] if remainders else None
        functions = nonlinear_functions(model)
        return functools.partial(_of_network, library.traceable, functions, layers, remainder)
    if library is NUMPY or tries:
        f = RowFunction(model, batch.inputs.like, frame)
        tried_at = uncertain_inputs(on_host(batch, frame), pooled=True)
        if library is NUMPY:
            f.try_on(*tried_at)
            return functools.partial(_of_host_function, f)
        with contextlib.suppress(TracedResult), np.errstate(all="ignore"):
            f.try_on(*tried_at)
    return functools.partial(_of_function, library.traceable, model)


def sampled_with_fixed_draws(
    model: Predictor,
    request: Request,
    batch: Batch,
    frame: Frame | None,
    host_kernel: str,
    check: bool,
    progress: bool,
) -> Arrays:
    """Return the results in the order of the plan's `shapes`.

    NumPy computes in float64. Any other library does so only to add and factorise matrices.
    """
    library = batch.library
    like = batch.inputs.like
    is_traced = library.is_tracing(differentiable_arrays(model, batch))
    if not is_traced and any(term.marginals for term in batch.effects):
        check_distributions(on_host(batch, None))
    has_matrix = any([term.matrix is not None for term in input_terms(batch)])  # noqa: C419
    widens = library is NUMPY or (has_matrix and library.has_float64(library.device(like)))
    wide = batch.in_float64() if widens else batch
    groups = _pooled(wide)
    effects = [_errors(terms, like.shape[-1]) for terms in groups]
    spreads = [sum_of(wide, terms) for terms in groups]
    for term in output_terms(wide) if request.plan.draws_output_errors else ():
        effects.append(_errors([term], wide.arrays[str(term.std or term.cov)].shape[-1]))
        spreads.append(spread_of(wide, term))
    layouts = tuple([(len(x.marginals), x.touched, x.correlated) for x in effects])
    marginals = [
        x.name if isinstance(x.shape, str) else x for each in effects for x in each.marginals
    ]
    constants = library.constants(_constants, layouts, request.draws, request.plan.seed, *marginals)
    design = map(
        (wide if library is NUMPY else batch).inputs.adopt, constants[: len(Design._fields)]
    )
    rest = iter(constants[len(Design._fields) :])
    sampler = _Sampler(
        ops=library.traceable,
        request=request,
        model=_model_for(model, batch, frame, host_kernel, tries=check and not is_traced),
        effects=tuple(effects),
        on_inputs=len(groups),
        design=Design(*design),
        tables=[Tables(*[wide.inputs.adopt(next(rest)) for _ in Tables._fields]) for _ in effects],
        is_network=isinstance(model, MLP),
        has_kinks=isinstance(model, MLP) and any([f.kinks for f in nonlinear_functions(model)]),  # noqa: C419
    )
    row_index = on_host(batch, frame).arrays.get("row_index") if frame else None
    given = UncertainPoints(
        wide.arrays["mean"], wide.arrays.get(PREDICTION), row_index, (*spreads,)
    )
    points, names = Reduced.of(wide, given)
    width = max(widths(model)) if isinstance(model, MLP) else _ASSUMED_WIDTH
    task = _FixedSampling(sampler, width, lambda: places_of_outputs(model, batch, frame).count)
    results = tuple(map(batch.inputs.adopt, points.run(task, names, "portable", progress=progress)))
    if isinstance(model, MLP) and not all([f.is_continuous for f in nonlinear_functions(model)]):  # noqa: C419
        return refusing_gradients("estimate of a deep network with a step", model, batch, results)
    return results
