"""The probabilistically symmetric coverage interval of `estimate`, against known quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rectigauss as rg
from estimate_truth import deep, line, unconverged
from rectigauss._sampler.statistics.interval import Interval


def folded_normal(p):
    return stats.foldnorm(0.5).ppf(p)


@pytest.mark.parametrize("coverage", [0.5, 0.95, 0.999])
@pytest.mark.parametrize(
    ("model", "quantile"),
    [
        (rg.MLP([([[0.6], [0.8]], [0.5])]), lambda p: 0.5 + stats.norm.ppf(p)),
        (rg.MLP([([[0.6], [0.8]], [0.5]), ([1], 0)], "abs"), folded_normal),
        (
            rg.MLP([([[0.6], [0.8]], [0.5]), ([[1]], [0]), ([-1], 0)], ["abs", "softplus"]),
            lambda p: -np.logaddexp(0, folded_normal(1 - p)),
        ),
    ],
    ids=["affine", "one layer", "deep"],
)
def test_known_intervals(estimate, model, quantile, coverage):
    expected = quantile(np.array([1 - coverage, 1 + coverage]) / 2)
    found = [estimate(model, [0, 0], std=1, coverage=coverage, seed=seed) for seed in range(12)]
    assert all(x.converged and x.interval_error <= 1e-2 * x.std for x in found)
    scores = [abs(np.r_[x.low, x.high] - expected) / x.interval_error for x in found]
    assert np.mean(np.less(scores, 3)) >= 0.95
    assert np.max(scores) > (0.2 if coverage < 0.99 else 0.1)  # cautious, but not idle


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_an_end_inside_a_point_mass_is_exact(estimate, tolerance):
    options = dict(std=1, coverage=0.95, tolerance=tolerance)
    out = estimate(line("relu"), [0.5], **options)
    assert out.low == 0
    assert abs(out.high - 0.5 - stats.norm.ppf(0.975)) < 3 * out.interval_error < 30 * tolerance
    out = estimate(line("heaviside"), [[0.0], [2.5]], **options)
    assert np.c_[out.low, out.high, out.interval_error].tolist() == [[0, 1, 0], [1, 1, 0]]


@unconverged
def test_an_end_on_a_gap_or_beyond_the_draws_does_not_converge(estimate):
    out = estimate(line("heaviside"), [stats.norm.ppf(0.975)], std=1, coverage=0.95, max_draws=4096)
    assert not out.converged
    assert out.interval_error > 0.1
    out = estimate(line("tanh", "tanh"), [0], std=1, coverage=1 - 1e-9, max_draws=256)
    assert (out.converged, out.interval_error) == (False, np.inf)


@unconverged
def test_lumping_the_draws_changes_no_interval_and_bounds_their_number(monkeypatch):
    model = deep(1, ["relu", "tanh", "relu6"])
    thinned = Interval.compacted
    sizes = []
    model = rg.MLP([*model.layers[:-1], (np.eye(5), np.zeros(5))], model.activation)
    options = dict(std=1, coverage=0.9, tolerance=1e-7, max_draws=2**18, kernel="portable")

    def counted(*arguments):
        sizes.append((sample := thinned(*arguments)).values.shape[-1])
        return sample

    monkeypatch.setattr(Interval, "compacted", counted)
    lumped = rg.estimate(model, [0, 0], **options)
    assert 0 < sizes[-1] < 2**14 / 16
    monkeypatch.setattr(Interval, "compacted", lambda self, ops, own, draws: own)
    assert_allclose(lumped[6:], rg.estimate(model, [0, 0], **options)[6:], atol=1e-14)
