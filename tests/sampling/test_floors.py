"""The stated errors hold for steps, for far events, and for kinks that a later layer caps."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rectigauss as rg
from estimate_truth import assert_honest, joint_by_std, line
from libraries import shared

UNIFORM_STD = 12**-0.5


def moments(mean, variance):
    return rg.Moments(np.array([mean]), np.array([[variance]]))


def ramp(knot):
    """Return the mean and the mean square of relu(z - knot)."""
    mean = stats.norm.pdf(knot) - knot * stats.norm.sf(knot)
    return np.array([mean, stats.norm.sf(knot) - knot * mean])


@pytest.mark.parametrize("distribution", ["rectangular", "normal"])
def test_a_step_along_one_input(rng, distribution):
    p = rng.uniform(0.02, 0.98, (150, 1))
    cuts = stats.norm.ppf(p) if distribution == "normal" else (p - 0.5) / UNIFORM_STD
    out = rg.estimate(lambda x: x < 0, -cuts, std=1, distribution=distribution)
    assert out.converged.all()
    assert out.mean_error.min() > 1e-5
    assert np.mean(abs(out.mean - p) <= 3 * out.mean_error) >= 0.95


def test_a_step_of_a_network(estimate, rng):
    p = rng.uniform(0.02, 0.98, (40, 1))
    out = estimate(line("heaviside", "relu"), stats.norm.ppf(p), std=1)
    assert np.mean(abs(out.mean - p) <= 3 * out.mean_error) >= 0.95


def test_a_smooth_function_pays_nothing_for_steps():
    out = rg.estimate(np.sin, [0.3], std=1, tolerance=1e-6)
    assert out.draws < 2**18  # A floor of 1 / draws would take 2^20.
    assert abs(out.mean - np.sin(0.3) * np.exp(-0.5)) < 3 * out.mean_error


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_near_the_bound_of_an_input(seed):
    def f(x):
        return x + 10 * (x > 0.998)

    given = dict(std=UNIFORM_STD, distribution="rectangular", seed=seed)
    expected = moments(0.52, 1 / 12 + 110 * 0.002 * 0.998)
    assert_honest(rg.estimate(f, [0.5], **given), expected)
    assert_honest(rg.joint(f, [[0.5]], shared=0, **given), expected)


def behind_two_layers():
    """Return x_0 + 10 relu(x_9 - 3), where the first layer hides the kink from the second."""
    first = np.eye(10)[:, [0, 9]], [50, -1]
    return rg.MLP([first, (np.eye(2), [0, -2]), ([1, 10], -50)])


@pytest.mark.parametrize("seed", range(3))
def test_a_kink_far_out_on_an_axis_without_a_slope(estimate, seed):
    mean, square = ramp(3) * [10, 100]
    expected = moments(mean, 1 + square - mean**2)
    network = behind_two_layers()
    assert_honest(estimate(network, np.zeros(10), std=1, seed=seed), expected)
    assert_honest(rg.estimate(network.__call__, np.zeros(10), std=1, seed=seed), expected)
    assert_honest(joint_by_std(network, np.zeros((1, 10)), std=1, seed=seed), expected)


def test_the_sobol_index_of_such_a_kink():
    mean, square = ramp(3) * [10, 100]
    out = rg.sobol_indices(behind_two_layers(), np.zeros(10), std=1)
    share = 1 - 1 / (1 + square - mean**2)
    assert abs(out.total_order[9] - share) < 4 * out.total_order_error[9] < share


@pytest.mark.parametrize(("knot", "gain"), [(4.5, 3000), (3.5, 3000), (5.5, 1e5), (4.2, 10)])
def test_far_kinks_that_a_later_layer_caps(estimate, knot, gain, dtype):
    k = 8
    first = np.eye(k + 1), np.r_[50, [-knot] * k]
    second = np.diag(np.r_[1, [-gain] * k]), np.r_[0, np.ones(k)]
    model = rg.MLP([first, second, (np.r_[1, -np.ones(k)], k - 50)])
    beyond = ramp(knot + 1 / gain)
    mean = gain * (ramp(knot)[0] - beyond[0])
    square = gain**2 * (ramp(knot)[1] - beyond[1]) - 2 * gain * beyond[0]
    out = estimate(model, np.zeros(k + 1, dtype), std=1)
    assert out.converged
    assert_honest(out, moments(k * mean, 1 + k * (square - mean**2)))


def test_a_far_kink_that_nothing_caps_stays_in_the_control(estimate):
    model = rg.MLP([(np.eye(2), [50, -4.5]), (np.eye(2), [0, 1]), ([1, 1000], -1050)])
    mean, square = ramp(4.5) * [1e3, 1e6]
    out = estimate(model, np.zeros(2), std=1)
    assert out.draws == 256
    assert_allclose([out.mean, out.var], [[mean], [1 + square - mean**2]], rtol=1e-3)


def test_an_output_that_moves_only_at_a_probe_is_no_constant():
    with pytest.warns(RuntimeWarning, match="may have missed a rare event"):
        out = rg.estimate(
            lambda x: x > 1 - 1e-5,
            [0.5],
            std=UNIFORM_STD,
            distribution="rectangular",
            tolerance=0.1,
            max_draws=1024,
        )
    assert not out.converged
    assert out.mean_error > 1e-5


def test_the_difference_of_inputs_with_a_common_error_in_float32(eager):
    m = 200
    weights = np.zeros((m, 1))
    weights[:2, 0] = 1, -1
    corr = (0.9999 + 1e-4 * np.eye(m)).astype("f4")
    model = rg.MLP([(1e-3 * weights, [0]), ([[1]], [0]), ([1e3], 0)], "tanh")
    out = eager.estimate(model, np.zeros(m, "f4"), std=1.0, corr=corr)
    assert_allclose(out.std, (2 - 2 * float(corr[0, 1])) ** 0.5, rtol=1e-4)


def test_a_product_of_many_bounded_inputs_stays_cheap(rng):
    rates = 0.07 * rng.uniform(-1, 1, 40)
    out = rg.estimate(lambda x: np.exp(x @ rates), np.zeros(40), std=1, distribution="rectangular")
    mean, square = (np.prod(np.sinh(a) / a) for a in (3**0.5 * rates, 12**0.5 * rates))
    assert out.draws <= 2**13
    assert_honest(out, moments(mean, square - mean**2))


@pytest.mark.slow
def test_every_family_of_the_shared_check():
    holds, figure = runpy.run_path(shared("check_calibration.py"))["judge"]()
    assert holds, figure
