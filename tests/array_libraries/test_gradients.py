"""Derivatives under JAX and PyTorch, against the tables and against differences of the values."""

import functools
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import rectigauss as rg
import truth
from libraries import QUICK_COMPILE, need
from smooth_truth import NAMES, SLOPES


@pytest.fixture(params=[pytest.param("jax", marks=pytest.mark.slow), "torch"])
def auto(request):
    """The transformations of one library, from NumPy arrays to NumPy arrays."""
    module = need(request.param)
    jax = request.param == "jax"
    source, put = (module, module.numpy.asarray) if jax else (module.func, module.tensor)

    def transformed(name, function, *arguments):
        numbers = tuple(range(len(arguments)))
        function = getattr(source, name)(function, argnums=numbers if name == "grad" else 0)
        result = (module.jit(function, compiler_options=QUICK_COMPILE) if jax else function)(
            *map(put, arguments)
        )
        return [np.asarray(x) for x in result] if name == "grad" else np.asarray(result)

    return types.SimpleNamespace(call=transformed, put=put)


# Forward mode in PyTorch loads its rules through torch.jit, which warns of its own deprecation.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")


def each(names, on_jax):
    """PyTorch with every activation. JAX shares the rules and is slow to compile them."""
    cases = [pytest.param("torch", name, marks=pytest.mark.slow) for name in names]
    cases += [pytest.param("jax", name, marks=pytest.mark.slow) for name in on_jax]
    return pytest.mark.parametrize(("auto", "name"), cases, indirect=["auto"])


def differences(function, *arguments, step=1e-6):
    gradients = [np.zeros_like(x) for x in arguments]
    for n, gradient in enumerate(gradients):
        for index in np.ndindex(gradient.shape):
            up = [x.copy() for x in arguments]
            down = [x.copy() for x in arguments]
            up[n][index] += step
            down[n][index] -= step
            gradient[index] = (function(*up) - function(*down)) / (2 * step)
    return gradients


def off_diagonal(mu, sigma, kernel="auto"):
    return rg.relu_moments(mu, sigma, kernel=kernel).cov[..., 0, 1].sum()


@pytest.mark.parametrize("kernel", ["auto", "portable"])
def test_the_pair_table(auto, dtype, kernel):
    rows = truth.table("relu_pairs")
    rows = rows[(rows[:, :3].astype(dtype) == rows[:, :3]).all(axis=1)]
    by_mu, by_sigma = auto.call(
        "grad",
        functools.partial(off_diagonal, kernel=kernel),
        rows[:, :2].astype(dtype),
        truth.pairs(rows[:, 2]).astype(dtype),
    )
    assert by_sigma.dtype == dtype
    assert np.isfinite(by_mu).all()
    assert np.isfinite(by_sigma).all()
    error = abs(by_sigma[:, 0, 1] + by_sigma[:, 1, 0] - rows[:, 4])
    assert error.max() <= (1e-10 if dtype == np.float64 else 1e-6)


def test_corner_cases(auto):
    mu = np.array(
        [[2, 0.5], [-2, 0.5], [0, 0], [0, 0], [0.3, 0.8], [0.3, 0.8], [1e8, 0.5], [0, 0], [0, 0]]
    )
    sigma = (
        [np.diag([0.0, 1])] * 2
        + [truth.pairs(r) for r in (0.5, 1, 1, -1, 0.5, -1)]
        + [np.zeros((2, 2))]
    )
    by_mu, by_sigma = auto.call("grad", off_diagonal, mu, np.array(sigma))
    assert np.isfinite(by_mu).all()
    assert np.isfinite(by_sigma).all()
    both = [ndtr(0.5), 0, 1 / 3, 0.5, ndtr(0.3), ndtr(0.3) - ndtr(-0.8), ndtr(0.5), 0]
    assert_allclose(2 * by_sigma[:8, 0, 1], both, atol=1e-14)
    (expected,) = differences(lambda x: off_diagonal(x, np.array(sigma[:8])), mu[:8])
    assert_allclose(by_mu[:8], expected, atol=1e-8)


def test_one_unit_and_extreme_scales(auto):
    def total(mu, variance):
        out = rg.relu_moments(mu, variance)
        return (out.mean / auto.put(sd) + out.var / auto.put(sd) ** 2).sum()

    sd = np.array([[1e-100], [1], [1e100], [1]])
    h = np.array([[0.7], [0], [-1.2], [50]])
    by_mu, by_variance = auto.call("grad", total, h * sd, sd[..., None] ** 2)
    pdf = np.exp(-h * h / 2) / np.sqrt(2 * np.pi)
    cdf = ndtr(h)
    mean = pdf + h * cdf
    assert_allclose(by_mu * sd, cdf + 2 * mean * ndtr(-h), rtol=1e-13)
    assert_allclose(by_variance[..., 0] * sd**2, pdf / 2 + cdf - mean * pdf, rtol=1e-13)


