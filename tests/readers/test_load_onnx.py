"""ONNX graphs, against onnxruntime."""

import numpy as np
import pytest

import rectigauss as rg
from libraries import need, shared
from sources import assert_predicts_like_the_runtime, hidden

ENDINGS = {
    "Sigmoid": lambda z: 1 / (1 + np.exp(-z)),
    "LogSoftmax": lambda z: z - np.logaddexp.reduce(z, axis=-1, keepdims=True),
}


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("acasxu_1_1", None),
        ("addmo_skl2onnx_8_100_1", None),
        ("addmo_skl2onnx_8_22_1", None),
        ("marabou_fc1", None),
        ("marabou_mnist2x10", None),
        ("marabou_mnist5x20_leaky", None),
        ("numpyquant_torch_2_5_2", "Sigmoid"),
        ("omlt_keras_131_relu", None),
        ("omlt_mnist_gemm", "LogSoftmax"),
    ],
)
def test_public_networks(name, ending):
    path = shared(f"networks/{name}.onnx")
    if ending == "Sigmoid":
        assert_predicts_like_the_runtime(path, rg.load(path))
    elif ending:
        with pytest.raises(ValueError, match=f"ends in {ending}.*logits=True"):
            rg.load(path)
    model = rg.load(path, logits=bool(ending))
    assert_predicts_like_the_runtime(path, model, ENDINGS.get(ending, np.asarray))
    assert (model.input_names or [None])[0] == ("Total_active_power" if "8_22" in name else None)


