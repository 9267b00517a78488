"""Scaling that was kept outside a model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import preprocessing as pre
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

import rectigauss as rg
import truth
from sources import X, Y

NAMES = ["a", "b", "c"]


@pytest.fixture
def model(rng):
    return rg.MLP(truth.network(rng, 3, 5, 3).layers, "tanh", input_names=NAMES)


def test_pairs(model):
    centre = np.array([5.0, -2, 9])
    scale = np.array([1, -3, 0.5])
    before = model(X)
    raw = model.scaled(inputs=(centre, scale), outputs=(100, [1, 2, 3]))
    assert_allclose(raw(X), model((X - centre) / scale) * [1, 2, 3] + 100)
    inner = rg.propagate(model, (X - centre) / scale, std=0.1 / abs(scale))
    assert_allclose(rg.propagate(raw, X, std=0.1).std, inner.std * [1, 2, 3])
    assert (raw.input_names, raw.activation) == (model.input_names, model.activation)
    assert (model(X) == before).all()
    labelled = [pd.Series(x, NAMES)[::-1] for x in (centre, scale)]
    assert_allclose(model.scaled(labelled)(X), model((X - centre) / scale))
    assert_allclose(rg.MLP([([2], 1)]).scaled((1, 2), (3, 4))([5]), [23])


@pytest.mark.parametrize(
    "make",
    [
        pre.StandardScaler,
        lambda: pre.MinMaxScaler((-1, 1)),
        lambda: make_pipeline(pre.RobustScaler(), PCA(whiten=True)),
    ],
)
def test_transformers(model, make):
    inputs = make().fit(X)
    outputs = make().fit(Y)
    expected = outputs.inverse_transform(model(inputs.transform(X)))
    assert_allclose(model.scaled(inputs=inputs, outputs=outputs)(X), expected)


def test_a_transformer_with_names_in_another_order(model):
    frame = pd.DataFrame(X, columns=NAMES)
    raw = model.scaled(inputs=pre.StandardScaler().fit(frame[["c", "a", "b"]]))
    assert_allclose(raw(frame), model((X - X.mean(0)) / X.std(0)))


def test_a_large_offset_is_folded_in_float64():
    model = rg.MLP([(np.ones((1, 1), "float32"), np.zeros(1, "float32"))])
    assert_allclose(model.scaled((1550.001, 0.013))([1550.014]), [1], rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (dict(inputs=(0, [1, 0, 1])), ValueError, r"entry \[1\] of the scale of inputs is 0"),
        (dict(outputs=(np.nan, 1)), ValueError, "the centre of outputs is nan"),
        (dict(inputs=([1, 2], 1)), ValueError, r"shape \(2,\); expected one number or \(3,\)"),
        (dict(inputs=np.ones(3)), TypeError, "a pair"),
        (dict(inputs=pre.StandardScaler()), ValueError, "not fitted"),
        (dict(inputs=pre.PowerTransformer().fit(X)), ValueError, "PowerTransformer"),
        (dict(inputs=pre.StandardScaler().fit(X[:, :2])), ValueError, "gives 2 values"),
        (dict(outputs=pre.StandardScaler().fit(Y[:, :1])), ValueError, "takes 1 scaled values"),
    ],
)
def test_refusals(model, options, error, message):
    with pytest.raises(error, match=message):
        model.scaled(**options)
