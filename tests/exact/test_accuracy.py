"""The accuracy contract for Gamma, on every path that can compute it."""

import runpy

import numpy as np
import pytest
from scipy.special import ndtr

import libraries
import rectigauss as rg
import truth
from rectigauss._core.special.tables import FLOAT32, FLOAT64
from shared_cache import shared_cache


def test_pair_table(library, dtype, rng):
    rows = truth.table("relu_pairs")
    rows = rows[(rows[:, :3].astype(dtype) == rows[:, :3]).all(axis=1)]
    h, k, rho, expected, _, var_h, var_k = rows.T
    sd = 2.0 ** rng.integers(-20, 20, (len(rows), 2))
    limits = truth.LIMITS[dtype.name]
    _, cov = library.relu_moments(
        (rows[:, :2] * sd).astype(dtype), truth.pairs(rho, sd).astype(dtype)
    )
    error = abs(cov[:, 0, 1] / sd.prod(axis=1) - expected)
    near = np.maximum(abs(h), abs(k)) <= limits.reach
    assert cov.dtype == dtype
    assert error.max() <= limits.pair
    assert (error[near] / np.sqrt(var_h * var_k)[near]).max() <= limits.scaled


def test_unit_table(library, dtype):
    rows = truth.table("relu_units")
    limits = truth.LIMITS[dtype.name]
    h, mean, variance = rows[rows[:, 0] >= limits.lowest].T
    out = library.relu_moments(h[:, None].astype(dtype), np.ones((1, 1), dtype))
    assert abs(out.mean[:, 0] / mean - 1).max() <= limits.unit
    assert abs(out.var[:, 0] / variance - 1).max() <= limits.unit


def test_the_oracle_for_large_matrices_agrees_with_the_table():
    for h, k, rho, expected, _, var_h, var_k in truth.table("relu_pairs")[::5]:
        error = abs(truth.relu_moments([h, k], truth.pairs(rho))[1][0, 1] - expected)
        assert error <= 1e-15
        assert max(abs(h), abs(k)) > 8 or error <= 1e-11 * np.sqrt(var_h * var_k)


@shared_cache
def switches(name):
    """Pairs on both sides of each |rho| and each |h| at which some kernel changes its method."""
    dtype = np.dtype(name).type
    tables = {"float64": FLOAT64, "float32": FLOAT32}[name]
    choices = libraries.precision_choices()
    precision = next(p for p in choices["PRECISIONS"] if p.name.lower() == name)
    edges = np.array([*np.arange(1, 25) / 32, 0.7, 0.8, 0.85, 0.9, 0.96, 0.97, 0.995, 1], dtype)
    sizes = np.minimum(1, np.concatenate([edges, np.nextafter(edges, dtype(2))]))
    reach = truth.LIMITS[name].reach
    far = dtype(tables.far)
    means = [(0, 0), (0.7, 0.75), (-reach, -reach), (-reach, 0.5 - reach), (-3, reach)]
    means += [(far, far), (-far, 1), (np.nextafter(far, dtype(99)), 0), (-far - 0.01, -far)]
    rows = [(h, sign * k, sign * rho) for h, k in means for rho in sizes for sign in (1, -1)]
    for rho in sizes[sizes > precision.series_reach]:  # where the integral is dropped
        apart = np.sqrt(8 * precision.cutoff * (1 - rho) / (1 + rho))
        rows += [(h, h + apart * f, rho) for f in (0.99, 1.01) for h in (-reach, -apart / 2)]
    rows = np.array(rows, dtype).astype(float)
    mu = rows[:, :2]
    sigma = truth.pairs(rows[:, 2])
    return mu, sigma, [np.stack(x) for x in zip(*map(truth.relu_moments, mu, sigma), strict=True)]


def test_both_sides_of_every_switch(library, dtype):
    mu, sigma, expected = switches(dtype.name)
    result = library.relu_moments(mu.astype(dtype), sigma.astype(dtype))
    truth.assert_contract(result, expected, mu, sigma)


