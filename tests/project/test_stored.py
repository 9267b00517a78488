"""What one release stored opens in every later one. data/stored has each format version."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth
from libraries import ROOT, need

STORED = ROOT / "tests/data/stored"


def stored(name, version=1):
    return pickle.loads((STORED / str(version) / f"{name}.pickle").read_bytes())


def test_a_model_of_version_1():
    model = stored("mlp")
    rng = np.random.default_rng(1)
    assert type(model) is rg.MLP
    assert (model.activation, model.input_names) == ((rg.LeakyReLU(0.1),), ("a", "b", "c"))
    for x, shape in zip(sum(model.layers, ()), [(3, 4), 4, (4, 2), 2], strict=True):
        assert_array_equal(x, rng.normal(size=shape))


def test_results_of_version_1_are_what_their_model_gives_today():
    for name, function in [("moments", rg.propagate), ("budget", rg.budget)]:
        result = stored(name)
        expected = function(stored("mlp"), np.ones(3), std=0.5)
        assert type(result) is type(expected)
        for found, wanted in zip(result, expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-13)
    assert_allclose(
        stored("moments").std ** 2, [0.9737002773298932, 0.4638527455642152], rtol=1e-15
    )


def test_a_model_of_version_2():
    model = stored("deep", 2)
    rng = np.random.default_rng(2)
    assert type(model) is rg.MLP
    assert (model.activation, model.input_names) == ((rg.ELU(0.5), "tanh"), ("a", "b", "c"))
    for x, shape in zip(sum(model.layers, ()), [(3, 4), 4, (4, 4), 4, (4, 2), 2], strict=True):
        assert_array_equal(x, rng.normal(size=shape))


def test_an_estimate_of_version_2_is_what_its_model_gives_today_within_the_errors():
    old = stored("estimate", 2)
    new = rg.estimate(stored("deep", 2), np.ones((2, 3)), std=0.2, coverage=0.95)
    assert type(old) is rg.Estimate
    assert [(x.shape, x.dtype) for x in old] == [(x.shape, x.dtype) for x in new]
    assert (old.draws.tolist(), old.converged.tolist()) == ([32768] * 2, [True] * 2)
    assert old.mean[0].tolist() == [-0.3968044272303215, 4.165921960563297]
    errors = dict(mean="mean_error", std="std_error", low="interval_error", high="interval_error")
    for name, error in errors.items():
        allowed = 4 * np.hypot(getattr(old, error), getattr(new, error))
        assert (abs(getattr(old, name) - getattr(new, name)) < allowed).all()


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*LeafSpec", "ignore:.*not writable")
def test_an_exported_program_of_version_2():
    torch = need("torch")
    x = np.random.default_rng(0).normal(size=(2, 3))
    program = torch.export.load(STORED / "2/program.pt2")
    layers = stored("deep", 2).layers[::2]
    models = [rg.MLP(layers, name) for name in ("relu", "tanh", rg.LeakyReLU(0.1))]
    expected = (
        [rg.propagate(model, x, std=0.2).cov for model in models],
        rg.budget(models[0], x, std=0.2).nonlinear,
        rg.bvn_cdf(x[:, 0], x[:, 1], 0.3),
        rg.relu_moments(x, np.eye(3)).cov,
    )
    for found, wanted in zip(program.module()(torch.tensor(x)), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "kind", "field", "first", "shape"),
    [
        ("budget", rg.Budget, "nonlinear", 0.01624261286633039, (3, 2)),
        ("joint", rg.Estimate, "cov", 0.01362047747280637, (6, 6)),
        ("sobol", rg.SobolIndices, "total_order", 0.6258111262122348, (3, 2, 2)),
    ],
)
def test_results_of_version_3(name, kind, field, first, shape):
    result = stored(name, 3)
    assert type(result) is kind
    assert getattr(result, field).shape == shape
    assert_allclose(getattr(result, field).flat[0], first, rtol=1e-14)
    assert vars(pickle.loads(pickle.dumps(result))) == vars(result._replace()) == vars(result) != {}


def test_results_of_version_3_keep_their_names_and_their_rows():
    points = need("pandas").DataFrame(np.zeros((3, 2)), list("abc"), ["p", "T"])
    budget, joint, sobol = (stored(name, 3) for name in ("budget", "joint", "sobol"))
    assert_array_equal(rg.to_frame(budget, points).y1_contribution_T, budget.contribution[:, 0, 1])
    assert_array_equal(rg.to_frame(sobol, points).y0_first_order_p, sobol.first_order[:, 1, 0])
    assert_array_equal(rg.to_frame(joint, points).y1_std, joint.std[1::2])


def test_pickles_hold_only_public_names(rng):
    layers = truth.network(rng, 2, 3, 1).layers
    model = rg.MLP(layers, rg.LeakyReLU(0.1), input_names=["a", "b"])
    content = pickle.dumps((model, rg.propagate(model, [0, 1], std=1)))
    copy, out = pickle.loads(content)
    assert b"rectigauss._" not in content
    assert copy.input_names == ("a", "b")
    assert_array_equal(rg.propagate(copy, [0, 1], std=1).cov, out.cov)
