"""Fitted scikit-learn estimators and PyTorch modules, against their own predictions."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from torch import nn
from torch.nn import functional

import rectigauss as rg
import truth
from libraries import need
from sources import Chain, X, Y, around, mlp, sequence, targeted

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize(
    "estimator",
    [
        mlp(),
        mlp(3, 3),
        mlp(3, 4, activation="identity"),
        mlp(3, 4, activation="tanh"),
        make_pipeline(pre.StandardScaler(), mlp(activation="logistic")),
        make_pipeline(
            pre.StandardScaler(with_mean=False), "passthrough", pre.MinMaxScaler((-1, 2)), mlp()
        ),
        make_pipeline("passthrough", pre.StandardScaler(with_std=False), pre.MaxAbsScaler(), mlp()),
        make_pipeline(make_pipeline(pre.RobustScaler(), PCA(whiten=True)), PCA(2), mlp()),
        make_pipeline(
            ColumnTransformer(
                [("a", pre.MinMaxScaler(), [2]), ("b", "drop", [0]), ("c", PCA(1), slice(0, 2))],
                transformer_weights={"a": 3.0},
            ),
            mlp(),
        ),
        make_pipeline(
            ColumnTransformer([("a", pre.StandardScaler(), [1])], remainder="passthrough"), mlp()
        ),
        targeted(),
        targeted(transformer=pre.MinMaxScaler(clip=True)),
        targeted(transformer=make_pipeline(pre.StandardScaler(), PCA(whiten=True))),
        targeted(func=lambda y: (y - 3) / 100, inverse_func=lambda y: np.add(100 * y, 3)),
    ],
)
def test_scikit_learn(estimator):
    for y in (Y, Y[:, 0]):
        expected = estimator.fit(X, y).predict(3 * X).reshape(len(X), -1)
        assert abs(rg.load(estimator)(3 * X) - expected).max() < 1e-13 * abs(expected).max()


class Shifted(pre.StandardScaler):
    def transform(self, x):
        return super().transform(x) ** 2


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (mlp(loss="poisson"), "'exp'"),
        (make_pipeline(pre.PowerTransformer(), mlp()), "PowerTransformer"),
        (make_pipeline(pre.MinMaxScaler(clip=True), mlp()), "clip=True"),
        (make_pipeline(Shifted(), mlp()), "Shifted"),
        (
            make_pipeline(pre.FunctionTransformer(lambda x: np.clip(x, -1e9, 1e9)), mlp()),
            "FunctionTransformer",
        ),
        (targeted(func=np.log, inverse_func=np.exp), "the function exp"),
    ],
)
def test_scikit_learn_refusals(estimator, message):
    with pytest.raises(ValueError, match="not fitted"):
        rg.load(estimator)
    with pytest.raises(ValueError, match=message):
        rg.load(estimator.fit(X, Y))


def test_a_tanh_pipeline_on_the_fused_kernel_against_its_own_predict(rng, calls):
    network = MLPRegressor(
        hidden_layer_sizes=(20,), activation="tanh", solver="lbfgs", max_iter=100, random_state=0
    )
    pipeline = make_pipeline(pre.StandardScaler(), network).fit(X, np.sin(Y[:, :2]))
    cov = 0.3 * truth.covariances(rng, 3) * np.outer(*[X.std(axis=0)] * 2)
    out = rg.propagate(rg.load(pipeline), X[0], cov)
    assert calls == ["validity", "network"]
    truth.assert_within_sampling_error(
        *out, pipeline.predict(rng.multivariate_normal(X[0], cov, 10**6))
    )


def test_a_classifier_gives_its_probability_or_its_logits():
    classifier = MLPClassifier((3,), max_iter=3, random_state=0).fit(X, Y[:, 0] > Y[:, 0].mean())
    assert_allclose(rg.load(classifier)(X)[:, 0], classifier.predict_proba(X)[:, 1])
    logits = rg.load(classifier, logits=True)(X)[:, 0]
    assert_allclose(1 / (1 + np.exp(-logits)), classifier.predict_proba(X)[:, 1])


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_through_onnx(tmp_path):
    pipeline = make_pipeline(pre.MinMaxScaler(), pre.StandardScaler(), PCA(), mlp()).fit(X, Y)
    graph = need("skl2onnx").to_onnx(pipeline, X.astype("float32"))
    (path := tmp_path / "model.onnx").write_bytes(graph.SerializeToString())
    assert_allclose(rg.load(path)(X), pipeline.predict(X), atol=1e-5)


def test_columns_are_matched_by_name(rng):
    names = ["a", "b", "c"]
    mixed = ["c", "a", "b"]
    frame = pd.DataFrame(X, columns=names)
    cov = truth.covariances(rng, 3)
    model = rg.load(targeted().fit(frame, Y))
    points = frame[mixed].assign(label="x")
    std = np.sqrt(np.diag(cov))
    assert model.input_names == ("a", "b", "c")
    assert_allclose(model(points), model(X))
    assert_allclose(model(points.iloc[0]), model(X[0]))
    labelled = pd.DataFrame(cov, names, names).loc[names[::-1], mixed]
    for target in (model, rg.MLP(model.layers)):
        given = points if target is model else frame
        assert_allclose(rg.propagate(target, given, labelled).cov, rg.propagate(model, X, cov).cov)
    expected = rg.propagate(model, X, std=std).cov
    assert_allclose(rg.propagate(model, points, std=pd.Series(std, names)[mixed]).cov, expected)
    with pytest.warns(UserWarning, match="std has no labels, so it is read in the model's order"):
        assert_allclose(rg.propagate(model, points, std=std).cov, expected)
    with pytest.raises(ValueError, match="mean has no column 'b'"):
        rg.propagate(model, points.drop(columns="b"), std=1)
    with pytest.raises(ValueError, match="more than one column 'a'"):
        model(frame[[*names, "a"]])
    holed = frame.astype("Float64").mask(frame > 10)
    assert np.isnan(model(holed)[:, 0]).tolist() == (X > 10).any(axis=1).tolist()


MODULES = [
    lambda: nn.Linear(3, 3),
    lambda: sequence(nn.ReLU(inplace=True), nn.Dropout(), nn.Linear(3, 3), nn.LeakyReLU(0.2)),
    lambda: nn.Sequential(
        nn.Flatten(), nn.BatchNorm1d(3), sequence(nn.BatchNorm1d(3, affine=False), nn.GELU())
    ),
    lambda: sequence(nn.ReLU6(), nn.Identity(), nn.Hardtanh(0.1, 0.5), nn.PReLU(3)),
    lambda: nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(3, 3)), nn.ReLU()),
    lambda: sequence(nn.Tanh(), nn.Linear(3, 3), nn.SiLU(inplace=True), nn.Sigmoid()),
    lambda: nn.Sequential(sequence(nn.Softplus(0.5, 30)), nn.Sigmoid()),
    lambda: around(lambda z: functional.silu(functional.softplus(torch.tanh(z), beta=2))),
    lambda: around(lambda z: z * torch.sigmoid(1.702 * z)),
    lambda: around(lambda z: torch.special.expit(z.tanh_())),
    lambda: around(lambda z: z.relu().sigmoid().clamp(0, 1)),
    lambda: sequence(nn.GELU("tanh"), nn.ELU(0.5), nn.SELU(), nn.CELU(2.0), nn.Softsign()),
    lambda: around(lambda z: functional.selu(functional.elu(functional.celu(z, 3), 0.3))),
    lambda: around(lambda z: functional.softsign(functional.gelu(z, approximate="tanh"))),
    lambda: around(torch.abs),
    lambda: around(lambda z: z.relu_()),
    lambda: around(lambda z: functional.leaky_relu(z, 0.3)),
    lambda: around(lambda z: functional.dropout(functional.gelu(z), training=False)),
    lambda: around(lambda z: z.clamp(min=0.5)),
    lambda: Chain(
        lambda m, x: m.first((x.view(x.size(0), -1) - m.centre) / (2 * m.centre)) * 3 + 1
    ),
    lambda: Chain(lambda m, x: functional.linear(torch.relu(x @ m.matrix.T), m.matrix)[:, 0]),
]


@pytest.mark.parametrize("make", MODULES)
def test_pytorch(make):
    torch.manual_seed(0)
    module = make().double()
    x = torch.tensor(X)
    for _ in range(2):  # moves the running statistics, and the slopes of a PReLU
        module(x).sum().backward()
        torch.optim.SGD(module.parameters(), 1e-4).step()
    expected = module.eval()(x).detach().reshape(len(x), -1)
    assert_allclose(rg.load(module)(X), expected, rtol=1e-11, atol=1e-13)


def hooked():
    module = sequence(nn.ReLU())
    module[0].register_forward_hook(lambda _, x, y: 2 * y)
    return module


def changed_in_place(m, x):
    z = m.first(x)
    z.relu_()
    return m.second(z)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sequence(nn.Mish()), "Mish"),
        (lambda: around(torch.sin), "sin"),
        (lambda: sequence(nn.Softplus(threshold=3)), "threshold 3"),
        (lambda: sequence(nn.Softmax(1)), "Softmax before it"),
        (lambda: sequence(nn.LayerNorm(3)), "LayerNorm"),
        (lambda: sequence(nn.Dropout()), r"eval\(\)"),
        (lambda: sequence(nn.BatchNorm1d(3)), r"eval\(\)"),
        (lambda: around(lambda z: z + z.relu()), "a branch"),
        (lambda: around(lambda z: z - z[0]), "index into the batch"),
        (lambda: around(lambda z: torch.add(z, 1, alpha=2)), "these arguments"),
        (lambda: around(lambda z: z if z.sum() > 0 else -z), "cannot trace"),
        (lambda: Chain(changed_in_place), "in place"),
        (lambda: Chain(lambda m, x: (m.first(x), m.second(x))), "a branch"),
        (lambda: nn.Sequential(nn.Linear(3, 3), nn.Softmax(1)), "ends in Softmax"),
        (hooked, "forward hook"),
    ],
)
def test_pytorch_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        rg.load(make())


def test_other_objects():
    with pytest.raises(TypeError, match="cannot load a dict"):
        rg.load({})
    with pytest.raises(TypeError, match="model is a Linear; expected an MLP"):
        rg.propagate(nn.Linear(1, 1), [0], std=1)
