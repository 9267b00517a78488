"""The two lines that `load` shows for a model that it cannot represent do sample that model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss
from libraries import need

MEAN, STD = np.array([5.0, 2, 9]), 0.01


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
