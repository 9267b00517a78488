"""`interval="shortest"`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import rectigauss as rg
from estimate_truth import line


def shortest(shape, coverage):
    def ends(below):
        return shape.ppf([below, below + coverage])

    found = optimize.minimize_scalar(
        lambda x: np.diff(ends(x))[0], bounds=(0, 1 - coverage), options={"xatol": 1e-12}
    )
    return ends(found.x)


def gap(out, expected):
    return abs(np.r_[out.low, out.high] - expected).max() / out.interval_error[0]


def test_jcgm_101_9_4():
    given = dict(mean=[0, 0], std=0.005, coverage=0.95)
    out = rg.estimate(lambda x: (x * x).sum(axis=1), **given, interval="shortest")
    assert out.converged
    assert gap(out, [0, 149.79e-6]) < 3
    assert out.low < 1e-7
    symmetric = rg.estimate(lambda x: (x * x).sum(axis=1), **given)
    assert gap(symmetric, [1.266e-6, 184.44e-6]) < 3


CASES = {
    "normal": (lambda x: x.sum(axis=1), 4, stats.norm(0, 2)),
    "a little skewed": (lambda x: np.exp(0.05 * x.sum(axis=1)), 4, stats.lognorm(0.1)),
    "skewed": (lambda x: np.exp(x[:, 0]), 1, stats.lognorm(1)),
    "chi-squared": (lambda x: (x * x).sum(axis=1), 5, stats.chi2(5)),
    "a length": (lambda x: np.hypot(x[:, 0] + 2, x[:, 1]), 2, stats.rice(2)),
    "at a bound": (lambda x: abs(x[:, 0]), 1, stats.halfnorm()),
}


@pytest.mark.filterwarnings("ignore:.*reached max_draws")  # Their errors must hold all the same.
@pytest.mark.parametrize("seeds", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_the_stated_errors_hold(seeds):
    gaps = []
    for f, m, shape in CASES.values():
        for coverage in (0.68, 0.95):
            expected = shortest(shape, coverage)
            for seed in range(seeds):
                given = dict(std=1, coverage=coverage, interval="shortest", seed=seed)
                out = rg.estimate(f, np.zeros(m), **given)
                assert (
                    not out.converged
                    or abs(np.r_[out.low, out.high] - expected).max() < 0.03 * shape.std()
                )
                gaps.append(gap(out, expected))
    assert np.mean(np.array(gaps) <= 3) >= 0.95


def test_the_error_shows_that_a_flat_distribution_has_no_one_shortest_interval():
    given = dict(std=1, distribution="rectangular", coverage=0.9, interval="shortest")
    with pytest.warns(RuntimeWarning, match="reached max_draws"):
        out = rg.estimate(np.positive, [0], **given, max_draws=2**14)
    assert_allclose(out.high - out.low, 0.9 * 12**0.5, atol=0.005)
    assert out.interval_error > 0.05


@pytest.mark.parametrize("model", [line("relu"), line("relu", "relu")])
def test_a_network_with_a_point_mass(model):
    out = rg.estimate(model, [[0.0], [-2.0]], std=1, coverage=0.95, interval="shortest")
    assert out.converged.all()
    assert_allclose(np.c_[out.low, out.high], [[0, 1.645], [0, 0]], atol=0.015)
    assert out.std_error.any() == (len(model.layers) > 2)


@pytest.mark.parametrize("model", [line("abs"), np.abs])
def test_joint(model):
    given = dict(shared=1, weights=[0.5, 0.5], coverage=0.95, interval="shortest")
    assert gap(rg.joint(model, np.zeros((2, 1)), **given), [0, 1.96]) < 4


def test_bad_arguments():
    with pytest.raises(ValueError, match="needs a coverage"):
        rg.estimate(np.abs, [0], std=1, interval="shortest")
    with pytest.raises(ValueError, match="expected 'symmetric' or 'shortest'"):
        rg.joint(np.abs, [[0]], shared=1, coverage=0.9, interval="short")
