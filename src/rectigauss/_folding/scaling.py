"""Scaling that was kept outside a model, folded into its first and last layers."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arguments.align.columns import aligned
from .._arguments.align.unused import ModelInputs
from .._arguments.convert.arguments import bare_numbers, in_units
from .._arguments.convert.arrays import CommonArrays
from .._arguments.read.plain import plain_array
from .._core.ops import Affine, Array
from .._libraries import library_of
from .._libraries.caller import warn
from .._libraries.numpy import NUMPY
from . import probe, transformers
from .refusals import at
from .signal import Signal

InputNames: TypeAlias = Sequence[str] | None


def _is_transformer(x: Any) -> bool:
    return any(kind.__module__.startswith("sklearn.") for kind in type(x).__mro__)


def _pair(argument: str, given: Any, size: int, names: InputNames) -> tuple[Array, Array]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(
            f"{argument} is a {type(given).__name__}; expected a fitted scikit-learn transformer, "
            "or a pair (centre, scale) with scaled = (raw - centre) / scale"
        )
    pair = []
    for what, x in zip(("centre", "scale"), given, strict=True):
        name = f"the {what} of {argument}"
        with at(name):
            x = bare_numbers(in_units(aligned({"x": x}, ModelInputs(names=names), {}), {}))["x"]
        library = library_of(x) or NUMPY
        if library.wants_gradient(x):
            warn(f"{name} is taken as a constant, so no gradient will reach it; detach it")
        x = plain_array(name, library.to_numpy(x)).astype(np.float64)
        if x.size not in (1, size) or x.size != max(x.shape, default=1):
            raise ValueError(f"{name} has shape {x.shape}; expected one number or ({size},)")
        x = np.broadcast_to(x.ravel(), size)
        for n in np.flatnonzero(~np.isfinite(x) | ((x == 0) & (what == "scale")))[:1]:
            advice = "; for a constant that was not scaled, use 1" * bool(x[n] == 0)
            raise ValueError(f"entry [{n}] of {name} is {x[n]}{advice}")
        pair.append(x)
    return pair[0], pair[1]


def _in_float64(layer: Affine) -> tuple[CommonArrays, Array, Array]:
    """Convert a layer to float64, in its own library if that has the dtype."""
    library = library_of(layer[0]) or NUMPY
    a, c = layer
    if library.has_float64(library.device(a)):
        a = library.cast(a, library.xp.float64, library.device(a))
    elif not library.traced(a):
        a = library.to_numpy(a).astype(np.float64)
        library = NUMPY
    inputs = CommonArrays(library, {}, a)
    return inputs, a if a.ndim == 2 else a[:, None], library.xp.reshape(inputs.adopt(c), (-1,))


def _input_transformer(transformer: Any, names: InputNames) -> tuple[Signal, InputNames]:
    x, raw_names = transformers.fitted_input(transformer)
    points = probe.points(x := transformers.transformed(transformer, x))
    table = transformers.as_table(np.concatenate(points), raw_names)
    probe.compare(x, points, np.asarray(transformer.transform(table), float))
    if raw_names is None:
        return x, names if x.stage.width == x.shape[1] and x.base is None else None
    given = list(getattr(transformer, "get_feature_names_out", lambda: raw_names)())
    if names and set(given) & set(names):
        if sorted(given) != sorted(names):
            raise ValueError(f"it gives {given}, and the model's inputs are {list(names)}")
        x = x.rearranged(lambda y: y[:, [given.index(name) for name in names]])
    return x, raw_names


def with_raw_inputs(layer: Affine, scaling: Any, names: InputNames) -> tuple[Affine, InputNames]:
    """Return the first layer for raw inputs, and the names of those."""
    inputs, a, c = _in_float64(layer)
    matmul = inputs.library.matmul
    m = a.shape[0]
    if not _is_transformer(scaling):
        centre, scale = map(inputs.adopt, _pair("inputs", scaling, m, names))
        a = a / scale[:, None]
        return (a, c - matmul(centre, a)), names
    with at("inputs"), probe.unobserved():
        x, names = _input_transformer(scaling, names)
        if x.shape[1] != m:
            raise ValueError(f"it gives {x.shape[1]} values, and the model has {m} inputs")
    weights, bias = map(inputs.adopt, x.affine())
    return (matmul(weights, a), matmul(bias, a) + c), names


def with_raw_outputs(layer: Affine, scaling: Any) -> Affine:
    """Return the last layer for raw outputs."""
    inputs, a, c = _in_float64(layer)
    matmul = inputs.library.matmul
    q = a.shape[1]
    if not _is_transformer(scaling):
        centre, scale = map(inputs.adopt, _pair("outputs", scaling, q, None))
        return a * scale[None, :], c * scale + centre
    with at("outputs"), probe.unobserved():
        transformers.fitted_input(scaling)
        points = np.random.default_rng(0).normal(size=(1, 7, q))
        size = getattr(scaling, "n_components_", getattr(scaling, "n_features_in_", q))
        if size != q and transformers.name_of(scaling) != "Pipeline":
            raise ValueError(f"it takes {size} scaled values, and the model has {q} outputs")
        y = transformers.transformed(scaling, Signal.input((1, q)), inverse=True)
        probe.compare(y, points, np.asarray(scaling.inverse_transform(points[0].copy()), float))
    weights, bias = map(inputs.adopt, y.affine())
    return matmul(a, weights), matmul(c, weights) + bias
