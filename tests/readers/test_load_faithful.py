"""Models that do more than their steps show. Each must match its source, or be refused."""

import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from torch import nn
from torch.nn import functional

import rectigauss as rg
from libraries import need, shared
from rectigauss._folding import probe
from rectigauss._readers.onnx import operators
from sources import (
    Chain,
    X,
    Y,
    around,
    assert_predicts_like_the_runtime,
    hidden,
    mlp,
    sequence,
    targeted,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize(
    "activation",
    [
        lambda z: z.clamp(-1e20, 1e20),
        lambda z: z.clamp(max=1e18),
        lambda z: z.clamp(-1e9, 0.5),
        lambda z: z.relu().clamp(max=1e30),
    ],
)
def test_modules_that_match(activation):
    module = around(activation).double()
    expected = module(torch.tensor(X)).detach().reshape(len(X), -1)
    assert_allclose(rg.load(module)(X), expected, rtol=1e-12, atol=1e-13)


def test_an_index_follows_the_order_of_pytorch():
    layer = nn.Linear(3, 24).double()
    module = Chain(lambda m, x: m.first(x).view(-1, 2, 3, 4)[:, 0, :, [1, 2]])
    module.first = layer
    assert_allclose(rg.load(module)(X), module(torch.tensor(X)).detach().reshape(len(X), -1))


def through_a_view(m, x):
    h = m.first(x)
    g = h[:, :2]
    g *= 10
    return h


def through_another_name(m, x):
    r = h = m.first(x)
    h += m.second(h)
    return h + r


def through_a_dropout(m, x):
    h = m.first(x)
    return functional.relu(functional.dropout(h, training=False), inplace=True) + h.relu()


def counting(m, x):
    m.centre += 1
    return m.first(x) + m.centre


MORE = "does something more"


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (through_a_view, MORE),
        (through_another_name, MORE),
        (through_a_dropout, "in place"),
        (lambda m, x: m.first(x) + torch.randn(3), "random"),
        (lambda m, x: m.first(x) + 1e-6 * torch.randn(3), "random"),
        (lambda m, x: m.first(x) * np.random.uniform(1, 2), "random"),
        (lambda m, x: x @ functional.dropout(m.matrix, 0.5), "random"),
        (counting, "changes with each call"),
        (lambda m, x: m.first(2 * x if isinstance(x, torch.Tensor) else x), MORE),
        (lambda m, x: m.first(x / x.shape[0]), MORE),
        (lambda m, x: m.first(x[:, -3:]), "number of its inputs is not known"),
    ],
)
def test_modules_that_are_refused(forward, message):
    torch.manual_seed(0)
    module = Chain(forward)
    before = pickle.dumps({name: x.numpy() for name, x in module.state_dict().items()})
    with pytest.raises(ValueError, match=message):
        rg.load(module)
    assert pickle.dumps({name: x.numpy() for name, x in module.state_dict().items()}) == before


def test_a_module_without_values():
    with pytest.raises(ValueError, match="meta device"):
        rg.load(sequence(nn.ReLU()).to("meta"))


def test_the_probe_works_at_the_scale_of_the_model():
    def forward(m, x):  # about 0, every unit is dead, and nothing shows
        h = m.first((x - 1e6) / 1e-2).relu()
        return m.second(1.01 * h if isinstance(h, torch.Tensor) else h)

    module = Chain(forward)
    module.first.weight.data.abs_()
    with pytest.raises(ValueError, match=MORE):
        rg.load(module)
    module.steps = lambda m, x: m.second(m.first((x - 1e6) / 1e-2).relu())
    assert rg.load(module).activation == ("relu",)


def test_loading_leaves_the_source_and_the_random_state_alone():
    def state():
        return pickle.dumps(
            (random.getstate(), np.random.get_state(), torch.get_rng_state().numpy())
        )

    def forward(m, x):
        random.random(), np.random.rand(), torch.rand(1)
        return m.first(x)

    module = Chain(forward).half()
    pipeline = make_pipeline(pre.StandardScaler(copy=False), mlp()).fit(X.copy(), Y)
    before = state(), pickle.dumps(pipeline), set(vars(module))
    rg.load(module), rg.load(pipeline)
    assert (state(), pickle.dumps(pipeline), set(vars(module))) == before
    assert module.training
    assert {x.dtype for x in module.parameters()} == {torch.float16}


FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.mark.parametrize(
    ("function", "data", "message"),
    [
        (lambda x: 2 * x if isinstance(x, np.ndarray) else x, X, MORE),
        (lambda x: x / x.shape[0], X, MORE),
        (lambda x: x * (x != -999), X, "the function <lambda>"),
        (lambda x: x * pd.Series([1.0, 2, 3], ["c", "b", "a"]), FRAME, MORE),
    ],
)
def test_functions_that_are_refused(function, data, message):
    with pytest.raises(ValueError, match=message):
        rg.load(make_pipeline(pre.FunctionTransformer(function), mlp()).fit(data, Y))


