"""Seeded property tests."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
import smooth_truth
import truth


@st.composite
def gaussians(draw):
    """A mean, a covariance of any rank, and a generator for more."""
    p = draw(st.integers(1, 20))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    sd = 10.0 ** rng.uniform(-1, 1, p) ** draw(st.sampled_from([0, 1])) * draw(
        st.sampled_from([1e-6, 1, 1e6])
    )
    sigma = truth.covariances(rng, p, rank=draw(st.integers(1, 3 * p))) * np.outer(sd, sd)
    h = rng.normal(size=p) * draw(st.sampled_from([0, 1, 4, 30]))
    return h * np.sqrt(np.diag(sigma)), (sigma + sigma.T) / 2, rng


def scales(sigma):
    sd = np.sqrt(np.diag(sigma))
    return np.outer(sd, sd)


ACTIVATIONS = st.sampled_from(["relu", "abs", "relu6", "gelu", rg.LeakyReLU(0.1)])


@given(gaussians(), ACTIVATIONS)
def test_symmetric_and_positive_semidefinite(engine, gaussian, activation):
    mu, sigma, _ = gaussian
    out = engine.activation_moments(mu, sigma, activation)
    assert_array_equal(out.cov, out.cov.T)
    assert (out.var >= 0).all()
    assert np.linalg.eigvalsh(out.cov / scales(sigma))[0] >= -1e-14 * len(mu)


@given(gaussians(), st.sampled_from(smooth_truth.NAMES))
def test_smooth_layers_are_symmetric_and_positive_semidefinite(engine, gaussian, activation):
    mu, sigma, _ = gaussian
    out = engine.activation_moments(mu, sigma, activation)
    s = smooth_truth.scale(activation, np.diag(sigma))
    assert_array_equal(out.cov, out.cov.T)
    assert (out.var >= 0).all()
    assert np.linalg.eigvalsh(out.cov / np.outer(s, s))[0] >= -1e-14 * len(mu)


@given(gaussians())
def test_scaling_each_unit(engine, gaussian):
    mu, sigma, rng = gaussian
    t = 2.0 ** rng.integers(-100, 100, len(mu))
    plain = engine.relu_moments(mu, sigma)
    scaled = engine.relu_moments(mu * t, sigma * np.outer(t, t))
    assert_allclose(scaled.mean / t, plain.mean, rtol=1e-15, atol=1e-200)
    assert_allclose(scaled.cov / np.outer(t, t), plain.cov, rtol=1e-15, atol=1e-200)


@given(gaussians())
def test_permutation(engine, gaussian):
    mu, sigma, rng = gaussian
    order = rng.permutation(len(mu))
    plain = engine.relu_moments(mu, sigma)
    moved = engine.relu_moments(mu[order], sigma[order][:, order])
    assert_array_equal(moved.mean, plain.mean[order])
    assert (
        abs((moved.cov - plain.cov[order][:, order]) / scales(sigma)[order][:, order]).max() < 4e-15
    )


@given(gaussians())
def test_relu_of_x_less_relu_of_minus_x_is_x(engine, gaussian):
    mu, sigma, _ = gaussian
    both = np.hstack([np.eye(len(mu)), -np.eye(len(mu))])
    mean, cov = engine.relu_moments(mu @ both, both.T @ sigma @ both)
    model = rg.MLP([(both, np.zeros(2 * len(mu))), (both.T, np.zeros(len(mu)))])
    for out in ((both @ mean, both @ cov @ both.T), engine.propagate(model, mu, sigma)):
        assert (abs(out[0] - mu) <= 1e-15 * (abs(mu) + np.sqrt(np.diag(sigma)))).all()
        assert abs((out[1] - sigma) / scales(sigma)).max() < 1e-14


@given(st.floats(-40, 40), st.floats(-40, 40), st.floats(-1, 1))
def test_the_four_quadrants_add_up(engine, h, k, rho):
    s = np.array([1, 1, -1, -1])
    t = np.array([1, -1, 1, -1])
    quadrants = engine.bvn_cdf(s * h, t * k, s * t * rho)
    assert (quadrants >= 0).all()
    assert abs(quadrants.sum() - 1) < 2e-15
    assert_allclose(engine.bvn_cdf(np.array(k), h, rho), quadrants[0], rtol=1e-12, atol=1e-300)
