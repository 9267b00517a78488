"""Weights without an architecture, and `.nnet` files."""

import copy
import io
import zipfile

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.io import savemat
from torch import nn

import rectigauss as rg
from libraries import need

X = np.random.default_rng(0).normal(size=(9, 3))


def module(*sizes, activations=(nn.Tanh,) * 20):
    torch.manual_seed(0)
    steps = []
    for m, p, activation in zip(sizes, sizes[1:], activations, strict=False):
        steps += [nn.Linear(m, p), activation()]
    return nn.Sequential(*steps[:-1]).double()


def predicted(source):
    return source(torch.tensor(X)).detach().numpy()


def checkpoint(source):
    optimiser = torch.optim.Adam((trained := copy.deepcopy(source)).parameters())
    trained(torch.tensor(X)).sum().backward()
    optimiser.step()
    state = dict(model_state_dict=source.state_dict(), optimiser=optimiser.state_dict())
    return dict(state, epoch=3, loss=torch.tensor(0.1))


def arrays(source):
    return {name: x.numpy() for name, x in source.state_dict().items()}


def as_npz(source, path):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays(source))


WRITERS = {
    "state_dict": lambda source, path: torch.save(source.state_dict(), path),
    "checkpoint": lambda source, path: torch.save(checkpoint(source), path),
    "before PyTorch 1.6": lambda source, path: torch.save(
        source.state_dict(), path, _use_new_zipfile_serialization=False
    ),
    "safetensors": lambda source, path: need("safetensors.numpy").save_file(arrays(source), path),
    "npz": as_npz,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_files(tmp_path, kind):
    # square, and "10" sorts before "2"
    source = module(*[3] * 13)
    path = tmp_path / "weights"
    WRITERS[kind](source, path)
    assert_allclose(rg.load(path, activation="tanh")(X), predicted(source))
    with pytest.raises(ValueError, match=r"Pass activation=.*0.weight: 3 -> 3, 2.weight: 3 -> 3"):
        rg.load(path)
    content = path.read_bytes()
    for size in np.linspace(20, len(content) - 1, 25).astype(int):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            rg.load(path, activation="tanh")


def test_activations():
    source = module(3, 4, 5, 2, activations=[nn.SiLU, lambda: nn.LeakyReLU(0.2), nn.Identity])
    state = source.state_dict()
    y = predicted(source)
    for names in (["silu", rg.LeakyReLU(0.2)], ("Swish", "leaky_relu=0.2", "linear")):
        assert_allclose(rg.load(state, activation=names)(X), y)
    names = ["silu", rg.LeakyReLU(0.2), "sigmoid"]
    assert_allclose(rg.load(checkpoint(source), activation=names)(X), 1 / (1 + np.exp(-y)))
    assert_allclose(rg.load(state, activation=names, logits=True)(X), y)
    for wrong, message in [
        (["relu"] * 4, "one for each of the 2"),
        ("mish", "mish"),
        ("leaky_relu", "needs its slope"),
    ]:
        with pytest.raises(ValueError, match=message):
            rg.load(state, activation=wrong)
    with pytest.raises(ValueError, match="states its own activations"):
        rg.load(source, activation="relu")


def test_bfloat16(tmp_path):
    source = module(3, 4, 2).bfloat16()
    need("safetensors.torch").save_file(source.state_dict(), path := tmp_path / "weights")
    models = [rg.load(x, activation="tanh") for x in (path, source.state_dict())]
    for model in models:
        assert_allclose(model(X), predicted(source.double()))


def test_the_shapes_settle_order_and_orientation(tmp_path):
    source = module(3, 4, 5, 2)
    a, c, b, d, e, f = arrays(source).values()
    named = {"out.weight": e, "out.bias": f, "fc.weight": a, "fc.bias": c}
    savemat(tmp_path / "a.mat", dict(W1=a, b1=c, W2=b, b2=d, W3=e, b3=f))
    savemat(tmp_path / "b.mat", dict(s=dict(IW=a, b1=c, LW2_1=b, b2=d, LW3_2=e, b3=f)))
    np.savez(tmp_path / "c.npz", a.T, c, b.T, d, e.T, f)
    np.savez(tmp_path / "d.npz", w0=a.T, b0=c, w1=b.T, b1=d, w2=e.T, b2=f)
    for given in [named | {"mid.weight": b, "mid.bias": d}, *tmp_path.iterdir()]:
        assert_allclose(rg.load(given, activation="tanh")(X), predicted(source))


def ones(**shapes):
    return {name.replace("_", "."): np.ones(shape) for name, shape in shapes.items()}


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        (ones(W1=(3, 3), b1=3, W2=(3, 3), b2=3), "whether its matrices are inputs x outputs"),
        (ones(W1=(4, 3), W2=(3, 4)), "whether its matrices are inputs x outputs"),
        (ones(enc_weight=(4, 3), dec_weight=(3, 4)), "the order of its layers"),
        (ones(a_weight=(4, 3), b_weight=(1, 4), c_weight=(2, 4)), "do not form one chain"),
        (ones(a_weight=(4, 3), a_bias=3), "do not form one chain"),
        (ones(a_weight=(4, 3), scale=3), r"left over: scale \(3,\)"),
        (ones(a_weight=(4, 3), prelu_weight=1), "left over: prelu.weight"),
        (ones(a_weight=(4, 3, 2)), "left over: a.weight"),
        (nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3)).state_dict(), "left over.*running_mean"),
        (dict(model=ones(a_weight=(4, 3)), x_mean=np.ones(3)), "x_mean.*variable='model'"),
        (
            dict(actor=ones(a_weight=(4, 3)), critic=ones(a_weight=(1, 3))),
            "pick one.*actor, critic",
        ),
        (nn.Linear(3, 3, device="meta").state_dict(), "meta"),
    ],
)
def test_refusals(tensors, message):
    with pytest.raises(ValueError, match=message):
        rg.load(tensors, activation="relu")


