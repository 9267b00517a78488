"""The uncertain inputs of a model, in each of the forms that the public functions take."""

import math
from typing import Any

from . import _faults
from ._backends.base import Backend, Job, Operand
from ._batch import Batch, Verdict
from ._core.ops import Array, Arrays
from ._inputs import gather
from ._labels import by_name
from ._model import MLP, check_points, parameters

_RANKS = {"mean": 1, "std": 1, "cov": 2, "corr": 2}


def uncertain_points(model: MLP, mean: Any, cov: Any, std: Any, corr: Any) -> Batch:
    """A batch of `mean` with `cov`, or with `std` as a vector and perhaps `corr`."""
    if not isinstance(model, MLP):
        raise TypeError(
            f"model is a {type(model).__name__}; expected an MLP, which rectigauss.load makes "
            "from a file or a fitted model"
        )
    if (cov is None) == (std is None):
        given = "neither" if cov is None else "both"
        raise ValueError(
            f"the uncertainty is either cov, or std with an optional corr; got {given}"
        )
    if cov is not None and corr is not None:
        raise ValueError("corr goes with std; cov already holds the correlations")
    forms = {name: x for name, x in dict(cov=cov, std=std, corr=corr).items() if x is not None}
    inputs = gather(by_name({"mean": mean, **forms}, model.input_names), parameters(model))
    arrays = inputs.arrays
    check_points(model, "mean", arrays["mean"])
    m = arrays["mean"].shape[-1]
    for name in forms:
        x = arrays[name]
        if name != "std" and tuple(x.shape[-2:]) != (m, m):
            advice = "; standard deviations go in std" if name == "cov" else ""
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}; expected a matrix (..., {m}, {m}), "
                f"as the model has {m} inputs{advice}"
            )
        if name == "std" and (x.ndim == 0 or x.shape[-1] != m):
            if x.ndim and x.shape[-1] != 1:
                raise ValueError(
                    f"std has shape {tuple(x.shape)}; expected one number or (..., {m}), "
                    f"as the model has {m} inputs"
                )
            arrays[name] = inputs.backend.xp.broadcast_to(x, (*x.shape[:-1], m))
    return Batch(inputs, _RANKS)


def argument_names(batch: Batch) -> list[str | None]:
    """Those of the mean, the scale and the matrix, with None for one that is absent."""
    matrix = next((name for name in ("cov", "corr") if name in batch.arrays), None)
    return ["mean", "std" if "std" in batch.arrays else None, matrix]


def _valid(backend: Backend, name: str, _: Any, x: Array) -> Arrays:
    xp = backend.xp
    if name == "std":
        return (~xp.any(_faults.negative(x), axis=-1),)
    valid = backend.valid_input(x)
    if name == "corr":
        valid = valid & ~xp.any(_faults.off_unit(backend.diagonal(x)), axis=-1)
    return (valid,)


def validate(batch: Batch) -> Array | None:
    """Checks each distinct std and matrix once. See `Batch.settle` for the result."""
    explain = {"std": _faults.explain_std, "cov": _faults.explain_cov, "corr": _faults.explain_corr}
    backend, verdicts = batch.backend, []
    for name in filter(None, argument_names(batch)[1:]):
        rows, lead = batch.rows(name)
        if batch.size:
            entries = math.prod(rows.shape[1:])
            job = Job(_valid, name, entries=8 * entries, passed=entries)
            (valid,) = backend.run(job, [Operand(backend.detach(rows))], rows.shape[0])
            verdicts.append(Verdict(name, backend.xp.reshape(valid, lead), explain[name]))
    return batch.settle(verdicts)