@pytest.mark.parametrize("extra", [np.full(len(X), 3.0), X[:, 0] + X[:, 1]])
def test_whitening_a_component_without_variance(extra):
    x = np.column_stack([X, extra])
    with pytest.raises(ValueError, match="no variance"):
        rg.load(make_pipeline(PCA(whiten=True, svd_solver="full"), mlp()).fit(x, Y))
    pipeline = make_pipeline(PCA(3, whiten=True), mlp()).fit(x, Y)
    assert_allclose(rg.load(pipeline)(x), pipeline.predict(x))


@pytest.mark.filterwarnings("ignore")
def test_a_target_transformer_in_a_search():
    search = GridSearchCV(pre.StandardScaler(), {"with_mean": [True]}, scoring=lambda *_: 0, cv=2)
    estimator = targeted(transformer=search, check_inverse=False).fit(X, Y)
    assert_allclose(rg.load(estimator)(X), estimator.predict(X))


def test_columns_that_are_picked_by_name():
    steps = [("one", pre.StandardScaler(), ["c"]), ("two", pre.MinMaxScaler(), ["b", "a"])]
    pipeline = make_pipeline(ColumnTransformer(steps), mlp()).fit(FRAME, Y)
    assert_allclose(rg.load(pipeline)(FRAME[["b", "c", "a"]]), pipeline.predict(FRAME))
    steps[0] = ("one", pre.QuantileTransformer(n_quantiles=5), ["c"])
    with pytest.raises(ValueError, match="'one': QuantileTransformer"):
        rg.load(make_pipeline(ColumnTransformer(steps), mlp()).fit(FRAME, Y))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("classes", [2, 3])
def test_the_logits_of_an_exported_classifier(tmp_path, classes):
    classifier = MLPClassifier((3,), max_iter=3, random_state=0).fit(X, np.arange(40) % classes)
    graph = need("skl2onnx").to_onnx(classifier, X.astype("float32"))
    (path := tmp_path / "model.onnx").write_bytes(graph.SerializeToString())
    expected = rg.load(classifier, logits=True)(X)
    assert_allclose(rg.load(path, logits=True)(X), expected, atol=1e-5)


WHOLE = "(int64[N, 3] x) => (float[N, 3] y)"


@pytest.mark.parametrize(
    ("body", "options", "inputs"),
    [
        (hidden("r = Relu(z) s = Sigmoid(r) h = Clip(s, low, high)"), dict(low=0.0, high=1.0), 3),
        (hidden("h = Clip(z, low, high)"), dict(low=-1e20, high=1e20), 3),
        (hidden("h = Min(z, high)"), dict(high=1e18), 3),
        ("s = Sub(x, two) y = Cast<to=1>(s)", dict(signature=WHOLE, two=2), 3),
        (
            "f = Flatten<axis=0>(x) y = MatMul(f, K)",
            dict(signature="(float[5, 3] x) => (float[1, 2] y)", K=(15, 2)),
            15,
        ),
        ("y = Gemm(W, x)", dict(signature="(float[3, 1] x) => (float[3, 1] y)"), 3),
        ("y = Slice(x, a, e, one, s)", dict(a=[99], e=[-99], one=[1], s=[-1]), 3),
    ],
)
def test_graphs_that_match(write, body, options, inputs):
    model = rg.load(path := write(body, **options))
    assert len(model.layers[0][0]) == inputs
    assert_predicts_like_the_runtime(path, model)


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("d = Div(x, two) y = Cast<to=1>(d)", dict(signature=WHOLE, two=2), "Div.*rounds"),
        (
            "d = Sub(x, two) y = Cast<to=1>(d)",
            dict(signature=WHOLE.replace("int64", "uint8"), two=np.uint8(2)),
            "Sub.*wraps",
        ),
        (
            "f = Cast<to=1>(x) z = MatMul(f, W) w = CastLike(z, x) y = Cast<to=1>(w)",
            dict(signature=WHOLE),
            "CastLike",
        ),
        (
            "u = Unsqueeze(x, one) y = Squeeze(u, none)",
            dict(one=[1], none=np.zeros(0, int)),
            "Squeeze.*runtimes disagree",
        ),
        ("y = Slice(x, a, e, one, s)", dict(a=[-9], e=[-99], one=[1], s=[-1]), "Slice.*disagree"),
        ("y = Slice(x, a, e, one, s)", dict(a=[2], e=[2**63 - 1], one=[1], s=[-1]), "disagree"),
    ],
)
def test_graphs_that_are_refused(write, body, options, message):
    with pytest.raises(ValueError, match=message):
        rg.load(write(body, **options))


@pytest.mark.parametrize(
    "name", ["acasxu_1_1", "addmo_skl2onnx_8_22_1", "marabou_fc1", "omlt_keras_131_relu"]
)
def test_the_probe_would_catch_a_faulty_operator(monkeypatch, name):
    monkeypatch.setitem(operators.OPERATORS, "Relu", lambda _, x: x.leaky(0.01))
    with pytest.raises(ValueError, match=MORE):
        rg.load(shared(f"networks/{name}.onnx"))
    monkeypatch.setattr(probe, "compare", lambda *_: None)
    assert rg.LeakyReLU(0.01) in rg.load(shared(f"networks/{name}.onnx")).activation
