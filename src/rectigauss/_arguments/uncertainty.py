"""The uncertain inputs of a model, in each of the forms that the public functions take."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.exact.layer import Affine
from .._core.ops import Array
from .._libraries import library_of
from .._libraries.numpy import NUMPY
from . import faults, percentages
from .batch import Batch, Verdict
from .carriers import is_plain
from .effects import Reading
from .inputs import Inputs, gather, plain_array
from .labels import RANKS, InputOrder, aligned, read_points
from .places import Places
from .terms import INPUTS, Term, role
from .unused import unused_inputs, without_gaps, without_text

# The mean of a SciPy distribution may differ from the input's by this part of its std.
_SAME_MEAN = 1e-6
# Without effects, these are the terms for the names of a scale and of a matrix.
_PLAIN_TERMS = {
    ("std", None): Term(INPUTS, std="std"),
    ("std", "corr"): Term(INPUTS, std="std", corr="corr"),
    (None, "cov"): Term(INPUTS, cov="cov"),
}


def model_inputs(
    arguments: dict[str, Any],
    layers: Sequence[Affine],
    names: Sequence[str] | None,
    reading: Reading | None = None,
) -> Inputs:
    """The arrays for a model with these layers, or none, and names. The first holds the points."""
    first = next(iter(arguments))
    if unused := unused_inputs(layers):
        arguments = arguments | {first: without_text(arguments[first], unused, len(layers[0][0]))}
    if reading is None:
        inputs = gather(aligned(arguments, names, unused), sum(layers, ()))
    else:
        outputs = {name: places.order for name, places in reading.outputs.items()}
        given = aligned(arguments | reading.arguments, names, unused, outputs)
        inputs = _with_effects(given, reading, sum(layers, ()))
    if unused:
        inputs = _without_gaps(inputs, layers, unused, reading.terms if reading else ())
    x = inputs.like
    if not layers and (x.ndim < 1 or x.shape[-1] < 1):
        raise ValueError(
            f"mean has shape {tuple(x.shape)}; expected (..., m), with the m inputs of a point "
            "along its last axis"
        )
    if layers and (x.ndim < 1 or x.shape[-1] != layers[0][0].shape[0]):
        m = layers[0][0].shape[0]
        raise ValueError(
            f"{first} has shape {tuple(x.shape)}; expected (..., {m}), as the model has {m} inputs"
        )
    return inputs


def _with_effects(given: dict[str, Any], reading: Reading, weights: Sequence[Array]) -> Inputs:
    """Gather the arrays. An effect's NumPy arrays follow the points, so that it serves any call."""
    following = dict(reading.constants)
    for name in reading.arguments:
        if library_of(given[name]) in (None, NUMPY):
            following[name] = plain_array(name, given.pop(name))
    inputs = gather(given, weights)
    inputs.arrays.update({name: inputs.adopt(x) for name, x in following.items()})
    return inputs


def _without_gaps(
    inputs: Inputs, layers: Sequence[Affine], unused: Sequence[int], terms: Sequence[Term]
) -> Inputs:
    if inputs.library is not NUMPY:
        return inputs
    on_output = [x for term in terms if term.on_output for x in (term.std, term.matrix)]
    arrays = {
        name: x
        if name in on_output or role(name) in ("lower", "upper")
        else without_gaps(x, RANKS[role(name)], unused, len(layers[0][0]), "corr" in role(name))
        for name, x in inputs.arrays.items()
    }
    return Inputs(NUMPY, arrays, next(iter(arrays.values())))


def input_places(layers: Sequence[Affine], names: Sequence[str] | None, mean: Any) -> Places:
    """Return the inputs of a model with these layers, or of a function with none."""
    unused = unused_inputs(layers)

    def find_order() -> InputOrder:
        order = InputOrder(names, unused)
        if not is_plain(mean) and getattr(mean, "dtype", None) != np.dtype(object):
            read_points("mean", mean, order)  # which learns the names of the columns
        return order

    like = layers[0][0] if layers else model_inputs({"mean": mean}, (), None).like
    return Places("input", like.shape[0 if layers else -1], find_order)


def uncertain_points(
    layers: Sequence[Affine],
    names: Sequence[str] | None,
    find_outputs: Callable[[], Places],
    mean: Any,
    cov: Any,
    std: Any,
    corr: Any,
    distribution: Any = "normal",
    effects: Any = None,
    shared: Any = None,
    shared_corr: Any = None,
) -> Batch:
    """Return a batch of `mean` with its uncertainty, for a model with these layers or a function.

    Its `effects` are empty if `cov`, or `std` and `corr`, describe a Gaussian and there is no more.
    The last two arguments are those of `joint`.
    """
    if cov is not None and std is not None:
        raise ValueError("the uncertainty is either cov, or std with an optional corr; got both")
    if cov is not None and corr is not None:
        raise ValueError("corr goes with std; cov already holds the correlations")
    reading = None
    is_normal = isinstance(distribution, str) and distribution == "normal"
    if not (is_normal and effects is None and shared is None):
        reading = Reading(input_places(layers, names, mean), find_outputs)
        if not (is_normal and cov is None and std is None and corr is None):
            reading.add_inputs(cov, std, corr, distribution)
        if shared is not None:
            reading.add_shared(shared_corr is not None)
        reading.add_effects({} if effects is None else effects)
    if cov is None and std is None and not (reading and reading.terms):
        raise ValueError(
            "the uncertainty is either cov, or std with an optional corr, or effects; got neither"
        )
    given = dict(cov=cov, std=std, corr=corr, shared=shared, shared_corr=shared_corr)
    forms = {name: x for name, x in given.items() if x is not None}
    relative = {}
    for name in ("std", "shared"):
        if isinstance(x := forms.get(name), percentages.HOLDERS) and percentages.has_percentage(x):
            forms[name], relative[name] = percentages.parts(name, x)
    inputs = model_inputs({"mean": mean, **forms}, layers, names, reading)
    arrays = inputs.arrays
    m = arrays["mean"].shape[-1]
    why = f"as the model has {m} inputs" if layers else f"as a point of mean has {m} numbers"
    for name in list(arrays)[1:]:
        if reading and name in reading.outputs:
            q = reading.outputs[name].count
            arrays[name] = _shaped(inputs, name, q, f"as the model has {q} outputs")
        else:
            arrays[name] = _shaped(inputs, name, m, why)
    for name, part in relative.items():
        part = model_inputs({"mean": mean, name: part}, layers, names).arrays[name]
        with inputs.library.scope(x := arrays["mean"]):
            parts = arrays[name], inputs.adopt(part), abs(x) if name == "std" else x
            absolute, part, x = inputs.library.xp.broadcast_arrays(*parts)
            arrays[name] = absolute + part * x
    if reading is None:
        return _settled(Batch(inputs, RANKS))
    return _settled(Batch(inputs, _ranks_of(arrays), tuple(reading.terms)))


