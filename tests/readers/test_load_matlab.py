"""MATLAB's network objects, in each kind of file, and the text of `genFunction`."""

import re
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import matlab_files as files
import rectigauss as rg
from libraries import need
from matlab_files import EMPTY, B, W, X, cell, column, network, new_object, old_object


@pytest.fixture
def old(tmp_path):
    def load(variables, **options):
        savemat(path := tmp_path / "old.mat", variables)
        return rg.load(path, **options)

    return load


@pytest.fixture(params=["v7", "v7.3"])
def new(request, tmp_path):
    def load(variables, **options):
        objects = {name: files.for_mat_io(x) for name, x in variables.items()}
        need("matio").save_to_mat(load.path, objects, version=request.param)
        return rg.load(load.path, **options)

    load.path = tmp_path / "new.mat"
    return load


def test_a_network_in_the_old_storage(old):
    assert_allclose(old({"net": old_object(network()), "x": X})(X), files.processed(X))


def test_a_network_in_the_new_storage(new):
    net = new_object("network", IW=EMPTY, any=network())
    assert_allclose(new({"net": net})(X), files.processed(X))


def test_nested_networks(old):
    good = old_object(network())
    other = old_object(network(transfer="poslin"))
    assert_allclose(old({"a": {"b": cell(1.0, {"net": good})}})(X), files.processed(X))
    several = {"run": {"best": good, "all": cell(other, good)}, "last": other}
    with pytest.raises(ValueError, match=r"4 networks.*last, run.best, run.all\{1\}, run.all\{2\}"):
        old(several)
    for path in ("run.best", "run.all{2}"):
        assert_allclose(old(several, variable=path)(X), files.processed(X))
    assert old(several, variable="last").activation == ("relu", "sigmoid")
    with pytest.raises(ValueError, match="no network at 'runs'.*run.best"):
        old(several, variable="runs")
    with pytest.raises(ValueError, match="states its own activations"):
        old({"net": good}, activation="relu")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(link=dict(delays=column(1, 2).T)), r"delays \[1.0, 2.0\]"),
        (dict(link=dict(weightFcn="dist")), "weightFcn 'dist'"),
        (dict(inputConnect=column(1, 1, 1)), "cascade"),
        (dict(layerConnect=np.tri(3, k=-1)), "cascade"),
        (dict(layerConnect=np.eye(3, k=-1) + np.eye(3, k=2)), "feedback"),
        (dict(layerConnect=np.zeros((3, 3))), "not connected"),
        (dict(inputConnect=np.eye(3, 2)), "2 separate inputs"),
        (dict(outputConnect=column(1, 0, 1).T), "output connection"),
        (dict(transfer="radbas"), "'radbas'"),
        (dict(process="processpca"), "'processpca'"),
        (dict(IW=cell(EMPTY, EMPTY, EMPTY, shape=(3, 1))), "not been configured or trained"),
    ],
)
def test_network_refusals(old, changes, message):
    with pytest.raises(ValueError, match=f"net: .*{message}"):
        old({"net": old_object(network(**changes))})


@pytest.mark.parametrize(
    ("kind", "fields", "function"),
    [
        ("Sigmoid", {}, lambda z: 1 / (1 + np.exp(-z))),
        ("LeakyReLU", dict(Scale=0.3), lambda z: np.maximum(z, 0.3 * z)),
        ("ClippedReLU", dict(Ceiling=0.5), lambda z: np.clip(z, 0, 0.5)),
        ("Dropout", {}, np.asarray),
    ],
)
def test_a_series_network(new, kind, fields, function):
    net = new_object("SeriesNetwork", any=dict(Layers=cell(*files.deep_layers(kind, **fields))))
    assert_allclose(
        new({"net": net})(X[:, :2] / 9), files.dense(X[:, :2] / 9 - [1, 2], second=function)
    )


@pytest.mark.parametrize("kind", ["LSTM", "mine.ReLU"])
def test_other_layers_are_named(new, kind):
    with pytest.raises(ValueError, match=f"layer 5 .*{kind}"):
        new({"net": new_object("SeriesNetwork", any=dict(Layers=cell(*files.deep_layers(kind))))})


def test_a_dlnetwork_follows_its_connections(new):
    def load(sources, targets):
        table = need("pandas").DataFrame(dict(Source=sources, Destination=targets), dtype="string")
        layers = cell(*files.deep_layers()[::-1])
        graph = new_object("nnet.cnn.LayerGraph", any=dict(Layers=layers, Connections=table))
        return new({"net": new_object("dlnetwork", any=dict(LayerGraph=graph))})

    order = ["in", "fc0", "t", "fc1", "m", "fc2"]
    assert_allclose(load(order[:-1], order[1:])(X[:, :2] / 9), files.dense(X[:, :2] / 9 - [1, 2]))
    with pytest.raises(ValueError, match="a branch"):
        load([*order[:-1], "in"], [*order[1:], "fc2"])


def fitted(**changes):
    weights = new_object("Impl", LayerWeights=cell(*W), LayerBiases=cell(*B))
    fields = dict(
        Mu=column(9, 11).T,
        Sigma=column(2, 3).T,
        Activations=cell("tanh", "sigmoid"),
        OutputLayerActivation="none",
        DataSummary=dict(PredictorNames=cell("u", "v"), CategoricalPredictors=EMPTY),
        NeuralNetworkImpl=weights,
    )
    return new_object("RegressionNeuralNetwork", **fields | changes)