def test_one_network_of_several_is_picked():
    source = module(3, 4, 2)
    nested = dict(nets=dict(actor=source.state_dict(), critic=module(3, 1).state_dict()))
    flat = nn.ModuleDict(dict(nets=nn.ModuleDict(dict(actor=source, critic=module(3, 1)))))
    for given in (nested, flat.state_dict()):
        model = rg.load(given, activation="tanh", variable="nets.actor")
        assert_allclose(model(X), predicted(source))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_keras_weights(tmp_path):
    keras = need("keras")
    path = tmp_path / "model.weights.h5"
    keras.utils.set_random_seed(0)
    layers = [keras.layers.Dense(3, "tanh", bias_initializer="normal") for _ in range(12)]
    model = keras.Sequential([keras.Input((3,)), keras.layers.Dropout(0.1), *layers])
    model.compile("adam", "mse")
    model.fit(X, X, verbose=0)
    model.save_weights(path)
    found = rg.load(path, activation=["tanh"] * 12)(X)
    assert_allclose(found, model.predict(X, verbose=0), atol=1e-5)
    keras.Sequential([keras.Input((3,)), keras.layers.Rescaling(2), model]).save_weights(path)
    with pytest.raises(ValueError, match="more than dense layers: rescaling"):
        rg.load(path, activation="tanh")


def test_the_weights_that_matlab_exports_for_tensorflow(tmp_path):
    source = module(3, 4, 2)
    centre = np.array([1.0, 2, 3])
    a, c, b, d = arrays(source).values()
    stored = {"fc_1_/kernel": a.T, "fc_1_/bias": c, "fc_2_/kernel": b.T, "fc_2_/bias": d}
    with h5py.File(path := tmp_path / "weights.h5", "w") as file:
        file.attrs["NumLayers"] = 3
        for name, x in {**stored, "sequenceinput_/mean": centre}.items():
            file.create_dataset(name, data=x.ravel()).attrs["Shape"] = x.shape
    assert_allclose(rg.load(path, activation="tanh")(X + centre), predicted(source))


def test_no_pickle_is_loaded_and_no_header_is_believed(tmp_path):
    np.savez(path := tmp_path / "weights.npz", W=np.array([{}], object))
    with pytest.raises(ValueError, match="W is a pickle"):
        rg.load(path, activation="relu")
    header = dict(descr="<f8", fortran_order=False, shape=(10**6, 10**6))
    np.lib.format.write_array_header_1_0(member := io.BytesIO(), header)
    for size, message in [(len(member.getvalue()), "truncated"), (2**31, "size limit")]:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("W.npy", member.getvalue())
            archive.infolist()[0].file_size = size
        with pytest.raises(ValueError, match=message):
            rg.load(path, activation="relu")
    torch.save({"0.weight": torch.zeros(1, 1).expand(10**5, 10**5)}, path)
    with pytest.raises(ValueError, match="size limit"):
        rg.load(path, activation="relu")


NNET = """// two inputs, three units, one output
2,2,1,3,
2,3,1,
0,
-50,-50,
50,50,
1,2,100,
2,4,10,
1,0,
0,-1,
0.5,0.25,
0.1,
0.2,
0.3,
1,2,3,
-0.125,
"""


@pytest.mark.parametrize("text", [NNET, NNET.replace(",\n", "\r\n"), NNET.rstrip()])
def test_nnet(tmp_path, text):
    (path := tmp_path / "model.txt").write_bytes(text.encode())
    z = (5 * X[:, :2] - [1, 2]) / [2, 4] @ [[1, 0, 0.5], [0, -1, 0.25]] + [0.1, 0.2, 0.3]
    expected = (np.maximum(z, 0) @ [1, 2, 3] - 0.125) * 10 + 100
    assert_allclose(rg.load(path)(5 * X[:, :2])[:, 0], expected)


def test_nnet_refusals(tmp_path):
    cases = {NNET[:size]: "cannot load" for size in range(1, len(NNET) - 1)}
    cases[NNET + "1,\n"] = "line 17 .*left over"
    cases[NNET.replace("0,-1,", "0,")] = "line 10 has 1 numbers; expected 2"
    cases[NNET.replace("0.2,", "x,")] = "line 13, the biases of layer 1"
    cases[NNET.replace("2,4,10", "2,0,10")] = "divides by zero"
    for text, message in cases.items():
        (path := tmp_path / "model.nnet").write_text(text)
        with pytest.raises(ValueError, match=message):
            rg.load(path)


FIRST = [[1.0, -2, 0.5], [3, 1, -1]]
SECOND = [[2.0], [1], [-1]]


@pytest.mark.parametrize(
    "source",
    [
        dict(W1=FIRST, b1=[0, 1, 2], W2=SECOND, b2=[0.5]),
        dict(W1=FIRST, b1=[[0, 1, 2]], W2=SECOND, b2=[[0.5]]),
        dict(weights=[FIRST, SECOND], biases=[[0, 1, 2], [0.5]]),
        dict(weights=[np.array(FIRST), np.array(SECOND)], biases=[np.arange(3.0), np.ones(1) / 2]),
        dict(W1=np.array(FIRST), b1=[0, 1, 2], W2=np.array(SECOND), b2=[0.5], losses=[3.0, 2, 1]),
    ],
)
def test_a_dictionary_of_lists(source):
    assert_allclose(rg.load(source, activation="relu")([1, 1]), 7)


def test_biases_as_rows():
    assert_allclose(rg.MLP([(FIRST, [[0, 1, 2]]), (SECOND, [[0.5]])])([1, 1]), 7)