def _shaped(inputs: Inputs, name: str, m: int, why: str) -> Array:
    """Return one array of the uncertainty, with a single std repeated for the m inputs."""
    x = inputs.arrays[name]
    if name == "shared_corr" and tuple(x.shape) != (m, m):
        raise ValueError(f"{name} has shape {tuple(x.shape)}; expected ({m}, {m}), {why}")
    if RANKS[role(name)] == 2:
        if tuple(x.shape[-2:]) != (m, m):
            advice = "; standard deviations go in std" if role(name) == "cov" else ""
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}; expected a matrix (..., {m}, {m}), "
                f"{why}{advice}"
            )
    elif x.ndim == 0 or x.shape[-1] != m:
        if x.ndim and x.shape[-1] != 1:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}; expected one number or (..., {m}), {why}"
            )
        return inputs.library.xp.broadcast_to(x, (*x.shape[:-1], m))
    return x


def _ranks_of(arrays: Mapping[str, Array]) -> dict[str, int]:
    return {name: RANKS[role(name)] for name in arrays}


def _settled(batch: Batch) -> Batch:
    """The correlations of a constant input are NaN, as pandas gives them, and count for nothing."""
    inputs = batch.inputs
    for term in () if inputs.library.lazy else terms_of(batch):
        if (
            term.corr
            and term.std
            and not (term.relative or term.shared or term.corr in term.trusted)
        ):
            with batch.library.scope(inputs.like):
                given = batch.distinct(term.std), batch.distinct(term.corr)
                if settled := batch.library.settle_constants(*given):
                    batch.arrays[term.std], batch.arrays[term.corr] = settled
    return batch


def batch_of_blocks(
    layers: Sequence[Affine], terms: tuple[Term, ...], blocks: Mapping[str, Array]
) -> Batch:
    """Return the batch for one block of each array of a lazy batch, which had these terms."""
    inputs = gather({"mean": blocks["mean"], **blocks})
    if unused := unused_inputs(layers):
        inputs = _without_gaps(inputs, layers, unused, terms)
    return _settled(Batch(inputs, _ranks_of(inputs.arrays), terms))


def argument_names(batch: Batch) -> list[str | None]:
    """Name the mean, the scale and the matrix of a batch without effects. None is for no array."""
    given = batch.arrays
    matrix = "cov" if "cov" in given else "corr" if "corr" in given else None
    return ["mean", "std" if "std" in given else None, matrix]


def terms_of(batch: Batch) -> tuple[Term, ...]:
    """Return the effects of a batch. Without any, its Gaussian is the effect "inputs"."""
    if batch.effects:
        return batch.effects
    _, scale, matrix = argument_names(batch)
    return (_PLAIN_TERMS[scale, matrix],)


def verdicts(batch: Batch, kernel: str) -> list[Verdict]:
    """On each distinct std and matrix, once. Nothing waits for them yet."""
    found = []
    for term in terms_of(batch) if batch.size else ():
        names = ("std", term.std), ("cov", term.cov), ("corr", term.corr)
        if forms := {form: name for form, name in names if name and name not in term.trusted}:
            flags = batch.judge(forms, kernel)
            for n, (form, name) in enumerate(forms.items()):
                found.append(Verdict(name, flags[n], faults.explanation(form, role(name))))
        if term.means:
            found.append(_verdict_on_means(batch, term))
    return found


def _verdict_on_means(batch: Batch, term: Term) -> Verdict:
    """Judge whether each distribution that came with a mean has the mean of its input."""
    xp = batch.library.xp
    levels = batch.distinct(term.levels)
    means = np.array(term.means)
    std = batch.library.detach(batch.arrays[str(term.std)])
    epsilon = 4 * float(xp.finfo(levels.dtype).eps)
    for _ in range(std.ndim - 1):  # Where a distribution sets the std, it is the same for all.
        std = std[0, ...]
    allowed = _SAME_MEAN * std + batch.inputs.adopt(np.where(means, epsilon * abs(means), np.inf))
    levels, centres, allowed = xp.broadcast_arrays(levels, batch.inputs.adopt(means), allowed)
    explain = functools.partial(faults.explain_means, term.name, means)
    return Verdict(term.levels, ~xp.any(xp.abs(levels - centres) > allowed, axis=-1), explain)


def validate(batch: Batch, kernel: str) -> Array | None:
    """Checks the uncertainty. See `Batch.settle` for the result."""
    return batch.settle(verdicts(batch, kernel))
