"""Fitted scikit-learn transformers. Types are matched exactly: a subclass may do otherwise."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .refusals import Unsupported, at, unsupported
from .signal import Signal, joined

# Takes a step, a signal and whether to invert it.
Apply: TypeAlias = Callable[[Any, Signal, bool], Signal]
_SEARCHES = ("GridSearchCV", "RandomizedSearchCV")
_INNER = dict.fromkeys(_SEARCHES, "best_estimator_") | dict(TransformedTargetRegressor="regressor_")


def name_of(estimator: Any) -> str:
    kind = type(estimator)
    if isinstance(estimator, str) or estimator is None:
        return "passthrough"
    own = kind.__module__.startswith("sklearn.")
    return kind.__name__ if own else f"{kind.__module__}.{kind.__name__}"


def first_step(estimator: Any) -> Any:
    """Return the step that first saw the data, passing over any "passthrough"."""
    if inner := _INNER.get(name_of(estimator)):
        return first_step(getattr(estimator, inner))
    if name_of(estimator) != "Pipeline":
        return estimator
    steps = (first_step(s) for _, s in estimator.steps if name_of(s) != "passthrough")
    return next(steps, estimator)


def _scaler(step: Any, name: str) -> tuple[Any, Any]:
    """Return the centre and the scale of a scaler that computes (x - centre) / scale."""
    if name == "StandardScaler":
        return step.mean_ if step.with_mean else 0.0, step.scale_ if step.with_std else 1.0
    if name == "RobustScaler":
        centre = step.center_ if step.with_centering else 0.0
        return centre, step.scale_ if step.with_scaling else 1.0
    if name == "MinMaxScaler":
        return -step.min_ / step.scale_, 1 / step.scale_
    return 0.0, step.scale_


def _projection(step: Any, x: Signal, inverse: bool) -> Signal:
    centre = getattr(step, "mean_", 0.0)
    scale = np.ones(1)
    if getattr(step, "whiten", False):
        scale = np.sqrt(step.explained_variance_)
        if not inverse and scale.min() <= 1e-11 * max(scale.max(), np.abs(centre).max()):
            raise Unsupported(
                "whiten=True magnifies the rounding of a component that has no variance, as a "
                "constant or collinear column gives; fit it with fewer n_components"
            )
    if inverse:
        return (x * scale) @ step.components_ + centre
    return (x - centre) @ step.components_.T / scale


def _function(step: Any, x: Signal, inverse: bool) -> Signal:
    """Run the user's function on a signal, which succeeds only if the function is affine."""
    function, options = (
        (step.inverse_func, step.inv_kw_args) if inverse else (step.func, step.kw_args)
    )
    if function is None:
        return x
    refusal = unsupported(f"the function {getattr(function, '__name__', function)}")
    try:
        result = function(x, **(options or {}))
    except Exception as error:
        raise refusal from error
    if not isinstance(result, Signal) or result.ndim != 2 or result.shape[0] != 1:
        raise refusal
    return result


def _by_columns(step: Any, x: Signal, apply: Apply) -> Signal:
    parts = []
    for name, part, _ in step.transformers_:
        columns = list(step._transformer_to_input_indices[name])
        if columns and not (isinstance(part, str) and part == "drop"):
            with at(repr(name)):
                y = apply(part, x.rearranged(lambda y, own=columns: y[:, own]), False)  # type: ignore[misc]
            parts.append(y * (step.transformer_weights or {}).get(name, 1.0))
    if not parts:
        raise ValueError("it drops every column")
    return joined(parts, 1)


def transformed(step: Any, x: Signal, inverse: bool = False, apply: Apply | None = None) -> Signal:
    """Apply a step, or its inverse. `apply` handles the steps inside it, if it is given."""
    name = name_of(step)
    apply = apply or transformed
    if name == "passthrough":
        return x
    if name == "Pipeline":
        for _, part in reversed(step.steps) if inverse else step.steps:
            x = apply(part, x, inverse)
        return x
    if name in _SEARCHES:
        return apply(step.best_estimator_, x, inverse)
    with at(name):
        if name in ("StandardScaler", "RobustScaler", "MinMaxScaler", "MaxAbsScaler"):
            # The inverse of a scaler does not clip.
            if not inverse and getattr(step, "clip", False):
                raise unsupported("clip=True")
            centre, scale = _scaler(step, name)
            return x * scale + centre if inverse else (x - centre) / scale
        if name in ("PCA", "IncrementalPCA", "TruncatedSVD"):
            return _projection(step, x, inverse)
        if name == "FunctionTransformer":
            return _function(step, x, inverse)
        if name == "ColumnTransformer" and not inverse:
            return _by_columns(step, x, apply)
        if type(step).__module__.startswith("sklearn.feature_selection.") and not inverse:
            return x.rearranged(lambda y: y[:, step.get_support()])
        raise unsupported()


def _count_inputs(step: Any) -> int:
    """Return a step's number of inputs, which releases before 0.23 did not store."""
    if hasattr(step, "n_features_in_"):
        return int(step.n_features_in_)
    for name in ("coefs_", "scale_", "mean_", "center_", "components_", "variances_", "scores_"):
        if (x := getattr(step, name, None)) is not None:
            return len(x[0]) if name == "coefs_" else np.shape(x)[-1]
    raise unsupported(name_of(step))


def fitted_input(estimator: Any) -> tuple[Signal, list[str] | None]:
    """Return the signal of an estimator's input, and the names of its columns if it has any."""
    from sklearn.utils.validation import check_is_fitted

    check_is_fitted(estimator)
    names = getattr(first := first_step(estimator), "feature_names_in_", None)
    return Signal.input((1, _count_inputs(first))), None if names is None else list(names)


def as_table(x: np.ndarray, names: list[str] | None) -> Any:
    """Copy the points into the form in which an estimator with these names was given them."""
    if names is not None:
        with contextlib.suppress(ImportError):
            return importlib.import_module("pandas").DataFrame(x, columns=names, copy=True)
        return importlib.import_module("polars").DataFrame(x, names, orient="row")
    return x.copy()