GATE = (
    "d = Mul(c, k) e = Add(z, d) f = Mul(root, e) t = Tanh(f) p = Add(t, one) m = Mul(z, p) "
    "h = Mul(half, m)"
)
CUBIC = dict(three=3.0, k=0.044715, root=(2 / np.pi) ** 0.5, one=1.0, half=0.5)
GRAPHS = {
    "gemm": ("t = Transpose(x) y = Gemm<transA=1, transB=1, alpha=0.5, beta=-2.0>(t, W, b)", {}),
    "weights on the left": (
        "t = Transpose(x) u = Gemm(W, t) h = Relu(u) v = MatMul(V, h) y = Transpose(v)",
        {},
    ),
    "arithmetic": ("s = Sub(b, x) t = Div(s, b) u = Mul(b, t) v = Neg(u) y = Sum(v, x, b)", {}),
    "scaler": ("y = ai.onnx.ml.Scaler<offset=[1.0, 2.0, 3.0], scale=[2.0, 3.0, 4.0]>(x)", {}),
    "batch normalisation": (
        "y = BatchNormalization<epsilon=0.1>(x, gain, b, centre, var)",
        dict(gain=(3,), centre=(3,), var=[1.0, 2, 3]),
    ),
    "dropout and casts": (
        "d = Dropout(x) c = Cast<to=11>(d) f = CastLike(c, b) y = Identity(f)",
        {},
    ),
    "reshapes": (
        "s = Shape<end=1>(x) c = Concat<axis=0>(s, rest) r = Reshape(x, c) u = Squeeze(r, two) "
        "v = Unsqueeze(u, two) y = Flatten(v)",
        dict(rest=[3, 1], two=[2]),
    ),
    "columns": (
        "g = Gather<axis=1>(x, order) s = Slice(x, one, end, one) y = Concat<axis=1>(g, s)",
        dict(order=[2, 0], one=[1], end=[99]),
    ),
    "leaky": (hidden("h = LeakyRelu<alpha=0.3>(z)"), {}),
    "prelu": (hidden("h = PRelu(z, slope)"), dict(slope=(3,))),
    "abs": (hidden("h = Abs(z)"), {}),
    "sign": (hidden("h = Sign(z)"), {}),
    "clip": (hidden("h = Clip(z, low, high)"), dict(low=-1.0, high=2.0)),
    "clip above": (hidden('h = Clip(z, "", high)'), dict(high=2.0)),
    "relu then min": (hidden("r = Relu(z) h = Min(r, six)"), dict(six=6.0)),
    "relu twice": (hidden("r = Max(z, zero) h = Relu(r)"), dict(zero=0.0)),
    "gelu": (hidden("h = Gelu(z)"), {}),
    "gelu from erf": (
        hidden("d = Div(z, root) e = Erf(d) p = Add(e, one) m = Mul(z, p) h = Mul(m, half)"),
        dict(root=2**0.5, one=1.0, half=0.5),
    ),
    "gelu from erf, halved first": (
        hidden("d = Mul(root, z) e = Erf(d) p = Add(one, e) m = Mul(half, z) h = Mul(p, m)"),
        dict(root=0.5**0.5, one=1.0, half=0.5),
    ),
    "gelu's tanh form": (hidden('h = Gelu<approximate="tanh">(z)'), {}),
    "the same with a power": (hidden(f"c = Pow(z, three) {GATE}"), CUBIC),
    "the same with products": (hidden(f"s = Mul(z, z) c = Mul(z, s) {GATE}"), CUBIC),
    "elu": (hidden("h = Elu<alpha=0.3>(z)"), {}),
    "celu": (hidden("h = Celu<alpha=2.0>(z)"), {}),
    "selu": (hidden("h = Selu(z)"), {}),
    "selu with other constants": (hidden("h = Selu<alpha=2.0, gamma=3.0>(z)"), {}),
    "softsign": (hidden("h = Softsign(z)"), {}),
    "softsign in steps": (hidden("a = Abs(z) d = Add(a, two) h = Div(z, d)"), dict(two=2.0)),
    "tanh": (hidden("h = Tanh(z)"), {}),
    "sigmoid": (hidden("h = Sigmoid(z)"), {}),
    "softplus": (hidden("h = Softplus(z)"), {}),
    "softplus with a threshold": (
        hidden(
            "s = Mul(z, beta) p = Softplus(s) d = Div(p, beta) "
            "g = Greater(s, top) h = Where(g, z, d)"
        ),
        dict(beta=2.5, top=20.0),
    ),
    "silu": (hidden("s = Sigmoid(z) h = Mul(z, s)"), {}),
    "silu with a slope for each unit": (
        hidden("t = Mul(z, slope) s = Sigmoid(t) u = Mul(s, b) h = Mul(u, z)"),
        dict(slope=(3,)),
    ),
    "swish": (hidden("h = Swish<alpha=1.7>(z)"), dict(opset=24)),
    "relu after sigmoid": (hidden("s = Sigmoid(z) h = Relu(s)"), {}),
    "ending in tanh": ("z = Gemm(x, W, b) y = Tanh(z)", {}),
    "ending in relu": ("z = Gemm(x, W, b) y = Relu(z)", {}),
    "several inputs": (
        "c = Concat<axis=1>(v, u) y = MatMul(c, W)",
        dict(signature="(float[N, 1] u, float[N, 2] v) => (float[N, 3] y)"),
    ),
    "a fixed batch": (
        "r = Reshape(x, shape) y = MatMul(r, W)",
        dict(signature="(float[3, 3, 1] x) => (float[3, 3] y)", shape=[3, 3]),
    ),
    "no batch": ("y = MatMul(W, x)", dict(signature="(float[3] x) => (float[3] y)")),
    "a column": ("y = MatMul(W, x)", dict(signature="(float[3, 1] x) => (float[3, 1] y)")),
    "dense layers as convolutions": (
        "c = Conv(x, K, b) h = Relu(c) d = Conv(h, L) y = Flatten(d)",
        dict(signature="(float[N, 2, 2, 3] x) => (float[N, 3] y)", K=(3, 2, 2, 3), L=(3, 3, 1, 1)),
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_operators(write, name):
    path = write(GRAPHS[name][0], **GRAPHS[name][1])
    model = rg.load(path)
    assert len(model.layers) <= 2
    assert_predicts_like_the_runtime(path, model)


@pytest.mark.parametrize(
    ("body", "constants", "message"),
    [
        (hidden("h = Sin(z)"), {}, "operator Sin"),
        (hidden("h = Softmax(z)"), {}, "the Softmax before it, which is not the last step"),
        (hidden("r = Relu(z) s = Softmax(r) h = Min(s, one)"), dict(one=0.5), "Softmax before it"),
        (hidden("s = Sigmoid(z) h = Mul(x, s)"), {}, "product of two branches"),
        (hidden("s = Sigmoid(z) t = Add(z, b) h = Mul(t, s)"), {}, "product of two branches"),
        (hidden("s = Sigmoid(z) t = Add(s, b) h = Mul(z, t)"), {}, "product of two branches"),
        (hidden("s = Tanh(z) h = Mul(z, s)"), {}, "product of two branches"),
        (hidden("p = Softplus(z) g = Greater(z, top) h = Where(g, z, p)"), dict(top=2.0), "jumps"),
        (
            hidden("p = Softplus(z) g = Greater(x, top) h = Where(g, z, p)"),
            dict(top=20.0),
            "choice",
        ),
        (
            hidden("p = Softplus(z) g = Greater(z, top) h = Where(g, x, p)"),
            dict(top=20.0),
            "choice",
        ),
        (hidden("g = Greater(z, b) h = Cast<to=1>(g)"), {}, "comparison"),
        ("s = Sigmoid(x) y = Sub(b, s)", {}, "logits=True cannot leave it off"),
        (hidden(f"c = Pow(z, three) {GATE}"), {**CUBIC, "k": 0.05}, "not part of a GELU"),
        (hidden("h = Pow(z, half)"), dict(half=0.5), "not part of a GELU"),
        (hidden("a = Abs(z) d = Sub(one, a) h = Div(z, d)"), dict(one=1.0), "quotient"),
        (hidden("h = Erf(z)"), {}, "Erf"),
        (hidden("e = Erf(z) p = Add(e, one) h = Mul(x, p)"), dict(one=1.0), "Erf"),
        (hidden("r = Relu(z) h = Add(r, x)"), {}, "a branch"),
        (hidden("r = Relu(z) h = Concat<axis=1>(r, x)"), {}, "a branch"),
        (hidden("h = Mul(z, z)"), {}, "product of two branches"),
        (hidden("h = Div(b, z)"), {}, "Div"),
        (hidden("h = Sqrt(z)"), {}, "Sqrt"),
        (hidden("h = Cast<to=7>(z)"), {}, "Cast"),
        (hidden("h = Dropout(z, rate, on)"), dict(rate=0.5, on=True), "training mode"),
        (hidden("h = other.Relu(z)"), {}, "other.Relu"),
        ("y = Conv(x, K)", dict(signature="(float[N, 1, 4] x) => (float y)", K=(1, 1, 3)), "Conv"),
        ("y = Relu(x)", dict(signature="(float[N, M] x) => (float y)"), "unknown size"),
        ("y = Relu(x)", dict(signature="(float[N, 100000] x) => (float y)"), "size limit"),
        ("c = ConstantOfShape(huge) y = Add(x, c)", dict(huge=[10**9, 3]), "size limit"),
    ],
)
def test_refusals(write, body, constants, message):
    with pytest.raises(ValueError, match=message):
        rg.load(write(body, **constants), logits=True)


def test_logits_leave_off_a_final_sigmoid_and_no_other(write):
    path = write(
        "z = Gemm(x, W, b) s = Sigmoid(z) t = MatMul(s, V) u = Sigmoid(t) "
        "y = Gather<axis=1>(u, order)",
        order=[2, 0],
    )
    whole = rg.load(path)
    logits = rg.load(path, logits=True)
    assert (whole.activation, logits.activation) == (("sigmoid",) * 2, ("sigmoid",))
    assert_predicts_like_the_runtime(path, whole)
    assert_predicts_like_the_runtime(path, logits, ENDINGS["Sigmoid"])
    for body in (hidden("h = Sigmoid(z)"), "z = Gemm(x, W, b) y = Tanh(z)"):
        assert_predicts_like_the_runtime(path := write(body), rg.load(path, logits=True))


def test_external_data_stays_in_the_folder(write, tmp_path):
    onnx = need("onnx")
    plain = write(hidden("h = Relu(z)"))
    path = tmp_path / "inner" / "model.onnx"
    path.parent.mkdir()
    onnx.save(
        onnx.load(plain), path, save_as_external_data=True, location="w.bin", size_threshold=0
    )
    assert_predicts_like_the_runtime(plain, rg.load(path))

    data = (path.parent / "w.bin").rename(tmp_path / "w.bin")
    (path.parent / "link.bin").symlink_to(data)
    (path.parent / "short.bin").write_bytes(data.read_bytes()[:-1])
    outside = "outside the model's own folder"
    cases = {
        "../w.bin": outside,
        str(data): outside,
        "link.bin": outside,
        "w.bin": "missing",
        "short.bin": "truncated",
    }
    for location, message in cases.items():
        model = onnx.load(path, load_external_data=False)
        for tensor in model.graph.initializer:
            tensor.external_data[0].value = location
        path.write_bytes(model.SerializeToString())
        with pytest.raises(ValueError, match=message):
            rg.load(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [False, True])
@pytest.mark.slow
def test_exported_by_pytorch(tmp_path, dynamo):
    torch = need("torch")
    path = tmp_path / "model.onnx"
    nn = torch.nn
    torch.manual_seed(0)
    steps = (
        nn.Flatten(),
        nn.Linear(4, 4),
        nn.BatchNorm1d(4),
        nn.GELU(),
        nn.Dropout(),
        nn.Linear(4, 4),
        nn.ReLU6(),
        *(
            x
            for f in (nn.Tanh(), nn.Softplus(2.5), nn.SiLU(), nn.Sigmoid())
            for x in (nn.Linear(4, 4), f)
        ),
    )
    module = nn.Sequential(*steps)
    module(torch.randn(9, 2, 2))
    torch.onnx.export(
        module.eval(), (torch.zeros(4, 2, 2),), path, dynamo=dynamo, opset_version=18, verbose=False
    )
    model = rg.load(path)
    assert model.activation == ("gelu", "relu6", "tanh", "softplus", "silu", "sigmoid")
    assert_predicts_like_the_runtime(path, model)
