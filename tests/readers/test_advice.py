"""The two lines that `load` shows for a model that it cannot represent do sample that model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss
from libraries import need

MEAN = np.array([5.0, 2, 9])
STD = 0.01


def assert_samples(source, predict, **modules):
    with pytest.raises((ValueError, TypeError), match="To sample it as a function") as caught:
        rectigauss.load(source)
    first, second = (line.strip() for line in str(caught.value).splitlines()[-2:])
    names = dict(rectigauss=rectigauss, model=source, mean=MEAN, std=STD, **modules)
    exec(first, names)
    out = eval(second, names)
    sample = np.reshape(predict(np.random.default_rng(0).normal(MEAN, STD, (9999, 3))), (9999, -1))
    assert_allclose([out.mean, out.std], [sample.mean(0), sample.std(0)], rtol=0.04)


@pytest.mark.parametrize("kind", ["float", "double"])
def test_onnx(write, kind):
    path = write("y = Exp(row)", f"({kind}[N, 3] row) => ({kind}[N, 3] y)")
    assert_samples(path, np.exp, onnxruntime=need("onnxruntime"))


@pytest.mark.filterwarnings("ignore:.*Maximum iterations")
def test_scikit_learn():
    sources = need("sources")
    model = sources.targeted(func=np.log, inverse_func=np.exp).fit(sources.X, sources.Y)
    assert_samples(model, model.predict)


def test_pytorch():
    torch = need("torch")
    torch.manual_seed(0)
    model = need("sources").Chain(lambda m, x: x * m.first(x))
    assert_samples(model, lambda x: model(torch.tensor(x).float()).detach().numpy(), torch=torch)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_keras(tmp_path):
    keras = need("keras")
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input([3]), keras.layers.Dense(2, "exponential")])
    model.save(path := tmp_path / "model.keras")
    for source in (path, model):
        assert_samples(source, model.predict_on_batch, keras=keras)


def test_a_damaged_file_gets_no_such_advice(write):
    path = write("y = Exp(x)")
    path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(ValueError, match="truncated, or of another kind$"):
        rectigauss.load(path)


WINDOW = np.random.default_rng(0).normal(size=(30, 5))


def assert_samples_a_window(source, predict, **modules):
    sample = predict(np.random.default_rng(0).normal(WINDOW, STD, (4000, 30, 5)).astype("f4"))
    sample = np.reshape(sample, (4000, -1)).astype(float)
    with pytest.raises((ValueError, TypeError), match="To sample it as a function") as caught:
        rectigauss.load(source)
    assert "cannot be represented" not in str(caught.value)
    first, second = (line.strip() for line in str(caught.value).splitlines()[-2:])
    for mean in (WINDOW, WINDOW[None]):
        names = dict(rectigauss=rectigauss, model=source, mean=mean, std=STD, **modules)
        exec(first, names)
        out = eval(second, names)
        assert_allclose(out.mean.ravel(), sample.mean(0), atol=STD)
        assert_allclose(out.std.ravel(), sample.std(0), rtol=0.05)


@pytest.mark.parametrize("batch", ["N", "1"])
def test_a_window_in_onnx(write, batch):
    body = "z = Sin(x) axes = Constant<value_ints=[1]>() y = ReduceMean<keepdims=0>(z, axes)"
    path = write(body, f"(float[{batch}, 30, 5] x) => (float[{batch}, 5] y)")
    assert_samples_a_window(path, lambda x: np.sin(x).mean(1), onnxruntime=need("onnxruntime"))


def test_a_recurrent_pytorch_module():
    torch = need("torch")
    torch.manual_seed(0)

    class Recurrent(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.cell = torch.nn.GRU(5, 2, batch_first=True)

        def forward(self, x):
            return self.cell(x)[0][:, -1]

    model = Recurrent().requires_grad_(False)
    assert_samples_a_window(model, lambda x: model(torch.tensor(x)).numpy(), torch=torch)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("kind", "sizes"), [("SimpleRNN", [2]), ("Conv1D", [2, 30])])
def test_a_window_in_keras(tmp_path, kind, sizes):
    keras = need("keras")
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input([30, 5]), getattr(keras.layers, kind)(*sizes)])
    model.save(path := tmp_path / "model.keras")
    for source in (path, model):
        assert_samples_a_window(source, model.predict_on_batch, keras=keras)


def test_a_tensorflow_checkpoint_is_named(tmp_path):
    (tmp_path / "checkpoint").write_text('model_checkpoint_path: "run.ckpt"\n')
    (tmp_path / "run.ckpt.index").write_bytes(bytes(40) + bytes.fromhex("57fb808b247547db"))
    (tmp_path / "run.ckpt.data-00000-of-00001").write_bytes(bytes(40))
    for path in (*tmp_path.iterdir(), tmp_path / "run.ckpt", tmp_path):
        with pytest.raises(ValueError, match="TensorFlow checkpoint.*as a function"):
            rectigauss.load(path)


def test_an_activation_on_the_output():
    layers = [([[1.0]], [0.0]), ([[2.0, 3.0]], [0.0, 0.0])]
    with pytest.raises(ValueError, match="For an activation on the output") as caught:
        rectigauss.MLP(layers, ["relu", "tanh"])
    longer = eval(str(caught.value).rpartition(": ")[2], dict(layers=layers, np=np))
    assert_allclose(rectigauss.MLP(longer, ["relu", "tanh"])([0.1]), np.tanh([0.2, 0.3]))
