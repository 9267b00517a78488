"""Keras files, MATLAB structs, and files that are damaged, foreign, dangerous or too large."""

import json
import pickle
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import rectigauss as rg
from libraries import need, shared
from matlab_files import cell

X = np.random.default_rng(0).normal(1, 4, (20, 3))


@pytest.fixture
def keras():
    return need("keras")


def functional(keras, steps):
    x = keras.Input((3,))
    return keras.Model(x, steps(keras.layers, x))


def adapted(layers, **options):
    layer = layers.Normalization(**options)
    layer.adapt(X * [1, 5, 0.1])
    return layer


KERAS = {
    "dense": lambda n: [n.Dense(3, "relu"), n.Dropout(0.5), n.Dense(3, use_bias=False)],
    "many": lambda n: [n.Dense(3, name=f"z{20 - i}") for i in range(12)],
    "normalisation": lambda n: [adapted(n), n.Dense(3, "gelu"), adapted(n, invert=True)],
    "stated normalisation": lambda n: [
        n.Normalization(mean=[1, 2, 3], variance=[4, 5, 6]),
        n.Rescaling(2.0, 1.0),
    ],
    "batch normalisation": lambda n: [
        n.BatchNormalization(),
        n.Activation("relu6"),
        n.BatchNormalization(scale=False, epsilon=0.1),
        n.BatchNormalization(center=False, trainable=False),
    ],
    "relu options": lambda n: [n.ReLU(max_value=2.5), n.Dense(3), n.ReLU(negative_slope=0.2)],
    "both relu options": lambda n: [n.Dense(3), n.ReLU(max_value=1.0, negative_slope=0.2)],
    "leaky": lambda n: [n.Dense(3, n.LeakyReLU(0.1)), n.Dense(3, "leaky_relu"), n.PReLU()],
    "smooth": lambda n: [n.Dense(3, f) for f in ("tanh", "softplus", "silu", "swish", "sigmoid")],
    "sampled": lambda n: [
        *(n.Dense(3, f) for f in ("elu", "selu", "softsign", "celu")),
        n.ELU(0.3),
    ],
    "shapes": lambda n: [n.Reshape((3, 1)), n.Dense(2), n.Flatten(), n.Dense(3)],
}


