"""The uncertain inputs of a model, in each of the forms that the public functions take."""

from collections.abc import Callable, Sequence
from typing import Any

from .._core.exact.layer import Affine
from .._core.ops import Array
from .._libraries.numpy import NUMPY
from . import faults, percentages
from .batch import Batch, Verdict
from .inputs import Inputs, gather
from .labels import RANKS, aligned
from .unused import unused_inputs, without_gaps, without_text

_EXPLANATIONS: dict[str, Callable[[Array], str]] = {
    "std": faults.explain_std,
    "cov": faults.explain_cov,
    "corr": faults.explain_corr,
}


def model_inputs(
    arguments: dict[str, Any], layers: Sequence[Affine], names: Sequence[str] | None
) -> Inputs:
    """The arrays for a model with these layers, or none, and names. The first holds the points."""
    first = next(iter(arguments))
    if unused := unused_inputs(layers):
        arguments = arguments | {first: without_text(arguments[first], unused, len(layers[0][0]))}
    inputs = gather(aligned(arguments, names, unused), sum(layers, ()))
    if unused and inputs.library is NUMPY:
        arrays = {
            name: without_gaps(x, RANKS[name], unused, len(layers[0][0]), "corr" in name)
            for name, x in inputs.arrays.items()
        }
        inputs = Inputs(NUMPY, arrays, arrays[first])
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


def uncertain_points(
    layers: Sequence[Affine],
    names: Sequence[str] | None,
    mean: Any,
    cov: Any,
    std: Any,
    corr: Any,
    **shared: Any,
) -> Batch:
    """A batch of `mean` with `cov`, or with `std` as a vector and perhaps `corr`.

    The keywords are those of `joint`, for the error that points share.
    """
    if (cov is None) == (std is None):
        raise ValueError(
            "the uncertainty is either cov, or std with an optional corr; got "
            + ("neither" if cov is None else "both")
        )
    if cov is not None and corr is not None:
        raise ValueError("corr goes with std; cov already holds the correlations")
    given = ("cov", cov), ("std", std), ("corr", corr), *shared.items()
    forms = {name: x for name, x in given if x is not None}
    relative = {}
    for name in ("std", "shared"):
        if isinstance(x := forms.get(name), percentages.HOLDERS) and percentages.has_percentage(x):
            forms[name], relative[name] = percentages.parts(name, x)
    inputs = model_inputs({"mean": mean, **forms}, layers, names)
    arrays = inputs.arrays
    m = arrays["mean"].shape[-1]
    why = f"as the model has {m} inputs" if layers else f"as a point of mean has {m} numbers"
    for name in forms:
        x = arrays[name]
        if name == "shared_corr" and tuple(x.shape) != (m, m):
            raise ValueError(f"{name} has shape {tuple(x.shape)}; expected ({m}, {m}), {why}")
        if RANKS[name] == 2 and tuple(x.shape[-2:]) != (m, m):
            advice = "; standard deviations go in std" if name == "cov" else ""
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}; expected a matrix (..., {m}, {m}), "
                f"{why}{advice}"
            )
        if RANKS[name] == 1 and (x.ndim == 0 or x.shape[-1] != m):
            if x.ndim and x.shape[-1] != 1:
                raise ValueError(
                    f"{name} has shape {tuple(x.shape)}; expected one number or (..., {m}), {why}"
                )
            arrays[name] = inputs.library.xp.broadcast_to(x, (*x.shape[:-1], m))
    for name, part in relative.items():
        part = model_inputs({"mean": mean, name: part}, layers, names).arrays[name]
        with inputs.library.scope(x := arrays["mean"]):
            both = arrays[name], inputs.adopt(part), abs(x) if name == "std" else x
            absolute, part, x = inputs.library.xp.broadcast_arrays(*both)
            arrays[name] = absolute + part * x
    batch = Batch(inputs, RANKS)
    if corr is not None and not inputs.library.lazy:
        _settle_constants(batch)
    return batch


def _settle_constants(batch: Batch) -> None:
    """The correlations of a constant input are NaN, as pandas gives them, and count for nothing."""
    with batch.library.scope(batch.inputs.like):
        if settled := batch.library.settle_constants(batch.distinct("std"), batch.distinct("corr")):
            batch.arrays["std"], batch.arrays["corr"] = settled


def argument_names(batch: Batch) -> list[str | None]:
    """Those of the mean, the scale and the matrix, with None for one that is absent."""
    given = batch.arrays
    matrix = "cov" if "cov" in given else "corr" if "corr" in given else None
    return ["mean", "std" if "std" in given else None, matrix]


def verdicts(batch: Batch, kernel: str) -> list[Verdict]:
    """On each distinct std and matrix, once. Nothing waits for them yet."""
    if batch.size == 0:
        return []
    names = [name for name in _EXPLANATIONS if name in batch.arrays]
    flags = batch.judge(names, kernel)
    return [Verdict(name, flags[n], _EXPLANATIONS[name]) for n, name in enumerate(names)]


def validate(batch: Batch, kernel: str) -> Array | None:
    """Checks the uncertainty. See `Batch.settle` for the result."""
    return batch.settle(verdicts(batch, kernel))
