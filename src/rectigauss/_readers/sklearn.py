"""Fitted scikit-learn estimators."""

from typing import Any

import numpy as np

from .._folding import probe
from .._folding.refusals import at, unsupported
from .._folding.signal import Signal
from .._folding.transformers import as_table, fitted_input, name_of, transformed
from .._model.mlp import MLP
from .request import LoadRequest, activated


def _network(step: Any, x: Signal) -> Signal:
    if step.out_activation_ not in ("identity", "logistic", "softmax"):
        raise unsupported(f"the output activation {step.out_activation_!r}")
    for n, (weights, bias) in enumerate(zip(step.coefs_, step.intercepts_, strict=True)):
        x = (activated(x, step.activation) if n else x) @ weights + bias
    return activated(x, step.out_activation_)


def _apply(step: Any, x: Signal, inverse: bool = False) -> Signal:
    name = name_of(step)
    if name == "TransformedTargetRegressor":
        with at(name):
            return transformed(step.transformer_, _apply(step.regressor_, x), inverse=True)
    if name in ("MLPRegressor", "MLPClassifier"):
        with at(name):
            return _network(step, x)
    return transformed(step, x, inverse, _apply)


def _probe(estimator: Any, output: Signal, names: list[str] | None) -> None:
    if not (points := probe.points(output)).size:
        return
    method = next(x for x in ("predict_proba", "predict", "transform") if hasattr(estimator, x))
    try:
        expected = getattr(estimator, method)(as_table(np.concatenate(points), names))
    except Exception as error:  # The user's own functions may raise anything.
        raise ValueError(f"its {method} fails on probe points ({error!r})") from error
    expected = np.asarray(expected.toarray() if hasattr(expected, "toarray") else expected, float)
    if method == "predict_proba" and output.shape[1] == 1:
        expected = expected[:, -1]
    probe.compare(output, points, expected, probe.softmax if output.ending else np.asarray)


def read(estimator: Any, request: LoadRequest) -> MLP:
    request.expect_architecture()
    x, names = fitted_input(estimator)
    model = request.model(output := _apply(estimator, x), names)
    _probe(estimator, output, names)
    return model