@shared_cache
def large(m, p, spread):
    """A layer whose mu and Sigma are exact in float32, and the moments at three points."""
    rng = np.random.default_rng(p)
    a = rng.integers(1, 8, (m, p)) * rng.choice([-1.0, 1.0], (m, p))
    std = 2.0 ** rng.integers(-1, 1, m)
    corr = np.eye(m) + 0.25 * (np.eye(m, k=1) + np.eye(m, k=-1))
    cov = corr * np.outer(std, std)
    mean = rng.integers(-2, 3, (3, m)) / 2
    sigma = a.T @ cov @ a
    c = np.round(spread * np.sqrt(np.diag(sigma)) * rng.normal(size=p))
    mu = mean @ a + c
    results = [truth.relu_moments(row, sigma) for row in mu]
    model = rg.MLP([(a, c), (np.eye(p), np.zeros(p))])
    return model, mean, std, corr, mu, sigma, [np.stack(x) for x in zip(*results, strict=True)]


# Small and large correlations, then most and nearly all units far from their kink.
LAYERS = [(37, 131, 2), (2, 67, 2), (1, 19, 3), (5, 141, 9), (3, 70, 60)]


@pytest.mark.parametrize("layer", LAYERS, ids=str)
def test_full_gamma_of_large_matrices(eager, dtype, layer):
    *_, mu, sigma, expected = large(*layer)
    for given in (sigma, np.stack([sigma] * 3)):
        result = eager.relu_moments(mu.astype(dtype), given.astype(dtype))
        truth.assert_contract(result, expected, mu, np.stack([sigma] * 3))


def check_contraction(library, dtype, layer, forms):
    """With B = I the output's covariance is Gamma, so each pair is held to the contract."""
    model, mean, std, corr, mu, sigma, expected = large(*layer)
    cov = corr * np.outer(std, std)
    choices = [
        dict(cov=cov),
        dict(cov=np.stack([cov] * 3)),
        dict(std=np.stack([std] * 3), corr=corr),
    ]
    for form in choices[:forms]:
        form = {name: x.astype(dtype) for name, x in form.items()}
        result = library.propagate(model, mean.astype(dtype), **form)
        truth.assert_contract(result, expected, mu, np.stack([sigma] * 3))


@pytest.mark.parametrize("layer", LAYERS, ids=str)
def test_contraction_of_large_matrices(eager, dtype, layer):
    check_contraction(eager, dtype, layer, 3)


@pytest.mark.parametrize("name", libraries.CPU_KERNELS)
@pytest.mark.parametrize("layer", [*LAYERS, (12, 77, 2), (9, 77, 2), (37, 131, 12)], ids=str)
def test_one_output_with_a_shared_sigma(name, monkeypatch, dtype, layer):
    """With two units in beta, Var Y holds one pair to the contract. With all, it holds the sum."""
    library = libraries.make(name, monkeypatch)
    limits = truth.LIMITS[dtype.name]
    model, mean, std, corr, mu, sigma, (_, gamma) = large(*layer)
    rng = np.random.default_rng(0)
    sd = np.sqrt(np.diag(sigma))
    p = len(sigma)
    rows, columns = np.triu_indices(p, 1)
    order = np.argsort(abs(sigma / np.outer(sd, sd))[rows, columns])
    chosen = [*order[-12:], *order[np.linspace(0, len(order) - 1, 30).astype(int)]]
    betas = [np.eye(p)[rows[n]] - np.eye(p)[columns[n]] for n in chosen]
    points = np.tile(mean, (7, 1)).astype(dtype)
    cov = (corr * np.outer(std, std)).astype(dtype)
    for beta in [*betas, rng.integers(-4, 4, p)]:
        network = rg.MLP([model.layers[0], (beta, 0)])
        found = library.propagate(network, points, cov).var[:, 0].reshape(7, 3)
        error = abs(found[0] - beta @ gamma @ beta)
        spread = np.sqrt(np.linalg.diagonal(gamma))
        near = (abs(mu / sd)[:, beta != 0] <= limits.reach).all(axis=1)
        assert (found == found[0]).all()
        assert error.max() <= limits.pair * (beta**2 @ sd**2)
        assert (error <= limits.scaled * (spread @ abs(beta)) ** 2)[near].all()
    parts = library.budget(network, points[:3], cov)
    total = parts.contribution.sum(axis=1) + parts.nonlinear
    np.testing.assert_allclose(total[:, 0], found[0], rtol=16 * np.finfo(dtype).eps)
    assert library.propagate(network, points[1], cov).var == found[0, 1]


