"""tanh, the sigmoid, softplus, SiLU and GELU against their limits, on every path."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import libraries
import rectigauss as rg
import smooth_truth
import truth
from shared_cache import shared_cache
from smooth_truth import LIMITS, NAMES, scale

ALL = [*NAMES, "gelu"]
FUSED = [*libraries.CPU_KERNELS, libraries.CUDA_KERNELS]
each_name = pytest.mark.parametrize("name", NAMES)
with_gelu = pytest.mark.parametrize("name", ALL)
each_kernel = pytest.mark.parametrize("kernel", FUSED)
# The other libraries share the code of these, and meet the table and the hardest rows.
each_engine = pytest.mark.parametrize("kernel", ["numpy-portable", *FUSED])


def oracle(name, *row):
    return (truth.activation_pair if name == "gelu" else smooth_truth.pair)(name, *row)


def with_truth(name, dtype, cases):
    """Rows as in the table, from (mu_i, mu_j, sigma_i, sigma_j, rho) rounded to the dtype."""
    mu, sd, rho = np.split(np.array(cases, float), [2, 4], axis=1)
    rows = np.hstack([mu, sd**2, rho * sd[:, :1] * sd[:, 1:]]).astype(dtype).astype(float)
    return np.hstack([rows, [oracle(name, *row) for row in rows.tolist()]])


def assert_limits(library, name, dtype, rows):
    def moments(mu, sigma):
        out = library.activation_moments(mu.astype(dtype), sigma.astype(dtype), name)
        assert out.mean.dtype == out.cov.dtype == dtype
        return out

    for error, limit in zip(
        smooth_truth.errors(name, moments, rows), LIMITS[dtype.name], strict=True
    ):
        assert error.max() <= limit, rows[np.argmax(error)]


# mu_i, mu_j, sigma_i, sigma_j, rho
HARDEST = [
    (0, 0, 1e6, 1e6, 1),
    (3e5, 5.1e5, 1e6, 1.7e6, 1),  # the rounding of Sigma alone moves this one by 1e-11
    (3e5, -3e5, 1e6, 1e6, -1 + 1e-12),
    (-2e6, 1e5, 1e6, 3e5, 0.97),
    (40, 41, 1e3, 1e3, 1 - 1e-6),
    (0.4, 1e5, 1e-9, 1e6, 1),
    (-1, 2, 0.05, 1e4, -1),
    (1, -50, 0.9, 300, 1),
    (-5.86, -1.73, 1.4, 3, 1),
    (25, 0.3, 1, 2, 0.99),
    (-60, -55, 8, 8, 1),
    (1e4, 0.5, 3, 3, -1),
    (7, -7, 1e-4, 1e-4, -1),
]


@pytest.mark.slow
@each_name
def test_the_table_and_the_hardest_rows(library, dtype, name, request):
    if "jax-portable" in request.node.name and name in ("sigmoid", "softplus"):
        pytest.skip("each step compiles, and tanh and SiLU take the same steps")
    rows = np.vstack([smooth_truth.table(name), with_truth(name, dtype, HARDEST)])
    assert_limits(library, name, dtype, rows)


@each_name
def test_the_table_on_the_default_kernel(dtype, name):
    assert_limits(libraries.Library("auto"), name, dtype, smooth_truth.table(name))


@each_name
@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
def test_the_oracle_agrees_with_the_table(name):
    rows = smooth_truth.table(name)[::25]
    found = np.array([oracle(name, *row) for row in rows[:, :5].tolist()])
    s = scale(name, rows[:, 2:4])
    assert (abs(found - rows[:, 5:]) <= 1e-15 * np.c_[1 + abs(rows[:, 5]), s[:, :1] * s]).all()


# The series gives way to the closed form between the first and the last of each run: as both units
# widen, as one widens beside a very wide one, and as |rho| rises between very wide ones. Within the
# closed form, the runs cross each band of |rho|, and the distance at which a node is left out.
RUNS = [
    *((0.7, 0.4, sd, 1.1 * sd, 1) for sd in np.geomspace(0.5, 8, 13)),
    *((-0.5, 30, sd, 200, -1) for sd in np.geomspace(0.2, 6, 9)),
    *(
        (20, 22, 100, 90, rho)
        for rho in (0.3, 0.55, 0.58, 0.69, 0.72, 0.8, 0.86, 0.91, 0.94, 0.95, 0.97, 0.99)
    ),
    *((h * 50, h * 50, 50, 50, 1) for h in (5.7, 5.8, -8.4, -8.6)),
]


@pytest.mark.slow
@each_engine
@with_gelu
def test_both_sides_of_every_switch(kernel, monkeypatch, dtype, name):
    assert_limits(libraries.make(kernel, monkeypatch), name, dtype, with_truth(name, dtype, RUNS))


@functools.cache
def small_sigma_pairs(name, dtype):
    """Just inside and outside each tier of the kernel's trapezoid rule, with a narrower partner."""
    rng = np.random.default_rng(2)
    limits = np.array(libraries.precision_choices()["SMALL_SIGMA_LIMITS"])
    limits = limits * (2 if name == "sigmoid" else 1)
    cases = [
        (mu, mu + rng.normal() * shift, sd, other, rng.choice([-1, 1]))
        for n, limit in enumerate(limits)
        for sd in (limit * 0.999, limit * 1.001)
        for mu, shift, other in (
            (0, 0, sd),
            (rng.normal(), 0.1, sd),
            (rng.normal(), 1, 0.999 * rng.choice(limits[: n + 1])),
        )
    ]
    return with_truth(name, dtype, cases)


