"""In float32, a scaler's large offset costs no digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
import truth
from libraries import need


def scaled_network(rng, m, p, activation="relu", form="folded"):
    centre = rng.choice([1550.0, -3e4, 0.7], m) * rng.uniform(0.5, 2, m)
    scale = abs(centre) * 1e-5
    layers = truth.network(rng, m, p, 2).layers
    model = rg.MLP(layers, activation).scaled((centre, scale))
    if form == "separate":
        model = rg.MLP([(np.diag(1 / scale), -centre / scale), *layers], ["identity", activation])
    if form == "float32":
        model = rg.MLP([[x.astype("float32") for x in pair] for pair in model.layers], activation)
    points = (centre + scale * rng.normal(size=(20, m))).astype("float32")
    return model, points, (0.02 * scale).astype("float32")


def assert_close(found, model, points, std):
    exact = rg.propagate(model, points.astype(float), std=std.astype(float))
    assert found.mean.dtype == np.float32
    room = 1e-3 * exact.std + 4e-7 * (1 + abs(exact.mean))
    assert (abs(found.mean - exact.mean) <= room).all()
    assert (abs(found.std - exact.std) <= room).all()


def test_the_known_result(library):
    model = rg.MLP([([[1 / 0.013]], [-1550 / 0.013]), ([1], 0)])
    out = library.propagate(model, np.float32([1550]), std=np.float32([1e-4]))
    assert_allclose([out.mean[0], out.std[0]], [0.003069, 0.004491], atol=1e-6)


CASES = [(3, 8, "relu", "folded"), (40, 5, "tanh", "separate"), (3, 8, "relu", "float32")]
CASES.append((1, 3, "identity", "folded"))


@pytest.mark.parametrize("case", CASES)
def test_scaled_networks(eager, rng, case):
    model, points, std = scaled_network(rng, *case)
    assert_close(eager.propagate(model, points, std=std), model, points, std)


@pytest.mark.parametrize("kernel", ["auto", "portable"])
@pytest.mark.parametrize("case", [*CASES[::2], (300, 5, "relu", "separate")])
@pytest.mark.slow
def test_where_there_is_no_float64(rng, case, kernel):
    jax = need("jax")
    (model, points, std) = scaled_network(rng, *case)
    with jax.enable_x64(False):
        out = jax.jit(lambda x: rg.propagate(model, x, std=std.tolist(), kernel=kernel))(points)
        plain = jax.jit(model)(points)
        slope = jax.grad(lambda x: model(x)[0])(points[0])
    assert_close(rg.Moments(*map(np.asarray, out)), model, points, std)
    assert_allclose(plain, model(points.astype(float)), atol=1e-5)
    exact = rg.budget(model, points[0].astype(float), std=0).sensitivity[:, 0]
    assert_allclose(slope, exact, rtol=1e-3, atol=1e-6 * abs(exact).max())


def test_the_forward_pass_and_estimate(rng):
    model, points, std = scaled_network(rng, 3, 8)
    assert_allclose(model(points), model(points.astype(float)), atol=1e-6)
    deep = rg.MLP([*model.layers, ([1, -1], 0)], ["relu", "tanh"])
    found, exact = (rg.estimate(deep, x, std=std) for x in (points, points.astype(float)))
    assert (abs(found.mean - exact.mean) <= 5e-3 * exact.std + 1e-6).all()