def saved(model, path):
    rng = np.random.default_rng(0)
    for variable in model.weights:
        if variable.name in ("bias", "gamma", "beta", "alpha", "moving_mean", "moving_variance"):
            variable.assign(rng.uniform(0.5, 2, variable.shape))
    model.save(path)
    return path


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize("name", KERAS)
def test_keras(keras, tmp_path, name, suffix):
    keras.utils.set_random_seed(0)
    plain = keras.Sequential([keras.Input((3,)), *KERAS[name](keras.layers)])
    nested = functional(
        keras, lambda n, x: n.Dense(2)(keras.Sequential(KERAS[name](n))(n.Dense(3)(x)))
    )
    for model in (plain, nested):
        loaded = rg.load(saved(model, tmp_path / f"model{suffix}"))
        assert_allclose(loaded(X), model.predict(X, verbose=0), rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (lambda n, x: n.Dense(3, "mish")(x), "mish"),
        (lambda n, x: n.ReLU(threshold=1.0)(x), "threshold"),
        (lambda n, x: n.LayerNormalization()(x), "LayerNormalization"),
        (lambda n, x: n.Lambda(lambda y: y)(x), "Lambda"),
        (lambda n, x: n.Add()([x, n.Dense(3, "relu")(x)]), "a branch"),
        (lambda n, x: (twice := n.Dense(3))(twice(x)), "a branch"),
        (lambda n, x: n.Dropout(0.5)(x, training=True), "training=True"),
        (lambda n, x: n.Dropout(0.5)(x, training=1), "training=True"),
        (lambda n, x: n.Rescaling(2.0, dtype="int32")(x), "computes in int32"),
        (lambda n, x: n.Dense(3, "softmax")(x), "ends in softmax"),
    ],
)
def test_keras_refusals(keras, tmp_path, steps, message, suffix):
    with pytest.raises(ValueError, match=message):
        rg.load(saved(functional(keras, steps), tmp_path / f"model{suffix}"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_public_keras_file(keras):
    path = shared("networks/omlt_keras_131_relu.keras")
    expected = keras.saving.load_model(path, compile=False).predict(X[:, :1], verbose=0)
    assert_allclose(rg.load(path)(X[:, :1]), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_a_users_class_is_not_taken_for_the_built_in_one(keras, tmp_path, suffix):
    class LeakyReLU(keras.layers.Layer):
        def call(self, x):
            return 2 * x

    @keras.saving.register_keras_serializable()
    class Dense(keras.layers.Dense):
        def call(self, x):
            return 2 * super().call(x)

    for layer in (LeakyReLU(), Dense(3)):
        path = saved(keras.Sequential([keras.Input((3,)), layer]), tmp_path / f"model{suffix}")
        with pytest.raises(ValueError, match=f"{type(layer).__name__}.*is not read"):
            rg.load(path)
    keras.saving.get_custom_objects().clear()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_a_layer_that_nested_models_share(keras, tmp_path, suffix):
    both = keras.layers.Dense(3, "relu")
    dense = keras.layers.Dense
    first = keras.Sequential([dense(3), both])
    second = keras.Sequential([both, dense(2)])
    model = functional(keras, lambda n, x: second(first(x)))
    loaded = rg.load(saved(model, tmp_path / f"model{suffix}"))
    assert_allclose(loaded(X), model.predict(X, verbose=0), rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_prelu_as_keras_exports_it(keras, tmp_path):
    model = functional(keras, lambda n, x: n.Dense(2)(n.PReLU()(n.Dense(4)(x))))
    saved(model, tmp_path / "model.keras")
    expected = model.predict(X, verbose=0)
    model.export(str(path := tmp_path / "model.onnx"), format="onnx", verbose=False)
    assert_allclose(rg.load(path)(X), expected, rtol=1e-4, atol=1e-4)


def legacy_h5(path, store=lambda group: group.create_dataset("d/kernel:0", data=[[2.0]])):
    """In the layout of Keras 2."""
    dense = dict(name="d", batch_input_shape=[None, 1], use_bias=False, activation="relu")
    model = dict(
        class_name="Sequential", config=dict(layers=[dict(class_name="Dense", config=dense)])
    )
    with h5py.File(path, "w") as file:
        file.attrs["model_config"] = np.bytes_(json.dumps(model))
        group = file.create_group("model_weights/d")
        group.attrs["weight_names"] = np.array([b"d/kernel:0"])
        store(group)
    return path


def test_hdf5_reads_nothing_outside_the_file(tmp_path):
    other = legacy_h5(tmp_path / "other.h5")
    name = "d/kernel:0"
    assert rg.load(other)([[-1], [3]]).tolist() == [[0], [6]]
    link = h5py.ExternalLink(str(other), "model_weights/d/" + name)
    cases = {
        "links are not followed": lambda group: group.__setitem__(name, link),
        "another file": lambda group: group.create_dataset(
            name, (1, 1), "f8", external=[(str(other), 0, 8)]
        ),
        "size limit": lambda group: group.create_dataset(
            name, (1, 10**10), "f4", compression="gzip"
        ),
    }
    for message, store in cases.items():
        with pytest.raises(ValueError, match=message):
            rg.load(legacy_h5(tmp_path / "model.h5", store))


W = np.random.default_rng(1).normal(size=(3, 3, 3))
B = np.random.default_rng(2).normal(size=(3, 3, 1))
FITRNET = dict(
    LayerWeights=cell(W[0], W[1], W[2, :1]),
    LayerBiases=cell(B[0], B[1], B[2, :1]),
    Activations="relu",
    Mu=[[1.0, 2, 3]],
    Sigma=[[2.0, 3, 4]],
)


def by_columns(x, second=lambda z: np.maximum(z, 0)):
    """As MATLAB computes it, with a column for each point."""
    return (W[2, :1] @ second(W[1] @ np.maximum(W[0] @ x.T + B[0], 0) + B[1]) + B[2, :1]).T


@pytest.mark.filterwarnings("ignore:.*none of MATLAB's predictions")
@pytest.mark.parametrize("compressed", [False, True])
def test_matlab(tmp_path, compressed):
    def load(variables):
        savemat(path := tmp_path / "model.mat", variables, do_compression=compressed)
        return rg.load(path)

    standard = (X - [1, 2, 3]) / [2, 3, 4]
    empty = np.zeros((0, 0))
    assert_allclose(load(FITRNET)(X), by_columns(standard))
    assert_allclose(
        load({"s": {**FITRNET, "Mu": empty, "Sigma": empty}, "other": 1})(X), by_columns(X)
    )
    model = load(
        {**FITRNET, "Activations": cell("relu", "none"), "PredictorNames": cell("u", "v", "w")}
    )
    assert_allclose(model(X), by_columns(standard, np.asarray))
    assert model.input_names == ("u", "v", "w")
    for name, function in [("tanh", np.tanh), ("sigmoid", lambda z: 1 / (1 + np.exp(-z)))]:
        model = load({**FITRNET, "Activations": cell("relu", name)})
        assert_allclose(model(X), by_columns(standard, function))
    cells = dict(W=FITRNET["LayerWeights"], b=FITRNET["LayerBiases"])
    assert_allclose(load({**cells, "act_fcns": ["relu  ", "poslin", "linear"]})(X), by_columns(X))
    model = load({**cells, "act_fcns": ["poslin", "tansig", "logsig"]})
    assert_allclose(model(X), 1 / (1 + np.exp(-by_columns(X, np.tanh))))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(Activations="radbas"), "'radbas'"),
        (dict(Activations="softmax"), "softmax before it"),
        (dict(Activations=cell("relu", "relu", "relu")), "one entry for each"),
        (
            dict(LayerWeights=cell(W[0], W[1], W[2, :1].T)),
            r"LayerWeights\{3\} is 3 x 1; expected outputs x inputs",
        ),
        (dict(Mu=None), "Mu is missing"),
        (dict(Sigma=[[1.0, 0, 1]]), r"Sigma\(2\)"),
        (dict(OutputLayerActivation="softmax"), "ends in softmax"),
        (dict(ResponseMean=5.0), "ResponseMean"),
        (dict(LayerWeights=None), r"save\('model.mat', '-struct', 's', '-v7'\)"),
    ],
)
def test_matlab_refusals(tmp_path, changes, message):
    variables = {name: x for name, x in {**FITRNET, **changes}.items() if x is not None}
    savemat(path := tmp_path / "model.mat", variables)
    with pytest.raises(ValueError, match=message):
        rg.load(path)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8 * (kind != 15))