@each_kernel
@pytest.mark.parametrize("name", smooth_truth.BOUNDED)
def test_every_tier_of_small_sigma(kernel, monkeypatch, dtype, name):
    library = libraries.make(kernel, monkeypatch)
    rows = small_sigma_pairs(name, dtype)
    assert_limits(library, name, dtype, rows)
    # Sixteen units apart, the two are in different vectors, and so have different lengths.
    mu = np.zeros((len(rows), 17), dtype)
    sigma = np.zeros((len(rows), 17, 17), dtype)
    mu[:, ::16] = rows[:, :2]
    sigma[:, ::16, ::16] = rows[:, [[2, 4], [4, 3]]]
    found = library.activation_moments(mu, sigma, name).cov[:, 0, 16]
    limit = LIMITS[dtype.name][1] * scale(name, rows[:, 2:4]).prod(axis=1)
    assert (abs(found - rows[:, 7]) <= limit).all()


@shared_cache
def random_pairs(name):
    """Too many for the oracle, so the core in float64 stands in. Its closed form is another."""
    rng = np.random.default_rng(1)
    n = 1500
    sd = 10 ** np.where(
        rng.random((n, 2)) < 0.7, rng.uniform(-0.6, 1.2, (n, 2)), rng.uniform(-9, 6, (n, 2))
    )
    rho = rng.choice([-1, 1], n) * (1 - rng.random(n) ** rng.choice([1, 4, 30], n))
    mu = rng.normal(size=(n, 2)) * rng.choice([0.1, 1, 4], (n, 1)) * np.hypot(sd, 1)
    mu, sigma = (x.astype("float32").astype(float) for x in (mu, truth.pairs(rho, sd)))
    mean, cov = rg.activation_moments(mu, sigma, name, kernel="portable")
    return np.c_[mu, np.linalg.diagonal(sigma), sigma[:, 0, 1], mean[:, 0], cov[:, 0]]


@each_kernel
@with_gelu
def test_the_kernel_agrees_with_the_core_on_random_pairs(kernel, monkeypatch, dtype, name):
    rows = random_pairs(name)
    rows = rows[rows[:, 4] ** 2 <= rows[:, 2] * rows[:, 3]]
    assert_limits(libraries.make(kernel, monkeypatch), name, dtype, rows)


@functools.cache
def large(name):
    """A layer that is exact in float32, whose 141 units are of six kinds, and its moments."""
    kinds = np.array([[2.0**-20, 0], [0.25, 0.125], [-1, 0.5], [6, -1], [-48, 9], [4096, -640]]).T
    centres = np.array([0.5, -1, 20, 2, -8, 512])
    sigma = kinds.T @ kinds
    mean = np.empty(6)
    cov = np.empty((6, 6))
    for i, j in itertools.combinations_with_replacement(range(6), 2):
        row = centres[i], centres[j], sigma[i, i], sigma[j, j], sigma[i, j]
        mean[i], _, cov[i, j] = oracle(name, *map(float, row))
        cov[j, i] = cov[i, j]
    on = np.random.default_rng(0).choice(6, 141, p=[0.25, 0.25, 0.25, 0.1, 0.1, 0.05])
    return kinds[:, on], centres[on], mean[on], cov[on][:, on]


