"""Checks the shape of each array against the model."""

from collections.abc import Mapping

from ..._core.ops import Array
from ..align.places import Places
from ..align.unused import ModelInputs
from ..convert.arrays import CommonArrays
from ..roles import RANKS, role


def check_points(name: str, points: Array, model: ModelInputs) -> None:
    """Raise unless the last axis of the points has one entry for each input."""
    shape = tuple(points.shape)
    if not model.layers and (points.ndim < 1 or shape[-1] < 1):
        raise ValueError(
            f"mean has shape {shape}; expected (..., m), with the m inputs of a point "
            "along its last axis"
        )
    if model.layers and (points.ndim < 1 or shape[-1] != model.size):
        m = model.size
        raise ValueError(
            f"{name} has shape {shape}; expected (..., {m}), as the model has {m} inputs"
        )


def with_checked_shapes(
    common: CommonArrays, model: ModelInputs, outputs: Mapping[str, Places]
) -> dict[str, Array]:
    """Check the points and each array of their uncertainty. A single std is repeated m times."""
    first, *others = common.arrays
    check_points(first, common.prototype, model)
    m = common.prototype.shape[-1]
    why = f"as the model has {m} inputs" if model.layers else f"as a point of mean has {m} numbers"
    arrays = {first: common.prototype}
    for name in others:
        if name in outputs:
            q = outputs[name].count
            arrays[name] = _shaped(common, name, q, f"as the model has {q} outputs")
        else:
            arrays[name] = _shaped(common, name, m, why)
    return arrays


def _shaped(inputs: CommonArrays, name: str, m: int, why: str) -> Array:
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
