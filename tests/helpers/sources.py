"""Small ONNX graphs, scikit-learn estimators and PyTorch modules to load."""

import numpy as np
import torch
from numpy.testing import assert_allclose
from sklearn import preprocessing as pre
from sklearn.compose import TransformedTargetRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from torch import nn

from libraries import need

X = np.random.default_rng(0).normal([5, -2, 9], [1, 3, 0.5], (40, 3))
Y = np.abs(X @ np.random.default_rng(1).normal(size=(3, 3))) + 1


def mlp(*sizes, **options):
    return MLPRegressor(hidden_layer_sizes=sizes or (3,), max_iter=3, random_state=0, **options)


def targeted(**options):
    return TransformedTargetRegressor(make_pipeline(pre.StandardScaler(), mlp()), **options)


class Chain(nn.Module):
    def __init__(self, forward):
        super().__init__()
        self.first = nn.Linear(3, 3)
        self.second = nn.Linear(3, 3, bias=False)
        self.steps = forward
        self.register_buffer("centre", torch.tensor([1.0, 2, 3]))
        self.matrix = nn.Parameter(torch.randn(3, 3))

    def forward(self, x):
        return self.steps(self, x)


def around(activation):
    return Chain(lambda m, x: m.second(activation(m.first(x))))


def sequence(*middle):
    return nn.Sequential(nn.Linear(3, 3), *middle, nn.Linear(3, 3))


def assert_predicts_like_the_runtime(path, model, ending=np.asarray, spread=3.0):
    session = need("onnxruntime").InferenceSession(path)
    rng = np.random.default_rng(1)
    for _ in range(4):
        feeds = {}
        for value in session.get_inputs():
            shape = [size if isinstance(size, int) else 1 for size in value.shape]
            kind = {"tensor(float)": "float32", "tensor(double)": float, "tensor(int64)": int}
            feeds[value.name] = (spread * rng.normal(size=shape)).astype(kind[value.type])
        m = len(model.layers[0][0])
        x = np.hstack([x.reshape(x.size // m or 1, -1) for x in feeds.values()]).astype(float)
        expected = np.hstack([y.reshape(len(x), -1) for y in session.run(None, feeds)])
        assert_allclose(ending(model(x)), expected, rtol=0, atol=2e-5 * max(1, abs(expected).max()))


def graph_writer(tmp_path):
    """Saves a graph from ONNX's text form. Each keyword is the shape of a random constant."""
    onnx = need("onnx")
    rng = np.random.default_rng(0)

    def save(body, signature="(float[N, 3] x) => (float[N, Q] y)", opset=20, **constants):
        head = f'<ir_version: 9, opset_import: ["": {opset}, "ai.onnx.ml": 1]>'
        model = onnx.parser.parse_model(f"{head} g {signature} {{ {body} }}")
        for name, value in {"W": (3, 3), "V": (3, 3), "b": (3,), **constants}.items():
            value = rng.normal(size=value) if isinstance(value, tuple) else np.asarray(value)
            value = value.astype("float32") if value.dtype.kind == "f" else value
            if name in body:
                model.graph.initializer.append(onnx.numpy_helper.from_array(value, name))
        onnx.save(model, path := tmp_path / "model.onnx")
        return path

    return save


def hidden(activation):
    return f"z = Gemm(x, W, b) {activation} y = MatMul(h, V)"