def assert_layer(out, name, dtype, sigma, mean, cov):
    (mean_limit, limit) = LIMITS[dtype.name]
    s = scale(name, np.diag(sigma))
    assert_array_equal(out.cov, out.cov.mT)
    assert (abs(out.mean - mean) <= mean_limit * (1 + abs(mean))).all()
    assert (abs(out.cov - cov) <= limit * np.outer(s, s)).all()


@pytest.mark.slow
@each_engine
@with_gelu
def test_large_matrices(kernel, monkeypatch, dtype, name):
    library = libraries.make(kernel, monkeypatch)
    (a, c, mean, cov) = large(name)
    sizes = [141] if kernel == "numpy-portable" else [1, 3, 4, 5, 8, 9, 12, 13, 17, 24, 65, 141]
    for p in sizes:
        sigma = a[:, :p].T @ a[:, :p]
        expected = name, dtype, sigma, mean[:p], cov[:p, :p]
        assert_layer(
            library.activation_moments(c[:p].astype(dtype), sigma.astype(dtype), name), *expected
        )
        model = rg.MLP([(a[:, :p], c[:p]), (np.eye(p), np.zeros(p))], name)
        assert_layer(library.propagate(model, np.zeros(2, dtype), std=1.0), *expected)


@each_kernel
@with_gelu
@pytest.mark.parametrize(
    ("m", "std"), [(40, 0.01), (40, 0.5), (40, 30.0), (2, 0.1), (2, 1.0), (2, 5.0)]
)
def test_one_output_with_a_shared_sigma(kernel, monkeypatch, rng, dtype, name, m, std):
    """A short series is summed for several points at once, and a long one as for any other."""
    library = libraries.make(kernel, monkeypatch)
    model = truth.network(rng, m, 77, 1, activation=name)
    (a, c), (b, _) = model.layers
    mean = rng.normal(size=(3, m)).astype(dtype)
    sigma = std**2 * a.T @ a
    gamma = rg.activation_moments(mean @ a + c, sigma, name).cov
    found = library.propagate(model, np.tile(mean, (7, 1)), std=std).var.reshape(7, 3)
    assert (found == found[0]).all()
    assert library.propagate(model, mean[1], std=std).var == found[0, 1]
    size = np.sum((b[:, 0] * scale(name, np.diag(sigma))) ** 2)
    assert abs(found[0] - (b.T @ gamma @ b)[:, 0, 0]).max() <= LIMITS[dtype.name][1] * size
    parts = library.budget(model, mean, std=std)
    total = parts.contribution.sum(axis=1) + parts.nonlinear
    assert_allclose(total[:, 0], found[0], rtol=16 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", smooth_truth.BOUNDED)
def test_one_input_correlates_wide_units_perfectly(engine, name):
    weights = np.array([0.3, -1.7, 2**0.5])
    std = 1e6 / 3
    model = rg.MLP([(weights[None], np.zeros(3)), (np.eye(3), np.zeros(3))], name)
    sd = abs(weights) * std
    rows = [
        (0, 0, sd[0] ** 2, s**2, np.sign(w) * 1.001 * sd[0] * s)
        for w, s in zip(weights, sd, strict=True)
    ]
    expected = [oracle(name, *row)[2] for row in rows]  # which takes |rho| over 1 for 1
    assert_allclose(
        engine.propagate(model, np.zeros(1), std=std).cov[0], expected, atol=2e-13, rtol=0
    )


@each_name
def test_no_uncertainty_is_the_forward_pass(eager, dtype, name):
    x = np.array([-1e30, -800, -30, -3, -0.5, 0, 1e-9, 0.5, 7, 30, 800, 1e30], dtype)
    sigma = np.zeros((13, 13), dtype)
    expected = smooth_truth.FUNCTIONS[name](x.astype(np.longdouble))
    sigma[-1, -1] = 4
    mean, cov = eager.activation_moments(np.append(x, x[5]), sigma, name)
    assert (abs(mean[:-1] - expected) <= LIMITS[dtype.name][0] * (1 + abs(expected))).all()
    assert_array_equal(mean[[0, -2]], expected[[0, -1]].astype(dtype))
    assert np.flatnonzero(cov).tolist() == [13 * 13 - 1]
    model = rg.MLP([([[1]], [0]), ([1], 0)], name)
    eps = np.finfo(dtype).eps
    assert_allclose(
        eager.get(model(eager.put(x[:, None])))[:, 0],
        expected.astype(dtype),
        rtol=4 * eps,
        atol=1e-17,
    )
    assert np.isnan(model([np.nan]))


@pytest.mark.parametrize("name", ["softplus", "silu"])
def test_large_means_do_not_cancel(eager, dtype, name):
    sigma = np.array([[1, 1.2], [1.2, 4]], dtype)
    mean, cov = eager.activation_moments(np.full(2, 1e8, dtype), sigma, name)
    assert mean.tolist() == [1e8, 1e8]
    assert_array_equal(cov, sigma)


@each_engine
@with_gelu
def test_extreme_variances(kernel, monkeypatch, dtype, name):
    library = libraries.make(kernel, monkeypatch)
    most = 1e150 if dtype == np.float64 else 1e15
    mu = np.array([0.0, 0, 0])
    sd = np.array([1 / most, most, most])
    sigma = (np.outer(sd, sd) * [[1, 0.5, 0.5], [0.5, 1, 0.99], [0.5, 0.99, 1]]).astype(dtype)
    cov = library.activation_moments(mu.astype(dtype), sigma, name).cov
    # A very wide unit is a step or a ReLU, and a very narrow one a line.
    limit, factor = (
        ("heaviside", 4 if name == "tanh" else 1) if name in smooth_truth.BOUNDED else ("relu", 1)
    )
    wide = factor * rg.activation_moments(mu[1:], sigma[1:, 1:].astype(float), limit).cov
    slope = {"tanh": 1, "sigmoid": 0.25}.get(name, 0.5)
    assert_allclose(
        cov[1:, 1:], wide, rtol=50 * LIMITS[dtype.name][1] if dtype == np.float64 else 1e-5
    )
    assert_allclose(cov[0, 0], slope**2 * sigma[0, 0], rtol=1e-5)


@with_gelu
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_number_reaches_only_what_depends_on_it(engine, rng, name, bad):
    mu = rng.normal(size=(4, 5))
    sigma = 9 * truth.covariances(rng, 4, 5, rank=2)
    clean = engine.activation_moments(mu, sigma, name)
    mu[0, 1] = sigma[1, 2, 2] = sigma[2, 0, 3] = bad
    mean, cov = engine.activation_moments(mu, sigma, name)
    reached = np.zeros(cov.shape, bool)
    reached[0, 1] = reached[1, 2] = reached[2, 0, 3] = True
    reached |= reached.mT
    assert_array_equal(np.isnan(cov), reached)
    assert_array_equal(np.isnan(mean), np.linalg.diagonal(reached))
    assert_allclose(cov[~reached], clean.cov[~reached], atol=2e-13, rtol=0)
    assert_array_equal(cov[3], clean.cov[3])
    model = truth.network(rng, 5, 9, 1, activation=name)
    points = mu[:2] / 10
    for given in (0.01 * np.eye(5), sigma[3], np.where(np.eye(5), bad, 0)):
        found = engine.propagate(model, points, given).var[:, 0]
        assert np.isnan(found).tolist() == [True, not np.isfinite(given).all()]


def test_tanh_is_a_scaled_sigmoid_and_silu_less_its_mirror_is_x(engine, rng):
    mu = rng.normal(size=6)
    sigma = truth.covariances(rng, 6, rank=2) * np.outer(*[3.0 ** np.arange(-3, 3)] * 2)
    tanh = engine.activation_moments(mu, sigma, "tanh")
    sigmoid = engine.activation_moments(2 * mu, 4 * sigma, "sigmoid")
    assert_allclose(tanh.mean, 2 * sigmoid.mean - 1, atol=1e-14)
    assert_allclose(tanh.cov, 4 * sigmoid.cov, atol=2e-13)
    both = np.hstack([np.eye(6), -np.eye(6)])
    sd = np.sqrt(np.diag(sigma))
    for name in ("softplus", "silu", "gelu"):
        out = engine.propagate(
            rg.MLP([(both, np.zeros(12)), (both.T, np.zeros(6))], name), mu, sigma
        )
        assert_allclose(out.mean, mu, atol=1e-14)
        assert abs((out.cov - sigma) / np.outer(sd, sd)).max() < 2e-13


@each_name
@pytest.mark.parametrize(("mu", "std"), [(0.7, 1e-18), (-2.0, 1e-18), (1e15, 1e-3)])
def test_monte_carlo_keeps_its_digits(name, mu, std):
    model = rg.MLP([([[1.0]], [0]), ([1.0], 0)], name)
    expected = std * abs(float(smooth_truth.SLOPES[name](mu)))
    assert_allclose(rg.monte_carlo(model, [mu], std=std, draws=20_000).std, expected, rtol=0.03)
