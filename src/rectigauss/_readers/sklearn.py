"""Fitted scikit-learn estimators. Types are matched exactly: a subclass may predict otherwise."""

from typing import Any

import numpy as np

from .._model import MLP
from .signal import Signal, at, unsupported


def _name(estimator: Any) -> str:
    kind = type(estimator)
    if isinstance(estimator, str) or estimator is None:
        return "passthrough"
    return (
        kind.__name__
        if kind.__module__.startswith("sklearn.")
        else f"{kind.__module__}.{kind.__name__}"
    )


def _scaler(step: Any, name: str) -> tuple[Any, Any]:
    """The centre and the spread of a scaler that computes (x - centre) / spread."""
    if name == "StandardScaler":
        return step.mean_ if step.with_mean else 0.0, step.scale_ if step.with_std else 1.0
    if name == "RobustScaler":
        return (
            step.center_ if step.with_centering else 0.0,
            step.scale_ if step.with_scaling else 1.0,
        )
    if name == "MinMaxScaler":
        return -step.min_ / step.scale_, 1 / step.scale_
    return 0.0, step.scale_


def _projection(step: Any, x: Signal, inverse: bool) -> Signal:
    centre, spread = getattr(step, "mean_", 0.0), np.ones(1)
    if getattr(step, "whiten", False):
        spread = np.sqrt(step.explained_variance_)
    if inverse:
        return (x * spread) @ step.components_ + centre
    return (x - centre) @ step.components_.T / np.maximum(spread, np.finfo(spread.dtype).eps)


def _function(step: Any, x: Signal, inverse: bool) -> Signal:
    """Runs the user's function on a signal, which succeeds only if the function is affine."""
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


def _activated(x: Signal, name: str) -> Signal:
    if name not in ("relu", "identity", "tanh", "logistic"):
        raise unsupported(f"the activation {name!r}")
    return x.activated("sigmoid" if name == "logistic" else name)


def _network(step: Any, x: Signal) -> Signal:
    for n, (weights, bias) in enumerate(zip(step.coefs_, step.intercepts_, strict=True)):
        x = (_activated(x, step.activation) if n else x) @ weights + bias
    if step.out_activation_ == "softmax":
        return x.ended("softmax")
    if step.out_activation_ == "logistic":
        return x.activated("sigmoid")
    if step.out_activation_ != "identity":
        raise unsupported(f"the output activation {step.out_activation_!r}")
    return x


def _apply(step: Any, x: Signal, inverse: bool = False) -> Signal:
    name = _name(step)
    if name == "passthrough":
        return x
    if name == "Pipeline":
        for _, part in reversed(step.steps) if inverse else step.steps:
            x = _apply(part, x, inverse)
        return x
    if name in ("GridSearchCV", "RandomizedSearchCV"):
        return _apply(step.best_estimator_, x)
    with at(name):
        if name == "TransformedTargetRegressor":
            return _apply(step.transformer_, _apply(step.regressor_, x), inverse=True)
        if name in ("MLPRegressor", "MLPClassifier"):
            return _network(step, x)
        if name in ("StandardScaler", "RobustScaler", "MinMaxScaler", "MaxAbsScaler"):
            if not inverse and getattr(step, "clip", False):  # the inverse does not clip
                raise unsupported("clip=True")
            centre, spread = _scaler(step, name)
            return x * spread + centre if inverse else (x - centre) / spread
        if name in ("PCA", "IncrementalPCA", "TruncatedSVD"):
            return _projection(step, x, inverse)
        if name == "FunctionTransformer":
            return _function(step, x, inverse)
        raise unsupported()


def _first(estimator: Any) -> Any:
    """The step that first saw the data. A pipeline that starts with "passthrough" does not say."""
    if _name(estimator) != "Pipeline":
        return estimator
    return next((_first(s) for _, s in estimator.steps if _name(s) != "passthrough"), estimator)


def read(estimator: Any, logits: bool) -> MLP:
    from sklearn.utils.validation import check_is_fitted

    check_is_fitted(estimator)
    first = _first(estimator)
    if not hasattr(first, "n_features_in_"):
        raise unsupported(_name(first))
    output = _apply(estimator, Signal.input((1, first.n_features_in_)))
    return output.model(logits, getattr(first, "feature_names_in_", None))
