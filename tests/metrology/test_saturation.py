"""Saturated units keep their relative accuracy in a covariance between points or units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import rectigauss as rg

# These functions drop the constant that the unit tends to, so that they lose no digits.
TAILS = {
    "sigmoid": special.expit,
    "tanh": lambda x: 2 * special.expit(2 * x),
    "softplus": lambda x: np.logaddexp(0, x),
    "silu": lambda x: x * special.expit(x),
}
CASES = [("sigmoid", -18), ("sigmoid", -12), ("tanh", -8), ("softplus", -18), ("silu", -20)]


def true_std(activation, centre, std=1):
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    return np.cov(TAILS[activation](centre + std * z), aweights=weights, ddof=0) ** 0.5


@pytest.mark.parametrize(("activation", "centre"), CASES)
def test_the_mean_of_points_that_share_their_whole_error(host, activation, centre):
    model = rg.MLP([([[1.0]], [centre]), ([1.0], 0.0)], activation)
    out = host.joint(model, np.zeros((20, 1)), shared=1, weights=np.full(20, 0.05))
    assert_allclose(out.std, true_std(activation, centre), rtol=1e-6)


@pytest.mark.parametrize(
    ("activation", "centre", "std", "rtol"),
    [
        *((*case, 1, 1e-6) for case in CASES),
        # This far out, the manual promises three digits.
        ("sigmoid", -35, 2.5, 1e-3),
        ("tanh", -18, 1.25, 1e-3),
        ("softplus", -22, 1, 1e-3),
        ("silu", -25, 1, 1e-3),
    ],
)
def test_the_mean_of_equal_units(engine, activation, centre, std, rtol):
    model = rg.MLP([(np.ones((1, 20)), np.full(20, centre)), (np.full(20, 0.05), 0.0)], activation)
    out = engine.propagate(model, np.zeros(1), std=std)
    assert_allclose(out.std, true_std(activation, centre, std), rtol=rtol)