@pytest.mark.parametrize(
    "name", ["jax-fused", pytest.param("jax-portable", marks=pytest.mark.slow)]
)
def test_large_matrices_on_jax(name, dtype, monkeypatch):
    library = libraries.make(name, monkeypatch)
    check_contraction(library, dtype, LAYERS[3], 1)
    *_, mu, sigma, expected = large(*LAYERS[0])
    result = library.relu_moments(mu.astype(dtype), sigma.astype(dtype))
    truth.assert_contract(result, expected, mu, np.stack([sigma] * 3))


@pytest.mark.parametrize("name", libraries.KERNELS)
def test_sizes_around_each_vector_and_tile(name, monkeypatch, dtype):
    library = libraries.make(name, monkeypatch)
    model, mean, std, corr, mu, sigma, (gamma, cov) = large(*LAYERS[3])
    (a, c), _ = model.layers
    order = np.argsort(abs(mu[0]) / np.sqrt(np.diag(sigma)))
    for p in (1, 2, 3, 7, 8, 9, 15, 16, 17, 31, 33, 63, 64, 65, 128, 129):
        on = order[:p]
        block = sigma[on][:, on]
        expected = (gamma[0, on], cov[0][on][:, on])
        result = library.relu_moments(mu[0, on].astype(dtype), block.astype(dtype))
        truth.assert_contract(result, expected, mu[0, on], block)
        part = rg.MLP([(a[:, on], c[on]), (np.eye(p), np.zeros(p))])
        given = {"std": std.astype(dtype), "corr": corr.astype(dtype)}
        result = library.propagate(part, mean[0].astype(dtype), **given)
        truth.assert_contract(result, expected, mu[0, on], block)


def test_theorem_2_as_printed(host, rng):
    mu = rng.uniform(-2, 2, (500, 2))
    sd = rng.uniform(1, 2, (500, 2))
    rho = rng.uniform(-0.95, 0.95, 500)
    (mu_i, mu_j) = mu.T
    (sd_i, sd_j) = sd.T
    (h, k) = (mu / sd).T
    s = np.sqrt(1 - rho**2)

    def pdf(x):
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)

    omega_ij = (mu_i * sd_j - rho * mu_j * sd_i) / (sd_i * sd_j * s)
    omega_ji = (mu_j * sd_i - rho * mu_i * sd_j) / (sd_i * sd_j * s)
    pdf2 = np.exp(-(h * h - 2 * rho * h * k + k * k) / (2 * s * s)) / (2 * np.pi * s)
    product = (
        mu_j * sd_i * pdf(h) * ndtr(omega_ji)
        + mu_i * sd_j * pdf(k) * ndtr(omega_ij)
        + sd_i * sd_j * (1 - rho**2) * pdf2
        + (mu_i * mu_j + rho * sd_i * sd_j) * host.bvn_cdf(h, k, rho)
    )
    mean, cov = host.relu_moments(mu, truth.pairs(rho, sd))
    np.testing.assert_allclose(mean, sd * pdf(mu / sd) + mu * ndtr(mu / sd), rtol=1e-14)
    np.testing.assert_allclose(cov[:, 0, 1], product - mean.prod(axis=1), rtol=0, atol=1e-14)


@pytest.mark.slow
def test_the_committed_tables_are_what_the_generator_writes(monkeypatch):
    monkeypatch.syspath_prepend(libraries.ROOT / "kernels")
    generator = runpy.run_path(str(libraries.ROOT / "kernels/generate_tables.py"))
    for path, text in generator["generate"]().items():
        assert (libraries.ROOT / path).read_text() == text


@pytest.mark.parametrize("kernel", libraries.CPU_KERNELS)
def test_the_switches_with_a_point_in_each_lane(monkeypatch, dtype, kernel):
    mu, sigma, expected = switches(dtype.name)
    model = rg.MLP([(np.eye(2), np.zeros(2))] * 2)
    result = libraries.make(kernel, monkeypatch).propagate(
        model, mu.astype(dtype), sigma.astype(dtype)
    )
    truth.assert_contract(result, expected, mu, sigma)