def test_a_fitrnet_object(new):
    model = new({"Mdl": fitted()})
    assert_allclose(model(X[:, :2]), files.dense((X[:, :2] - [9, 11]) / [2, 3]))
    assert model.input_names == ("u", "v")
    with pytest.raises(ValueError, match="CategoricalPredictors is set"):
        new({"Mdl": fitted(DataSummary=dict(CategoricalPredictors=1.0))})


@pytest.mark.parametrize(
    ("kind", "advice"),
    [
        ("RegressionNeuralNetwork", "s.LayerWeights = Mdl.LayerWeights"),
        ("network", "genFunction"),
        ("dlnetwork", "exportONNXNetwork"),
        ("mlearnapp.internal.model.SessionData", "Export Model"),
    ],
)
def test_advice_suits_the_class_that_cannot_be_read(tmp_path, monkeypatch, kind, advice):
    need("matio").save_to_mat(path := tmp_path / "a.mat", {"a": new_object(kind, x=1.0)}, "v7")
    monkeypatch.setattr("matio.v5.matreader5.read_subsystem", lambda *_: 1 / 0)
    with pytest.raises(ValueError, match=f"{kind}, which mat-io cannot read.*{advice}"):
        rg.load(path)
    monkeypatch.setitem(sys.modules, "matio.utils.matheaders", None)
    with pytest.raises(ImportError, match=rf"rectigauss\[matlab\].*{advice}"):
        rg.load(path)


def test_truncated_files_of_objects(new):
    new({"Mdl": fitted()})
    content = new.path.read_bytes()
    for size in np.linspace(7, len(content) - 9, 25).astype(int):
        new.path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            rg.load(new.path)


def test_version_7_3_is_bounded_before_it_is_read(tmp_path):
    def load(add):
        need("matio").save_to_mat(path := tmp_path / "a.mat", {"Mdl": fitted()})
        with h5py.File(path, "a") as file:
            add(file)
        return rg.load(path)

    def empty_struct(*shape):
        attributes = dict(MATLAB_class=np.bytes_("struct"), MATLAB_empty=np.uint8(1))
        return lambda file: file.create_dataset("s", data=shape).attrs.update(attributes)

    assert load(empty_struct(1, 1)).input_names == ("u", "v")
    for add in (empty_struct(10**6, 10**6), lambda x: x.create_dataset("x", (10**10,), "f8")):
        with pytest.raises(ValueError, match="size limit"):
            load(add)
    with pytest.raises(ValueError, match="links are not followed"):
        load(lambda file: file.__setitem__("x", h5py.ExternalLink("other.mat", "/")))


def as_in_2017(text):
    """Settings were separate variables, and separate arguments."""
    for name, keys in {
        "removeconstantrows_apply": ["keep"],
        "mapminmax_apply": ["gain", "xoffset", "ymin"],
        "mapstd_reverse": ["gain", "xoffset", "ymean"],
        "removeconstantrows_reverse": ["xrows", "keep", "remove", "constants"],
    }.items():
        spelled = ",".join(rf"\2_{key}" for key in keys)
        text = re.sub(rf"({name}\(\w+,)(\w+)", rf"\1{spelled}", text)
    return re.sub(r"(step\d|settings)\.", r"\1_", text).replace("\nb", "\n  b")


def for_cell_arrays(text):
    start = (
        "isCellX = iscell(X);\nif ~isCellX\n  X = {X};\nend\nTS = size(X,2);\nif ~isempty(X)\n"
        "Q = size(X{1},1);\nelse\nQ = 0;\nend\nY = cell(1,TS);\nfor ts=1:TS\nX{1,ts} = X{1,ts}';"
    )
    end = "Y{1,ts} = Y{1,ts}';\nend\nXf = cell(1,0);\nif ~isCellX\nY = cell2mat(Y);\nend\nend"
    text = text.replace("[y1] = model(x1)", "[Y,Xf,Af] = model(X,~,~)")
    text = text.replace("Q = size(x1,2);", start).replace("(x1,", "(X{1,ts},")
    return re.sub(r"y1 (= .*\n)end", lambda found: "Y{1,ts} " + found[1] + end, text)


@pytest.mark.parametrize(
    "form", [str, as_in_2017, for_cell_arrays, lambda x: x.replace("\n", "\r")]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_generated_functions(tmp_path, form, encoding):
    (path := tmp_path / "model.m").write_bytes(form(files.function()).encode(encoding))
    assert_allclose(rg.load(path)(X), files.processed(X))


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("a3 = repmat", "a2 = a2.^2;\na3 = repmat", "not recognised"),
        ("Q = size(x1,2);", "system('ls');", "not recognised"),
        ("temp = ", "if Q > 1\na3 = a2;\nend\ntemp = ", "not recognised"),
        ("LW3_2*a2", "LW3_2*a2 + IW1_1*xp1", "not recognised"),
        ("exp(-2*n)", "exp(-3*n)", "tansig_apply.*not recognised"),
        ("model(x1)", "model(x1,xi1)", "delay states"),
        ("[5;8]", "[5;2*4]", "not recognised"),
    ],
)
def test_an_edited_function_is_refused(tmp_path, before, after, message):
    (path := tmp_path / "model.m").write_text(files.function().replace(before, after))
    with pytest.raises(ValueError, match=message):
        rg.load(path)


def test_a_truncated_function_is_refused(tmp_path):
    text = files.function().removesuffix(";\nend\n")
    for size in np.linspace(1, len(text) - 1, 150).astype(int):
        (path := tmp_path / "model.m").write_text(text[:size])
        with pytest.raises(ValueError, match="cannot load"):
            rg.load(path)