def matrix(kind, *parts):
    return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))


MAT = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
ONE = matrix(9, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(2, b"\1"))
OBJECT = matrix(17, *(element(1, x) for x in (b"Mdl", b"MCOS", b"RegressionNeuralNetwork")), ONE)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the pickle was loaded",)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.onnx", b"", "empty"),
        ("a.onnx", b"x,y\n1,2\n", "not a whole ONNX file"),
        ("a.keras", b"x,y\n1,2\n", "not a model file of a known format"),
        ("a.onnx", pickle.dumps(Trap()), "pickle.*load it yourself"),
        ("a.pkl", pickle.dumps(Trap(), 0), "pickle.*load it yourself"),
        (
            "a.mat",
            b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF",
            "version 7.3 that cannot be read",
        ),
        ("saved_model.pb", b"\x08\x01\x12\x80", "SavedModel.*tf2onnx.convert --saved-model"),
        ("frozen.pb", b"\x0a\x20\x0a", "frozen TensorFlow graph.*--graphdef"),
        ("a.bin", b"\x1c\0\0\0TFL3", "TFLite.*tf2onnx.convert --tflite"),
        ("a.mat", MAT + OBJECT, "MATLAB object.*s.LayerWeights = Mdl"),
        ("a.mat", MAT + element(15, zlib.compress(struct.pack("<II", 14, 2**31))), "size limit"),
        ("a.mat", MAT + matrix(1, element(5, struct.pack("<ii", 10**5, 10**5))), "size limit"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_foreign_files(tmp_path, name, content, message):
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"cannot load .*{name}: .*{message}"):
        rg.load(path)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_models_that_hold_code_are_named(tmp_path):
    torch = need("torch")
    path = tmp_path / "model.pt"
    module = torch.nn.Sequential(torch.nn.Linear(2, 2))
    scripted = torch.jit.script(module)
    for save, message in [
        (lambda: torch.save(module, path), "whole pickled module.*weights_only=False"),
        (lambda: scripted.save(path), "TorchScript.*torch.onnx.export"),
    ]:
        save()
        with pytest.raises(ValueError, match=message):
            rg.load(path, activation="relu")
    with pytest.raises(ValueError, match="TorchScript"):
        rg.load(scripted)
    (tmp_path / "saved_model.pb").touch()
    with pytest.raises(ValueError, match="SavedModel"):
        rg.load(tmp_path)


def test_archives_and_sizes(tmp_path):
    need("torch").save(Trap(), path := tmp_path / "model.bin")
    with pytest.raises(ValueError, match="pickle"):
        rg.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("config.json", "{}")
        archive.infolist()[0].file_size = 2**31
    with pytest.raises(ValueError, match="unpacked archive is too large"):
        rg.load(path)
    with path.open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match="size limit of 1 GiB"):
        rg.load(path)
    with pytest.raises(FileNotFoundError):
        rg.load(tmp_path / "absent.onnx")


@pytest.fixture(params=["onnx", "keras", "h5", "mat"])
def whole(request, tmp_path):
    path = tmp_path / f"model.{request.param}"
    if request.param == "onnx":
        text = (
            '<ir_version: 9, opset_import: ["": 20]> g (float[N, 3] x) => (float y) { y = Relu(x) }'
        )
        need("onnx").save(need("onnx.parser").parse_model(text), path)
    elif request.param == "keras":
        saved(functional(need("keras"), lambda n, x: n.Dense(2)(x)), path)
    elif request.param == "h5":
        legacy_h5(path)
    else:
        savemat(path, FITRNET)
    return path


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.filterwarnings("ignore:.*none of MATLAB's predictions")
def test_truncated_files(whole):
    content = whole.read_bytes()
    assert isinstance(rg.load(whole), rg.MLP)
    for size in np.unique(np.linspace(1, len(content) - 1, 60).astype(int)):
        whole.write_bytes(content[:size])
        with pytest.raises(ValueError, match="cannot load"):
            rg.load(whole)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_missing_extra(whole, monkeypatch):
    for module in ("onnx", "h5py", "scipy.io"):
        monkeypatch.setitem(sys.modules, module, None)
    extra = {".h5": "keras", ".mat": "matlab"}.get(whole.suffix, whole.suffix[1:])
    with pytest.raises(ImportError, match=rf'pip install "rectigauss\[{extra}\]"'):
        rg.load(whole)
