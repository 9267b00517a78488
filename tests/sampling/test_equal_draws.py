"""Equal draws prove nothing: an output that seldom moves is not taken for a constant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rectigauss as rg
from estimate_truth import assert_honest, deep, line, unconverged
from rectigauss._libraries.numpy import NUMPY
from rectigauss._model.activations import definition

pytestmark = pytest.mark.filterwarnings("ignore:kernel='fused' was asked for")  # for a function


def step(p):
    return rg.Moments(np.array([p]), np.array([[p * (1 - p)]]))


def far_from_the_mean(probability, ending, m=30):
    """The sum of m |x_i|, less a level that it passes so seldom. It is flat at x = 0."""
    sums = abs(np.random.default_rng(0).normal(size=(400_000, m))).sum(axis=1)
    level = np.quantile(sums, 1 - probability)
    layers = [(np.eye(m), np.zeros(m)), (np.ones((m, 1)), [-level]), ([1.0], 0)]
    return rg.MLP(layers, ["abs", ending]), definition(ending).value(NUMPY, sums - level)


@unconverged
def test_a_step_that_ends_a_deep_network(estimate, rng):
    """It has 30 inputs, and its threshold is passed by 1.1 % of a plain Monte Carlo sample."""
    *hidden, (a, c) = (before := deep(activation="relu", sizes=(30, 32, 32, 1))).layers
    x = rng.normal(size=30)
    level = np.quantile(before(rng.normal(x, 0.1, (400_000, 30))), 1 - 0.011)
    model = rg.MLP([*hidden, (a, c - level), ([1.0], 0)], ["relu", "relu", "heaviside"])
    for seed in range(4):
        out = estimate(model, x, std=0.1, seed=seed, max_draws=2**18)
        assert_allclose([out.mean.item(), out.std.item()], [0.011, 0.105], rtol=0.06)


@unconverged
@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize(("probability", "ending"), [(2e-3, "heaviside"), (2e-4, "relu")])
def test_an_output_that_seldom_moves(estimate, probability, ending, as_function, dtype):
    model, sample = far_from_the_mean(probability, ending)
    for seed in range(3):
        out = estimate(
            (lambda x: model(x)) if as_function else model,
            np.zeros(30, dtype),
            std=1,
            seed=seed,
            max_draws=2**16,
        )
        assert 0 < out.std_error < 0.4 * sample.std()
        assert abs(out.std - sample.std()) < 4 * out.std_error + 0.2 * sample.std()


@unconverged
def test_a_rare_step_beside_a_smooth_term(estimate):
    (first, (a, c), _) = far_from_the_mean(1e-3, "heaviside")[0].layers
    wide = np.c_[first[0], np.eye(30)[0]], np.r_[first[1], 50]
    second = np.block([[a, 0 * a], [0, 1]]), np.r_[c, -50]
    model = rg.MLP([wide, second, ([1, 1e-3], 0)], ["abs", "heaviside"])
    for seed in range(3):
        out = estimate(model, np.zeros(30), std=1, seed=seed, tolerance=0.02)
        assert_allclose(out.std, 0.0316, rtol=0.15)


def test_what_bounds_cannot_show_takes_sixteen_over_tolerance_draws(estimate, dtype):
    twins = rg.MLP([([[1, 3]], [0.5, 1.5]), ([[0.3], [-0.1]], [1.0]), ([1.0], 0)])
    for model in (twins, lambda x: np.ones(len(x), bool)):
        for tolerance, draws in [(0.1, 256), (1e-3, 2**14), (2e-4, 2**17)]:
            out = estimate(model, np.zeros(1, dtype), std=1, tolerance=tolerance, coverage=0.9)
            assert (out.converged, out.draws) == (True, draws)
            assert max(out.std, out.mean_error, out.std_error) <= 4 * np.finfo(dtype).eps
            assert_allclose([out.mean, out.low, out.high], 1, atol=1e-6)
        with pytest.warns(RuntimeWarning, match="same in every draw.* 16000 draws"):
            assert not estimate(model, [0], std=1, max_draws=2**13).converged


@unconverged
@pytest.mark.parametrize("name", ["abs", "silu", "gelu", "gelu_tanh", rg.LeakyReLU(-1), rg.ELU(-1)])
def test_bounds_see_a_turn_between_their_ends(estimate, name):
    """The second unit is off at both ends of the first one's range, and on near its least value."""
    x = np.linspace(-2, 2, 400_001)
    y = definition(name).value(NUMPY, x)
    assert_allclose(definition(name).extrema, x[y.argmin()], atol=1e-5)
    model = rg.MLP([([[1]], [0]), ([[-1]], [y.min() + 1e-9]), ([1], 0)], [name, "relu"])
    assert estimate(model, [x[y.argmin()] + 0.1], std=0.2, max_draws=512).draws == 512


@unconverged
def test_one_event_is_not_fitted_by_the_control(estimate):
    model = line("identity", "heaviside", "relu")
    expected = step(stats.norm.sf(5.0))
    for seed in range(10):
        assert_honest(estimate(model, [-5.0], std=1, tolerance=0.01, seed=seed), expected, 5)


@pytest.mark.parametrize("model", [deep(), line("relu", "relu"), lambda x: x])
def test_min_draws_is_a_floor_for_every_point(estimate, model):
    m = len(model.layers[0][0]) if isinstance(model, rg.MLP) else 1
    points = np.full((3, m), -9.0)
    std = [[0], [0.01], [0.5]]
    assert estimate(model, points, std=std).draws[0] == 256
    for floor in (257, 5000):
        out = estimate(model, points, std=std, min_draws=floor)
        assert out.converged.all()
        assert floor <= out.draws.min() < 2 * floor
    assert estimate(model, points[1], std=0.01, min_draws=1000, max_draws=1000).converged
    with pytest.raises(ValueError, match="min_draws is 2000000, and max_draws only 1048576"):
        estimate(model, points, std=std, min_draws=2e6)
