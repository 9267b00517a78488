"""Models from the field: old, bundled, quantised, or with their scaling beside them."""

import shutil
import subprocess

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose
from sklearn import feature_selection as select
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

import matlab_files as files
import rectigauss as rg
from libraries import ROOT, need
from matlab_files import B, W, cell
from rectigauss._readers.matlab import statistics
from sources import X, Y, mlp, targeted

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
STRUCT = dict(
    LayerWeights=cell(*W),
    LayerBiases=cell(*B),
    Activations=cell("tanh", "sigmoid"),
    Mu=[[9.0, 11]],
    Sigma=[[2.0, 3]],
)
ROWS = files.X[:, :2]
PREDICTED = files.dense((ROWS - [9, 11]) / [2, 3])


def test_a_struct_is_compared_with_the_predictions_in_it(tmp_path):
    def load(**fields):
        scipy.io.savemat(tmp_path / "model.mat", STRUCT | fields)
        return rg.load(tmp_path / "model.mat")

    assert_allclose(load(CheckX=ROWS, CheckY=np.float32(PREDICTED))(ROWS), PREDICTED)
    for lost in (np.exp(PREDICTED), 1.001 * PREDICTED, PREDICTED + 0.01):
        with pytest.raises(ValueError, match="MATLAB predicted .* does something more"):
            load(CheckX=ROWS, CheckY=lost)
    with pytest.warns(UserWarning, match="none of MATLAB's predictions.*s.CheckY") as caught:
        assert_allclose(load()(ROWS), PREDICTED)
    assert caught[0].filename == __file__


def test_the_command_passes_on_the_warning(read):
    scipy.io.savemat("old.mat", STRUCT)
    assert_allclose(read("old.mat", "9,11\n"), files.dense(np.zeros((1, 2))))
    assert "note: old.mat: this struct holds none of MATLAB's predictions" in read.err


def test_the_manual_has_the_lines_of_the_error():
    page = " ".join((ROOT / "docs/reference/models.md").read_text("utf-8").split())
    assert statistics.TO_STRUCT + statistics.SAVE in page


STAND_IN = """
isprop = @isfield; Mdl = load('fitted.mat'); hidden = @(x) 1 ./ (1 + exp(-x));
W = Mdl.LayerWeights; b = Mdl.LayerBiases; Mdl.CategoricalPredictors = [];
Mdl.PredictorNames = {'u', 'v'}; Mdl.OutputLayerActivation = 'none'; Mdl.ResponseTransform = 'none';
first = @(x) tanh(W{1} * ((x - Mdl.Mu) ./ Mdl.Sigma)' + b{1});
plain = @(x) (W{3} * hidden(W{2} * first(x) + b{2}) + b{3})';
predict = @(M, x) plain(x);
"""


@pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("", None),
        ("Mdl.ResponseTransform = '@(y)exp(y)';", "ResponseTransform '@.y.exp"),
        ("Mdl.ResponseMeans = [1 2];", "ResponseMeans is set"),
        ("predict = @(M, x) 2 * plain(x);", "MATLAB predicted"),
        (
            "Mdl.ClassNames = [0; 1]; Mdl.OutputLayerActivation = 'softmax'; "
            "predict = @(M, x) deal(0, exp(plain(x)) ./ sum(exp(plain(x)), 2));",
            "ends in softmax",
        ),
    ],
)
def test_the_lines_of_the_error_in_octave(tmp_path, change, message):
    """A struct stands in for MATLAB's class."""
    scipy.io.savemat(tmp_path / "fitted.mat", STRUCT)
    lines = STAND_IN + change + statistics.TO_STRUCT + statistics.SAVE
    subprocess.run(["octave", "--norc", "--eval", lines], cwd=tmp_path, check=True)
    if message:
        with pytest.raises(ValueError, match=message):
            rg.load(tmp_path / "model.mat")
    if not message or "softmax" in message:
        assert_allclose(rg.load(tmp_path / "model.mat", logits=bool(message))(ROWS), PREDICTED)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_keras_with_integers(tmp_path):
    keras = need("keras")

    def model(dtype):
        layers = (keras.layers.Dense(n, "relu", use_bias=False) for n in (4, 2))
        return keras.Sequential([keras.Input([3], dtype=dtype), *layers])

    (quantised := model("float32")).quantize("int8")
    quantised.save_weights(tmp_path / "a.weights.h5")
    with pytest.raises(ValueError, match="int8 codes of a quantised layer"):
        rg.load(tmp_path / "a.weights.h5", activation="relu")
    model("int32").save(tmp_path / "a.keras")
    with pytest.warns(UserWarning, match="rounds its input to int32, and the MLP does not"):
        rg.load(tmp_path / "a.keras")


def test_whole_numbers_in_one_byte_may_be_real_weights(tmp_path):
    np.savez(tmp_path / "a.npz", W0=np.int8([[1, -2]]), b0=[0.5, 0], W1=[[3.0], [1]], b1=[0.0])
    with pytest.warns(UserWarning, match="W0 has the type int8.*codes of a quantised layer"):
        model = rg.load(tmp_path / "a.npz", activation="relu")
    assert model([2.0]) == 7.5


def test_estimators_of_an_old_release():
    network = mlp().fit(X, Y)
    scaler = StandardScaler().fit(X)
    wrapped = targeted(transformer=StandardScaler()).fit(X, Y)
    for step in (network, scaler):
        del step.n_features_in_
    for estimator in (network, make_pipeline(scaler, network), wrapped):
        assert_allclose(rg.load(estimator)(X).ravel(), estimator.predict(X).ravel())