@each(
    ["relu", "relu6", "heaviside", "gelu", *NAMES],
    on_jax=["relu", "relu6", "heaviside", "gelu", "tanh"],
)
def test_means_covariances_and_weights(auto, rng, name):
    def loss(mean, root, a, c, b):
        out = rg.propagate(rg.MLP([(a, c), (b, [0.0, 1])], name), mean, root @ root.mT)
        return (out.mean**2).sum() + out.cov[:, 0, 1].sum() + out.std.sum()

    arguments = [2 * rng.normal(size=shape) for shape in [(2, 3), (2, 3, 3), (3, 4), 4, (4, 2)]]
    for found, expected in zip(
        auto.call("grad", loss, *arguments), differences(loss, *arguments), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("m", [1, 3])
def test_forward_mode_and_second_derivatives(auto, rng, m):
    model = truth.network(rng, m, 5, 1)
    mean = rng.normal(size=m)

    def variance(x):
        return rg.propagate(model, x, std=0.8).var[0]

    def gradient(x):
        return differences(variance, x, step=1e-4)[0]

    if m > 1:
        assert_allclose(auto.call("jacfwd", variance, mean), gradient(mean), rtol=1e-6)
    expected = [(gradient(mean + s) - gradient(mean - s)) / 2e-4 for s in 1e-4 * np.eye(m)]
    assert_allclose(auto.call("hessian", variance, mean), expected, atol=1e-6)


@each([*NAMES, "gelu"], on_jax=["softplus", "silu"])
def test_smooth_pairs_by_the_series_and_the_closed_form(auto, name):
    # mu_i, mu_j, sigma_i, sigma_j, rho
    rows = np.array(
        [
            (0.3, -0.5, 0.2, 0.6, 0.7),
            (0, 0, 1, 1, 0),
            (2, -9, 12, 20, -0.999),
            (1, 4, 0.1, 30, 0.99),
            (50, 1, 1, 1, 0.5),
        ]
    )
    scale = np.maximum(rows[:, 2:4], 1)

    def total(mu, log_sd, angle):
        sd = np.e**log_sd
        rho = 1 - 2 / (1 + np.e**angle)
        eye = put_like(np.eye(2), mu)
        sigma = sd[:, :, None] * sd[:, None, :] * (eye[None] + (1 - eye[None]) * rho[:, None, None])
        mean, cov = rg.activation_moments(mu, sigma, name)
        return ((mean + cov[:, 0] / sd[:, :1]) / put_like(scale, mu)).sum()

    def put_like(x, like):
        return x if isinstance(like, np.ndarray) else auto.put(x)

    arguments = rows[:, :2], np.log(rows[:, 2:4]), 2 * np.arctanh(rows[:, 4])
    expected = differences(total, *arguments, step=1e-5)
    for found, wanted in zip(auto.call("grad", total, *arguments), expected, strict=True):
        assert_allclose(found, wanted, atol=2e-9, rtol=1e-8)


@each(["tanh", "silu"], on_jax=["tanh"])
def test_smooth_corner_cases(auto, name):
    def total(mu, sigma):
        return rg.activation_moments(mu, sigma, name).cov[:, 0, :].sum()

    mu = np.array([[0.5, -1], [0, 0], [0, 0], [1, 1], [1e8, 0]])
    sigma = np.array(
        [np.zeros((2, 2)), np.zeros((2, 2)), *truth.pairs([1, -1, 1], [[1e6, 1e6], [9, 9], [1, 1]])]
    )
    by_mu, by_sigma = auto.call("grad", total, mu, sigma)
    assert np.isfinite(by_mu).all()
    assert np.isfinite(by_sigma).all()
    slopes = SLOPES[name](mu[:2])
    assert_allclose(by_sigma[:2, 0], slopes[:, :1] * slopes * [1, 0.5], rtol=1e-12)
    assert not by_mu[:2].any()


@pytest.mark.parametrize("name", NAMES)
def test_the_slope_of_a_smooth_forward_pass(auto, name):
    x = np.array([[-800.0], [-2], [0], [3], [800]])
    model = rg.MLP([([[1]], [0]), ([1], 0)], name)
    (found,) = auto.call("grad", lambda x: model(x).sum(), x)
    assert_allclose(found, SLOPES[name](x), rtol=1e-13)


@each(["tanh", "gelu"], on_jax=["tanh"])
def test_second_derivatives_of_smooth_layers(auto, rng, name):
    std = {"tanh": 6.0, "gelu": 1.5}[name]  # some pairs by the series, and some in closed form
    model = truth.network(rng, 1, 4, 1, activation=name)
    mean = rng.normal(size=1)

    def variance(x):
        return rg.propagate(model, x, std=std).var[0]

    expected = (variance(mean + 1e-3) - 2 * variance(mean) + variance(mean - 1e-3)) / 1e-6
    assert_allclose(auto.call("hessian", variance, mean), [[expected]], rtol=1e-5, atol=1e-8)


def test_special_functions(auto):
    def total(h, k, rho):
        return (rg.bvn_cdf(h, k, rho) + 3 * rg.owens_t(h, k)).sum()

    inf = np.inf
    rows = [
        (0.3, -0.7, 0.5),
        (0, 0, -0.9),
        (2, 1e-3, 0),
        (inf, 0.4, 0.2),
        (0.5, -inf, 0.2),
        (inf, inf, 0),
    ]
    smooth = np.array(rows).T
    edges = np.array([(0.3, 0.8, 1), (0.3, 0.8, -1), (0, 0, 1), (0, inf, -1)]).T
    found = np.array(auto.call("grad", total, *np.hstack([smooth, edges])))
    assert np.isfinite(found).all()
    assert_allclose(found[:, :6], differences(total, *smooth), atol=1e-9)
    assert_allclose(
        found[:2, 6:8],
        differences(lambda h, k: total(h, k, edges[2, :2]), *edges[:2, :2]),
        atol=1e-9,
    )
