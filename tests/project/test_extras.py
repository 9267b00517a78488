"""Each extra in use, with no PyTorch. `.ci/run` also runs this on the oldest release of each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import need

X = np.random.default_rng(0).normal(size=(30, 3))
MODEL = truth.network(np.random.default_rng(0), 3, 4, 2)
ARRAYS = {
    f"{n}.{name}": x
    for n, layer in enumerate(MODEL.layers)
    for name, x in zip(("kernel", "bias"), layer, strict=True)
}


@pytest.mark.filterwarnings("ignore:.*Maximum iterations")
def test_scikit_learn():
    frame = need("pandas").DataFrame(X, columns=list("abc"))
    scaler = need("sklearn.preprocessing").StandardScaler()
    pipeline = need("sklearn.pipeline").make_pipeline(
        need("sklearn.compose").make_column_transformer((scaler, ["c", "a"])),
        need("sklearn.neural_network").MLPRegressor(max_iter=3, random_state=0),
    )
    model = rg.load(pipeline.fit(frame, X[:, 0]))
    table = rg.to_frame(rg.propagate(model, frame, std=0, progress=bool(need("tqdm"))), frame)
    assert_allclose(table.y0_mean, pipeline.predict(frame))


def test_onnx(tmp_path):
    onnx = need("onnx")
    graph = need("onnx.parser").parse_model(
        """<ir_version: 8, opset_import: ["": 17]> network (double[N, 3] x) => (double[N, 2] y)
        {w = Gemm(x, a, c) h = Relu(w) y = Gemm(h, b, d)}"""
    )
    graph.graph.initializer.extend(map(onnx.numpy_helper.from_array, ARRAYS.values(), "acbd"))
    onnx.save(graph, tmp_path / "model.onnx")
    assert_allclose(rg.load(tmp_path / "model.onnx")(X), MODEL(X))


def test_a_strict_array_library():
    points = need("array_api_strict").asarray(X)
    assert_allclose(np.from_dlpack(rg.propagate(MODEL, points, std=0).mean), MODEL(X))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_keras(tmp_path):
    keras = need("keras")
    layers = keras.layers.Dense(4, "relu"), keras.layers.Dense(2)
    model = keras.Sequential([keras.Input([3]), *layers])
    model.set_weights(list(ARRAYS.values()))
    model.save(tmp_path / "model.keras")
    assert_allclose(rg.load(tmp_path / "model.keras")(X), MODEL(X), atol=1e-5)


def test_weights_in_hdf5_and_safetensors(tmp_path):
    with need("h5py").File(tmp_path / "a", "w") as file:
        file.update(ARRAYS)
    need("safetensors.numpy").save_file(ARRAYS, tmp_path / "b")
    for name in "ab":
        assert_allclose(rg.load(tmp_path / name, activation="relu")(X), MODEL(X))