@pytest.mark.parametrize(
    "step",
    [
        select.VarianceThreshold(np.sort(X.var(axis=0))[:2].mean()),
        select.SelectKBest(select.f_regression, k=2),
        select.SelectPercentile(select.f_regression, percentile=50),
    ],
)
def test_steps_that_pick_columns(step):
    pipeline = make_pipeline(step, mlp()).fit(X, y := np.reshape(Y, (len(X), -1))[:, 0])
    assert not pipeline[0].get_support().all()
    assert_allclose(rg.load(pipeline)(X), pipeline.predict(X).reshape(len(y), 1))


@pytest.mark.parametrize("junk", ["text", np.nan, None])
@pytest.mark.parametrize("named", [True, False])
def test_columns_that_are_dropped(junk, named):
    frame = pd.DataFrame({"site": junk, "T": X[:, 0], "note": junk, "p": X[:, 1]})
    given = frame if named else frame.to_numpy()
    picked = ColumnTransformer([("inputs", StandardScaler(), [3, 1])])
    pipeline = make_pipeline(picked, mlp()).fit(given, Y)
    model = rg.load(pipeline)
    expected = pipeline.predict(given).reshape(len(X), -1)
    for points in (given, frame, *[frame[["T", "p"]], frame.iloc[:, ::-1]] * named):
        assert_allclose(model(points), expected)
    clean = np.c_[np.zeros(len(X)), X[:, 0], np.zeros(len(X)), X[:, 1]]
    truth = rg.propagate(model, clean, std=0.02 * abs(clean))
    for std in ("2%", 0.02 * abs(frame[["p", "T"]]), 0.02 * abs(np.where(clean, clean, np.nan))):
        assert_allclose(rg.propagate(model, frame, std=std).cov, truth.cov)
    table = rg.to_frame(rg.sobol_indices(model, frame[:1], std=dict(T=1, p=1)), frame[:1])
    assert table.y0_total_order_site.item() == pytest.approx(0, abs=1e-12)
    assert np.isnan(model(frame.assign(p=np.nan))).all()


@pytest.mark.parametrize("kind", ["npz", "h5", "mat", "safetensors", "pt", "mapping"])
def test_the_lines_for_a_scaler_beside_the_weights(tmp_path, kind):
    arrays = {f"W{n}": w.T.copy() for n, w in enumerate(W)}
    arrays |= {f"b{n}": b.ravel() for n, b in enumerate(B)}
    scaling = dict(x_mean=[9.0, 11], x_std=[2.0, 3], y_mu=[1.0, 1], y_scale=[5.0, 5])
    arrays |= {name: np.array(x) for name, x in scaling.items()}
    source = arrays if kind == "mapping" else tmp_path / f"model.{kind}"
    if kind == "h5":
        with h5py.File(source, "w") as file:
            file.update({name.replace("x_", "scaler/"): x for name, x in arrays.items()})
    dict(
        npz=lambda: np.savez(source, **arrays),
        mat=lambda: scipy.io.savemat(source, arrays),
        safetensors=lambda: need("safetensors.numpy").save_file(arrays, source),
        pt=lambda: torch.save({k: torch.tensor(x) for k, x in arrays.items()}, source),
    ).get(kind, int)()
    with pytest.raises(ValueError, match="left over") as caught:
        rg.load(source, activation=["tanh", "sigmoid"])
    names = dict(rectigauss=rg, numpy=np, h5py=h5py, scipy=scipy, torch=torch, source=source)
    names["safetensors"] = need("safetensors")
    exec("\n".join(line.strip() for line in str(caught.value).splitlines()[1:]), names)
    assert_allclose(names["model"](ROWS), 1 + 5 * PREDICTED)


def test_a_bundle_names_its_entries():
    network = mlp().fit(X, Y)
    scaler = StandardScaler().fit(X)
    for source, call in [
        ((network, scaler), "load(source[0]).scaled(inputs=source[1])"),
        ([scaler, network, 0.93], "load(source[1]).scaled(inputs=source[0])"),
        (dict(net=network, mean=np.ones(3)), "load(source['net'])"),
        (dict(runs=[dict(best=nn.Linear(3, 1))]), "load(source['runs'][0]['best'])"),
    ]:
        with pytest.raises(TypeError, match="as a whole") as caught:
            rg.load(source)
        assert f"rectigauss.{call}" in str(caught.value)
        assert eval(f"rg.{call}")(X).shape[0] == len(X)


def chain(*sizes):
    return nn.Sequential(*map(nn.Linear, sizes, sizes[1:]))


def test_several_modules_in_one_state_dict():
    state = nn.ModuleDict(dict(actor=chain(3, 8, 2), critic=chain(3, 8, 1))).state_dict()
    for source in (state, dict(model=state, epoch=3)):
        with pytest.raises(ValueError, match="several modules.*variable=") as caught:
            rg.load(source, activation="relu")
        listed = str(caught.value).partition("(--variable): ")[2]
        model = rg.load(source, activation="relu", variable=listed.partition(",")[0])
        assert repr(model).startswith("<MLP 3-8-2,")


@pytest.mark.parametrize("widths", [(1, 1), (2, 1), (3, 3)])
def test_several_heads(widths):
    heads = {f"{name}_head": nn.Linear(8, n) for name, n in zip("ab", widths, strict=True)}
    state = nn.ModuleDict(dict(trunk=chain(3, 8, 8), **heads)).state_dict()
    with pytest.raises(ValueError, match="branches a_head.weight, b_head.weight.*as a function"):
        rg.load(state, activation="relu")


def test_heads_that_also_fit_as_one_chain():
    heads = dict(a_head=nn.Linear(8, 3), b_head=nn.Linear(8, 1))
    state = nn.ModuleDict(dict(trunk=chain(3, 8, 8), **heads)).state_dict()
    with pytest.warns(UserWarning, match="one chain.*are heads on one hidden layer"):
        rg.load(state, activation="relu")
