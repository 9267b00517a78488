"""What one release stored opens in every later one. data/stored/1 is format version 1."""

import pickle
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth


def stored(name):
    return pickle.loads((Path(__file__).parent / "data/stored/1" / f"{name}.pickle").read_bytes())


def test_a_model_of_version_1():
    model, rng = stored("mlp"), np.random.default_rng(1)
    assert type(model) is rg.MLP
    assert (model.activation, model.input_names) == ((rg.LeakyReLU(0.1),), ("a", "b", "c"))
    for x, shape in zip(sum(model.layers, ()), [(3, 4), 4, (4, 2), 2], strict=True):
        assert_array_equal(x, rng.normal(size=shape))


def test_results_of_version_1_are_what_their_model_gives_today():
    for name, function in [("moments", rg.propagate), ("budget", rg.budget)]:
        result, expected = stored(name), function(stored("mlp"), np.ones(3), std=0.5)
        assert type(result) is type(expected)
        for found, wanted in zip(result, expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-13)
    assert_allclose(
        stored("moments").std ** 2, [0.9737002773298932, 0.4638527455642152], rtol=1e-15
    )


def test_pickles_hold_only_public_names(rng):
    layers = truth.network(rng, 2, 3, 1).layers
    model = rg.MLP(layers, rg.LeakyReLU(0.1), input_names=["a", "b"])
    content = pickle.dumps((model, rg.propagate(model, [0, 1], std=1)))
    copy, out = pickle.loads(content)
    assert b"rectigauss._" not in content
    assert copy.input_names == ("a", "b")
    assert_array_equal(rg.propagate(copy, [0, 1], std=1).cov, out.cov)
