"""`cross=True`: the covariance of the inputs with the outputs."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import truth
from estimate_truth import deep
from libraries import need

MEAN = np.array([0.3, -0.2])
FACTOR = np.array([[0.5, 0.2], [0.0, 0.4]])


def by_quadrature(model):
    line = np.linspace(-7, 7, 701)
    z = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    weights = np.exp(-0.5 * (z * z).sum(axis=1))
    return (z @ FACTOR).T * weights @ model(MEAN + z @ FACTOR) / weights.sum()


@pytest.mark.parametrize("activation", ["relu", "tanh", "gelu", "identity"])
@pytest.mark.parametrize("call", [rg.propagate, rg.estimate])
def test_one_layer_is_exact(rng, call, activation):
    model = truth.network(rng, 2, 7, 3, activation=activation)
    out = call(model, MEAN, FACTOR.T @ FACTOR, cross=True)
    assert_allclose(
        out.cross_cov, by_quadrature(model), atol=1e-5 if activation == "relu" else 1e-10
    )
    assert_array_equal(out.cov, call(model, MEAN, FACTOR.T @ FACTOR).cov)


@pytest.mark.parametrize("activation", ["relu", "tanh", "heaviside"])
@pytest.mark.parametrize("units", [5, 40])
def test_every_engine_and_form(engine, rng, dtype, activation, units):
    model = truth.network(rng, 3, units, 2, activation=activation)
    mean = rng.normal(size=(5, 3))
    std = rng.uniform(0.1, 0.5, (5, 3))
    corr = 0.7 * np.eye(3) + 0.3
    cov = std[..., None] * corr * std[:, None]
    forms = [
        ({"std": std}, cov * np.eye(3)),
        ({"std": std, "corr": corr}, cov),
        ({"cov": cov[0]}, cov[0]),
    ]
    for form, whole in forms:
        arrays = {name: engine.put(x.astype(dtype)) for name, x in (form | {"mean": mean}).items()}
        out = rg.propagate(model, **arrays, cross=True, kernel=engine.kernel)
        expected = whole @ rg.budget(model, mean, **form).sensitivity
        assert out.cross_cov.dtype == dtype
        assert_allclose(
            engine.get(out.cross_cov), expected, atol=1e-5 if dtype == "float32" else 1e-13
        )


def test_layer_by_layer_it_follows_the_same_approximation():
    model = deep(activation="tanh")
    cov = 1e-6 * FACTOR.T @ FACTOR
    out = rg.propagate(model, MEAN, cov, approximate=True, cross=True)
    steps = 1e-5 * np.eye(2)
    assert_allclose(
        out.cross_cov, cov @ (model(MEAN + steps) - model(MEAN - steps)) / 2e-5, rtol=1e-5
    )


@pytest.mark.parametrize("options", [{}, {"draws": 1024}, {"coverage": 0.9}], ids=str)
@pytest.mark.parametrize("wrap", [lambda x: x, lambda model: lambda x: model(x)])
def test_sampled_within_its_errors(wrap, options):
    effects = {"model": rg.Effect(std=0.1, on="output")}
    out = rg.estimate(wrap(deep()), MEAN, FACTOR.T @ FACTOR, cross=True, effects=effects, **options)
    assert (abs(out.cross_cov - by_quadrature(deep())) <= 3 * out.cross_cov_error).all()
    assert (out.cross_cov_error <= 0.01 * out.std).all()


@pytest.mark.parametrize("options", [{}, {"draws": 4096}], ids=str)
def test_a_lognormal_input(options):
    out = rg.estimate(
        lambda x: x * x, [2.0], std=0.5, distribution="lognormal", cross=True, **options
    )
    growth = 1 + (0.5 / 2) ** 2  # E x^n is mean^n times this to the power n (n - 1) / 2.
    assert abs(out.cross_cov - 8 * (growth**3 - growth)) <= 3 * out.cross_cov_error < 0.02


def test_it_is_no_field_and_survives_storage(rng):
    model = truth.network(rng, 2, 4, 1)
    mean, cov = out = rg.propagate(model, MEAN, std=0.1, cross=True)
    for same in (pickle.loads(pickle.dumps(out)), copy.deepcopy(out), out._replace(mean=mean)):
        assert isinstance(same, rg.Moments)
        assert_array_equal(same.cross_cov, out.cross_cov)
    assert b"rectigauss._" not in pickle.dumps(out)
    for without in (rg.Moments(mean, cov), rg.estimate(model, MEAN, std=0.1)):
        with pytest.raises(AttributeError, match="cross=True"):
            without.cross_cov  # noqa: B018


@pytest.mark.parametrize("call", [rg.propagate, rg.estimate])
def test_dask(rng, call):
    model = truth.network(rng, 2, 4, 1)
    mean = rng.normal(size=(5, 2))
    out = call(model, need("dask.array").from_array(mean, (2, 2)), std=0.1, cross=True)
    assert_allclose(out.cross_cov.compute(), call(model, mean, std=0.1, cross=True).cross_cov)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_gradients_in_torch(rng, activation, calls):
    torch = need("torch")
    layers = truth.network(rng, 2, 4, 2).layers
    leaves = [torch.tensor(x, requires_grad=True) for x in (MEAN, FACTOR, *sum(layers, ()))]

    def results(mean, factor, a, c, b, d):
        out = rg.propagate(
            rg.MLP([(a, c), (b, d)], activation), mean, factor.T @ factor, cross=True
        )
        return *out, out.cross_cov

    assert torch.autograd.gradcheck(results, leaves, fast_mode=True)
    expected = torch.autograd.grad(sum(x.sum() for x in results(*leaves)), leaves[0])
    calls.clear()
    found = torch.autograd.grad(
        sum(x.sum() for x in results(*(x.float() for x in leaves))), leaves[0]
    )
    assert "network_gradient" in calls
    assert_allclose(found[0], expected[0], rtol=1e-4)


def test_it_leaves_jit_and_vmap_whole_and_has_a_gradient(rng):
    jax = need("jax")
    model = truth.network(rng, 2, 4, 1)
    points = rng.normal(size=(3, 2))
    expected = rg.propagate(model, points, std=0.5, cross=True).cross_cov
    for call in (rg.propagate, rg.estimate):
        out = jax.jit(jax.vmap(lambda x, call=call: call(model, x, std=0.5, cross=True)))(points)
        assert_allclose(out.cross_cov, expected)

    def total(x):
        return rg.propagate(model, x, std=0.5, cross=True).cross_cov.sum()

    slopes = [
        (total(points[0] + step) - total(points[0] - step)) / 2e-6 for step in 1e-6 * np.eye(2)
    ]
    assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(points)[0], slopes, rtol=1e-6)
