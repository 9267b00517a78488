"""propagate, budget and monte_carlo on whole networks."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import libraries
import rectigauss as rg
import truth
from libraries import need, shared
from smooth_truth import NAMES


def test_against_sampling(library, rng):
    model = truth.network(rng, 3, 9, 2)
    mean = rng.normal(size=3)
    cov = truth.covariances(rng, 3)
    (a, c), (b, d) = model.layers
    draws = np.maximum(rng.multivariate_normal(mean, cov, 200_000) @ a + c, 0) @ b + d
    truth.assert_within_sampling_error(*library.propagate(model, mean, cov), draws)


@pytest.mark.slow
def test_a_real_network_against_its_own_runtime(rng):
    path = shared("networks/addmo_skl2onnx_8_100_1.onnx")
    session = need("onnxruntime").InferenceSession(path)
    model = rg.load(path)
    onnx = need("onnx")
    graph = onnx.load(path).graph
    constants = {x.name: onnx.numpy_helper.to_array(x) for x in graph.initializer}
    centre, spread = (constants[node.input[1]] for node in graph.node[:2])  # the scaler
    mean = centre + spread * rng.normal(size=(10_000, 8))
    cov = 0.1 * truth.covariances(rng, 8) * np.outer(spread, spread)
    out = rg.propagate(model, mean, cov, kernel="fused")
    kind = np.float32 if "float" in session.get_inputs()[0].type else np.float64
    for point in (0, 5000, 9999):
        x = rng.multivariate_normal(mean[point], cov, (20, 50_000)).astype(kind)
        draws = np.concatenate([session.run(None, {"X": part})[0] for part in x]).astype(float)
        truth.assert_within_sampling_error(out.mean[point], out.cov[point], draws)


@pytest.mark.parametrize("name", ["numpy-fused", "jax-fused", "torch-fused"])
def test_a_real_network_runs_on_the_fused_kernel_from_each_library(name, monkeypatch, calls, rng):
    model = rg.load(shared("networks/addmo_skl2onnx_8_100_1.onnx"))
    a, c = model.layers[0]
    std = 0.3 / abs(a).max(axis=1)
    mean = np.linalg.lstsq(a.T, -c)[0] + 3 * std * rng.normal(size=(20, 8))  # among the kinks
    library = dataclasses.replace(libraries.make(name, monkeypatch), kernel="auto")
    out = library.propagate(model, mean, std=std)
    assert calls == ["network"]
    assert_allclose(out.cov, rg.propagate(model, mean, std=std, kernel="portable").cov, rtol=1e-10)


def test_the_forms_of_uncertainty_agree(eager, rng):
    model = truth.network(rng, 3, 9, 2)
    mean = rng.normal(size=(4, 3))
    std = rng.uniform(0.1, 1, (4, 3))
    corr = np.corrcoef(rng.normal(size=(3, 5)))
    for u in (0.5, std[0], std, std[:, :1]):
        sd = np.broadcast_to(u, (4, 3))
        for r in (None, corr, np.stack([corr] * 4)):
            cov = sd[:, :, None] * (np.eye(3) if r is None else r) * sd[:, None, :]
            assert_allclose(
                eager.propagate(model, mean, std=u, corr=r).cov,
                rg.propagate(model, mean, cov).cov,
                rtol=1e-12,
            )


def test_a_point_does_not_depend_on_its_batch(host, rng, capsys):
    model = truth.network(rng, 3, 70, 2)
    mean = 3 * rng.normal(size=(120, 3))
    cov = truth.covariances(rng, 3)
    whole = host.propagate(model, mean, cov)
    tolerance = 0 if host.kernel == "fused" else 1e-13
    assert_allclose(host.propagate(model, mean[77], cov).cov, whole.cov[77], rtol=tolerance)
    assert_allclose(host.propagate(model, mean, cov, progress=True).cov, whole.cov, rtol=tolerance)
    assert "120/120" in capsys.readouterr().err


@pytest.mark.parametrize("sizes", [(3, 2), (3, 5), (3, 4, 5, 2)], ids=str)
def test_affine_models_are_exact(eager, rng, sizes):
    model = truth.network(rng, *sizes, activation="identity")
    mean = rng.normal(size=(2, 3))
    cov = truth.covariances(rng, 3)
    jacobian = model(np.eye(3)) - model(np.zeros(3))
    out = eager.propagate(model, mean, cov)
    assert_allclose(out.mean, model(mean), rtol=1e-13)
    assert_allclose(out.cov, [jacobian.T @ cov @ jacobian] * 2, rtol=1e-12)
    assert not eager.budget(model, mean, cov).nonlinear.any()


def test_consecutive_affine_layers_are_merged(eager, rng):
    model = truth.network(rng, 3, 4, 6, 5, 2, activation=["identity", "relu", rg.LeakyReLU(1)])
    (a, c), (b, d), (e, f), (g, h) = model.layers
    mean = rng.normal(size=3)
    cov = truth.covariances(rng, 3)
    expected = rg.propagate(rg.MLP([(a @ b, c @ b + d), (e @ g, f @ g + h)]), mean, cov)
    assert_allclose(eager.propagate(model, mean, cov).cov, expected.cov, rtol=1e-12)


def test_deep_models_need_the_flag(rng):
    model = truth.network(rng, 2, 3, 3, 1)
    with pytest.raises(
        ValueError, match="no exact answer.*Gaussian.*approximate=True.*monte_carlo"
    ):
        rg.propagate(model, [0, 0], std=1)


def test_deep_models_match_moments_layer_by_layer(library, rng):
    model = truth.network(rng, 3, 7, 5, 2, activation=["relu", "abs"])
    mean = rng.normal(size=(2, 3))
    cov = truth.covariances(rng, 3)
    out = library.propagate(model, mean, cov, approximate=True)
    for (a, c), activation in zip(model.layers, (*model.activation, "identity"), strict=True):
        mean, cov = rg.activation_moments(
            mean @ a + c, a.T @ cov @ a, activation, kernel="portable"
        )
    assert_allclose(out.mean, mean, rtol=1e-12)
    assert_allclose(out.cov, cov, rtol=1e-12)


@pytest.mark.parametrize("activation", ["relu", "relu6", "heaviside", "gelu", "tanh", "softplus"])
def test_budget(eager, rng, activation):
    model = truth.network(rng, 3, 20, 2, activation=activation)
    mean = rng.normal(size=(4, 3))
    cov = truth.covariances(rng, 4, 3)
    parts = eager.budget(model, mean, cov)
    steps = 1e-5 * np.eye(3)
    up, down = (rg.propagate(model, mean[:, None] + s, cov[:, None]).mean for s in (steps, -steps))
    assert_allclose(parts.sensitivity, (up - down) / 2e-5, atol=1e-8)
    assert_allclose(parts.contribution, parts.sensitivity * (cov @ parts.sensitivity), atol=1e-14)
    assert_allclose(
        parts.contribution.sum(axis=1) + parts.nonlinear,
        rg.propagate(model, mean, cov).var,
        rtol=1e-12,
    )
    assert (parts.nonlinear > 0).all()


def test_budget_in_closed_form(library):
    # Y = relu(3 x + y) with correlation -1/2, so the unit has variance 7.
    model = rg.MLP([([[3.0], [1]], [0]), ([1], 0)])
    parts = library.budget(model, np.zeros(2), std=1.0, corr=truth.pairs(-0.5))
    assert_allclose(parts.sensitivity, [[1.5], [0.5]])
    assert_allclose(parts.contribution, [[1.875], [-0.125]])
    assert_allclose(parts.nonlinear, [7 * (0.25 - 1 / (2 * np.pi))])


def test_the_nonlinear_part_is_never_negative(eager, rng):
    a = rng.normal(size=(3, 8))
    linear = rg.MLP([(np.hstack([a, -a]), np.zeros(16)), (np.repeat([1.0, -1], 8), 0)])
    nonlinear = eager.budget(linear, rng.normal(size=(50, 3)), std=1.0).nonlinear
    assert 0 <= nonlinear.min() <= nonlinear.max() < 1e-12


@pytest.mark.parametrize(
    "activation", ["relu", "abs", "relu6", "heaviside", "gelu", *NAMES, rg.LeakyReLU(-0.3)], ids=str
)
def test_monte_carlo_agrees_with_the_exact_moments(rng, activation):
    model = truth.network(rng, 3, 6, 2, activation=activation)
    mean = 2 * rng.normal(size=(2, 3))
    cov = 9 * truth.covariances(rng, 2, 3, rank=2)
    exact = rg.propagate(model, mean, cov)
    sampled = rg.monte_carlo(model, mean, cov, draws=200_000)
    assert (abs(sampled.mean - exact.mean) < 5 * exact.std / 200_000**0.5).all()
    assert (abs(sampled.cov - exact.cov) < 0.03 * exact.std[:, None] * exact.std[..., None]).all()


def test_monte_carlo_on_a_deep_model(rng):
    model = truth.network(rng, 2, 6, 6, 2)
    mean = np.array([0.1, 0.2])
    out = rg.monte_carlo(model, mean, std=[1, 2], corr=truth.pairs(0.5), draws=2_000_000)
    draws = model(rng.multivariate_normal(mean, truth.pairs(0.5, (1, 2)), 100_000))
    truth.assert_within_sampling_error(*out, draws)


def test_monte_carlo_is_seeded_and_independent_between_points(rng):
    model = rg.MLP([([1.0], 0)])
    mean = np.zeros((2000, 1))
    first, again, other = (rg.monte_carlo(model, mean, std=1, draws=25, seed=s) for s in (3, 3, 4))
    assert_array_equal(first.cov, again.cov)
    assert abs(first.mean.std() - 0.2) < 0.02
    assert abs(first.var.mean() - 1) < 0.03
    assert abs(np.corrcoef(first.mean[1:, 0], other.mean[:-1, 0])[0, 1]) < 0.1


def test_monte_carlo_with_a_large_mean_or_tiny_deviations(dtype):
    model = rg.MLP([([[1.0]], [0]), ([1.0], 0)])
    out = rg.monte_carlo(model, np.array([1e15], dtype), std=1e-3, draws=20_000)
    assert out.cov.dtype == dtype
    assert_allclose(out.std, 1e-3, rtol=0.03)
    corr = np.eye(3)
    corr[0, 1] = corr[1, 0] = 0.999
    cov = corr * np.outer(*[[1e-30, 1e-30, 1e4]] * 2)
    out = rg.monte_carlo(rg.MLP([([1, -1, 0], 0)]), [0, 0, 0], cov, draws=20_000)
    assert_allclose(out.var, 2e-63, rtol=0.05)


def test_monte_carlo_keeps_the_library_and_isolates_nan(library):
    mean = library.put(np.array([[np.nan], [1.0]]))
    out = rg.monte_carlo(rg.MLP([([2.0], 0)]), mean, std=0.0, draws=10)
    assert type(out.mean) is type(mean)
    assert_array_equal(library.get(out.mean), [[np.nan], [2]])
    with pytest.raises(ValueError, match="draws is 1; expected at least 2"):
        rg.monte_carlo(rg.MLP([([2.0], 0)]), mean, std=0.0, draws=1)


@pytest.mark.parametrize("activation", ["relu", "tanh", ["identity", "relu"]])
def test_arrays_that_change_in_place_are_read_again(host, rng, dtype, activation):
    sizes = (2, 3, 12, 1) if isinstance(activation, list) else (2, 12, 1)
    model = truth.network(rng, *sizes, activation=activation)
    mean = rng.normal(size=2).astype(dtype)
    cov = np.eye(2, dtype=dtype)
    for x in (mean, cov, *(x for layer in model.layers for x in layer)):
        before = host.propagate(model, mean, cov)
        x *= 1.5
        fresh = rg.MLP([(a.copy(), c.copy()) for a, c in model.layers], activation)
        after = host.propagate(model, mean, cov)
        assert after.mean != before.mean
        assert after == host.propagate(fresh, mean.copy(), cov.copy())
    cov[0, 0] = -1
    with pytest.raises(ValueError, match="negative"):
        host.propagate(model, mean, cov)


@pytest.mark.parametrize("name", libraries.CPU_KERNELS)
@pytest.mark.parametrize(("m", "p"), [(32, 64), (35, 150), (70, 141)])
def test_many_inputs_with_and_without_a_triangular_factor(name, monkeypatch, rng, dtype, m, p):
    """The kernel factorises a matrix of many inputs, unless some nearly follow from the others."""
    model = truth.network(rng, m, p, 2)
    mean = rng.normal(size=(4, m)).astype(dtype)
    roots = rng.normal(size=(4, m, 2 * m)) / m
    roots[1, :, 3:] = 0
    roots[2, -1] = roots[2, 0]
    roots[3, 5] = 0
    cov = (roots @ roots.mT).astype(dtype)
    expected = rg.propagate(
        model, mean.astype(float), cov.astype(float), kernel="portable", check=False
    ).cov
    found = libraries.make(name, monkeypatch).propagate(model, mean, cov).cov
    limit = 1e-13 if dtype == np.float64 else 1e-5
    np.testing.assert_allclose(found, expected, rtol=0, atol=limit * abs(expected).max())
