"""The probability of crossing a limit."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rectigauss as rg
import truth
from estimate_truth import deep, line
from libraries import need, shared

ABS = rg.MLP([([[1, -1]], [0, 0]), ([1, 1], 0)])
ECHO = rg.MLP([(np.eye(2), np.zeros(2))], input_names=["T", "p"])
TAIL = stats.norm.sf
both_routes = pytest.mark.parametrize(
    "route", [lambda x: x, lambda x: x.__call__], ids=["mlp", "f"]
)


def assert_right(out, expected, side="outside"):
    assert np.all(out.converged)
    assert np.all(out.error > 0)
    assert np.all(abs(getattr(out, side) - expected) <= 4 * out.error)
    assert_allclose(out.inside + out.outside, 1, rtol=1e-6)


@both_routes
def test_two_regions_from_likely_to_very_rare(route):
    mean = np.array([[0.0], [0.3], [1.0], [4.0], [5.0]])
    out = rg.probability(route(ABS), mean, std=1, upper=5)
    expected = TAIL(5 - mean[:, 0]) + TAIL(5 + mean[:, 0])
    assert_right(out, expected)
    assert (out.error <= 0.01 * np.minimum(out.inside, out.outside)).all()
    assert out.draws.max() < 20_000


@both_routes
def test_the_smaller_side_has_its_own_digits(route):
    out = rg.probability(route(line()), [0], std=1, lower=5.5)
    assert_right(out, TAIL(5.5), "inside")
    assert out.error < 0.01 * out.inside
    assert_right(rg.probability(np.positive, [0], std=1, upper=8), TAIL(8))


def many_regions(x):
    return abs(x).max(axis=1)


@pytest.mark.parametrize(
    ("f", "m", "upper", "expected"),
    [
        (many_regions, 6, 4.5, 1 - (1 - 2 * TAIL(4.5)) ** 6),
        (lambda x: x.max(axis=1), 60, 4.5, 1 - (1 - TAIL(4.5)) ** 60),
        (lambda x: x.min(axis=1), 3, 1.5, TAIL(1.5) ** 3),
        (lambda x: (x * x).sum(axis=1), 2, 25, np.exp(-12.5)),
        (lambda x: x.sum(axis=1), 100, 50, TAIL(5)),
        (lambda x: abs(x.sum(axis=1)), 100, 40, 2 * TAIL(4)),
        (lambda x: (x * x).sum(axis=1), 100, 150, stats.chi2(100).sf(150)),
        (lambda x: -(x * x).sum(axis=1), 100, -62, stats.chi2(100).cdf(62)),
        (lambda x: x[:, 0] > 4, 3, 0.5, TAIL(4)),
        (lambda x: np.maximum(x[:, 0] / 7, x[:, 1] - 3), 2, 1, TAIL(4) + TAIL(7)),
    ],
    ids=[
        "twelve",
        "sixty",
        "corner",
        "ring",
        "sum",
        "two sums",
        "shell",
        "core",
        "step",
        "misleading",
    ],
)
def test_shapes_of_the_region(f, m, upper, expected):
    out = rg.probability(f, np.zeros(m), std=1, upper=upper, tolerance=0.03)
    assert_right(out, expected)


def test_the_errors_hold_on_random_networks():
    """Against quadrature, for one uncertain direction through deep networks."""
    z = np.linspace(-7, 7, 700_001)
    gaps = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        model = truth.network(rng, 1, 10, 8, 1, activation=["relu", "tanh"][seed % 2])
        y = model(0.5 * z[:, None])[:, 0]
        upper = np.interp(rng.uniform(-5, 5), z, y)
        expected = np.sum(stats.norm.pdf(z[y > upper])) * (z[1] - z[0])
        out = rg.probability(model, [0], std=0.5, upper=upper, seed=seed)
        gaps.append(abs(out.outside - expected) / (out.error + 1e-4 * min(expected, 1 - expected)))
    assert np.mean(np.array(gaps) <= 3) >= 0.95


@both_routes
def test_any_output_beyond_any_of_its_limits(route):
    out = rg.probability(route(ECHO), [0, 0], std=[1, 100], lower=[-4, None], upper=[4.2, 390])
    assert_right(out, 1 - (1 - TAIL(4) - TAIL(4.2)) * (1 - TAIL(3.9)))


@both_routes
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (dict(cov=[[1, 0.5], [0.5, 1]]), TAIL(5 / 3**0.5)),
        (dict(std=1.5, distribution="rectangular"), (2 - 5 / 1.5 / 3**0.5) ** 2 / 8),
        (dict(distribution={0: stats.t(3, scale=0.2)}), stats.t(3).sf(25)),
        (dict(distribution=[stats.expon(-0.3, 0.3)] * 2), stats.gamma(2).sf(5.6 / 0.3)),
        (dict(std=0.5, effects={"model": rg.Effect(1, on="output")}), TAIL(5 / 1.5**0.5)),
        (dict(effects={"a": rg.Effect(0.5, corr=1), "b": rg.Effect({1: 0.75})}), TAIL(4)),
    ],
)
def test_every_form_of_uncertainty(route, given, expected):
    out = rg.probability(route(rg.MLP([([1, 1], 0)])), [0, 0], **given, upper=5, tolerance=0.02)
    assert_right(out, expected)


def test_far_points_of_a_network_take_no_draws():
    out = rg.probability(deep(), np.zeros((3, 2)), std=0.01, upper=[[99], [-99], [99]])
    assert out.outside.tolist() == [0, 1, 0]
    assert not out.draws.any()
    assert ((out.error > 0) & (out.error <= 1e-9) & out.converged).all()


ACTIVATIONS = ["relu", "abs", "relu6", "tanh", "sigmoid", "softplus", "silu", "gelu", "heaviside"]
ACTIVATIONS += ["selu", "softsign", "gelu_tanh", rg.ELU(-0.5), rg.LeakyReLU(0.2)]


@pytest.mark.filterwarnings("ignore:.*reached max_draws")
@pytest.mark.parametrize("activation", ACTIVATIONS, ids=str)
@given(st.integers(0, 2**30), st.floats(-2, 0.5), st.sampled_from(["normal", "arcsine"]))
def test_no_proof_excludes_a_value_that_can_be_reached(activation, seed, power, distribution):
    """The limits lie just inside the extremes over a disc, beyond whose edge is far over 1e-9."""
    rng = np.random.default_rng(seed)
    model = truth.network(rng, 2, 3, 2, 1, activation=activation)
    std = 10**power
    z = 5 * np.sqrt(rng.uniform(size=2000)) * np.exp(2j * np.pi * rng.uniform(size=2000))
    u = np.c_[z.real, z.imag]
    u = u if distribution == "normal" else np.clip(u, -1.4, 1.4)
    mean = rng.normal(size=2)
    y = model(mean + std * u)[:, 0]
    if np.ptp(y) > 1e-9:
        low = y.min() + 0.02 * np.ptp(y)
        high = y.max() - 0.02 * np.ptp(y)
        limits = dict(lower=[[low], [-np.inf], [high]], upper=[[np.inf], [high], [np.inf]])
        out = rg.probability(
            model, mean, std=std, distribution=distribution, **limits, max_draws=32
        )
        assert out.draws.all()


@pytest.mark.parametrize("activation", ACTIVATIONS, ids=str)
def test_the_bounds_on_curvature_that_the_proof_takes(activation):
    (f,) = line(activation)._structure.nonlinear
    x = np.linspace(-12, 12, 24_000)
    y = line(activation)(x[:, None])[:, 0]
    smooth = np.abs(x[1:-1, None] - [*f.kinks, 99 * f.is_continuous]).min(axis=1) > 0.002
    bend = abs(np.diff(y, 2))[smooth] / (x[1] - x[0]) ** 2
    assert bend.max() <= f.curvature + 1e-7
    if np.isfinite(f.relative_curvature):
        slope = (y[2:] - y[:-2])[smooth] / (x[2] - x[0])
        assert (bend <= f.relative_curvature * slope * 1.001 + 1e-7).all()


def test_a_limit_that_is_never_crossed_has_an_error():
    out = rg.probability(np.tanh, [0], std=1, upper=2)
    assert (out.outside, out.inside, out.error, out.converged) == (0, 1, 2**-15, True)
    assert rg.probability(np.tanh, [0], std=1, upper=2, resolution=0.01).draws < 5000
    with pytest.warns(RuntimeWarning, match="reached max_draws"):
        assert not rg.probability(np.tanh, [0], std=1, upper=2, max_draws=4096).converged


def test_a_negligible_probability_is_only_bounded():
    out = rg.probability(np.positive, [0], std=1, upper=11)
    assert_allclose([out.outside, out.error], [TAIL(11), 1e-18], rtol=0.4)
    assert_right(rg.probability(line(), [0], std=1, upper=7, resolution=1e-8), TAIL(7))
    assert rg.probability(np.positive, np.float32([0]), std=1, upper=15, resolution=1e-40).error > 0


@both_routes
def test_points_that_need_no_sampling(route):
    mean = [[1.0], [2.0], [3.0], [np.nan], [0.0], [0.0]]
    upper = [[2]] * 4 + [[np.nan], [np.inf]]
    out = rg.probability(route(ABS), mean, std=[[0]] * 4 + [[1]] * 2, upper=upper)
    assert_array_equal(out.outside, [0, 0, 1, np.nan, np.nan, 0])
    assert_array_equal(out.error, [0, 0, 0, np.nan, np.nan, 0])
    assert out.converged.tolist() == [True, True, True, False, False, True]
    assert rg.probability(route(ABS), np.zeros((0, 1)), std=1, upper=1).outside.shape == (0,)


def test_a_value_on_its_limit_is_inside():
    assert_right(rg.probability(line("relu"), [-2.0], std=1, upper=0), TAIL(2))
    assert_right(rg.probability(line("relu"), [2.0], std=1, upper=0), TAIL(2), "inside")


def test_nan_is_not_inside():
    with pytest.warns(RuntimeWarning, match="NaN or infinity, with a probability of 0.1[56]"):
        out = rg.probability(np.log, [[1.0], [5.0]], std=1, upper=2)
    assert np.isnan([out.outside[0], out.inside[0], out.error[0]]).all()
    assert out.converged.tolist() == [False, True]
    assert abs(out.outside[1] - TAIL(np.e**2 - 5)) < 4 * out.error[1]
    # An infinity is beyond any limit, and an output without a limit does not count.
    out = rg.probability(lambda x: np.c_[np.exp(300 * x), np.log(x)], [0], std=1, upper={0: 1})
    assert_right(out, 0.5)


def test_rounding_in_float32_is_in_the_error():
    with pytest.warns(RuntimeWarning, match="near the rounding"):
        out = rg.probability(np.positive, np.float32([1e5]), std=0.02, upper=1e5 + 0.06)
    assert abs(out.outside - TAIL(3)) < 3 * out.error
    # A network is evaluated in float64, and the limit keeps its digits.
    assert_right(rg.probability(line(), np.float32([1e5]), std=0.02, upper=1e5 + 0.06), TAIL(3))


@pytest.mark.filterwarnings("ignore:.*reached max_draws")
@pytest.mark.parametrize("most", [32, 100, 1000, 5000, 2**20])
def test_draws_counts_every_evaluation(most):
    rows = []

    def f(x):
        rows.append(len(x))
        return many_regions(x)

    out = rg.probability(f, np.zeros((2, 3)), std=[[1], [0.9]], upper=4, max_draws=most)
    assert out.draws.max() <= most
    assert (out.error > 0).all()
    assert sum(rows) - out.draws.sum() == 85  # the trial of the function, once for the call


def test_min_draws():
    assert rg.probability(ABS, [0], std=1, upper=1, min_draws=50_000).draws >= 50_000


def test_many_points_share_each_call_and_owe_nothing_to_each_other(rng):
    calls = []

    def f(x):
        calls.append(len(x))
        return np.maximum(x[:, 0] + 0.1 * x[:, 1] ** 2, -x[:, 1])

    mean = rng.uniform(-1, 1, (200, 2))
    out = rg.probability(f, mean, std=1, upper=4, tolerance=0.05)
    calls_for_all = len(calls)
    calls.clear()
    for n in range(0, 200, 20):
        alone = rg.probability(f, mean[n], std=1, upper=4, tolerance=0.05)
        assert_allclose([x[n] for x in out], alone, rtol=1e-9)
    assert calls_for_all < len(calls), "200 points together take more calls than 10 one by one"


def test_limits_by_name_by_row_and_in_units():
    u = need("astropy.units")
    points = pd.DataFrame({"T": [290.0, 291.0]}, ["a", "b"])

    def f(t):
        return {"length": t["T"].to_numpy() * u.mm, "T": t["T"].to_numpy() * u.K}

    upper = {"T": 20 * u.deg_C, "length": 1 * u.m}
    assert_right(rg.probability(f, points, std=1, upper=upper), TAIL([3.15, 2.15]))
    lower = {"length": pd.Series({"b": 290.0, "a": 287.0})}
    out = rg.probability(f, points, std=1, lower=lower)
    assert_right(out, TAIL([3, 1]))
    table = rg.to_frame(out, points)
    assert list(table) == ["outside", "inside", "error", "converged"]
    assert table.outside["b"] == out.outside[1]
    effects = {"model": rg.Effect({"length": 0.1 * u.cm}, on="output")}
    assert_allclose(rg.estimate(f, points, effects=effects).std[:, 0], 1)


def test_one_point_against_many_limits():
    assert_right(rg.probability(line(), [0], std=1, upper=[[1], [2], [3]]), TAIL([1, 2, 3]))


@pytest.mark.filterwarnings("ignore:kernel='fused' was asked for")
def test_every_library(eager, dtype):
    out = eager.probability(ABS, np.zeros((2, 1), dtype), std=1, upper=np.array([[3], [99]], dtype))
    assert out.outside.dtype == dtype
    assert_right(out, [2 * TAIL(3), 0])


@both_routes
def test_dask_pickles_and_progress(route, capsys):
    dask = need("dask")
    da = need("dask.array")
    mean = np.linspace(0, 1, 4)[:, None]
    upper = np.arange(1.0, 5)[:, None]
    expected = rg.probability(route(ABS), mean, std=1, upper=upper, progress=True)
    assert "4/4" in capsys.readouterr().err
    with dask.config.set(scheduler=pytest.fail):
        lazy = rg.probability(route(ABS), da.from_array(mean, 3), std=1, upper=da.from_array(upper))
    assert_allclose(dask.compute(*lazy), expected, rtol=1e-9)
    stored = pickle.dumps(expected)
    assert b"rectigauss._" not in stored
    assert_array_equal(pickle.loads(stored), expected)


def test_it_has_no_gradient_and_no_trace():
    torch = need("torch")
    jax = need("jax")
    upper = torch.ones(1, requires_grad=True)
    with pytest.raises(RuntimeError, match="has no gradient"):
        rg.probability(ABS, torch.zeros(1), std=1, upper=upper).outside.backward()
    with pytest.raises(TypeError, match="probability .* cannot be traced"):
        jax.jit(lambda x: rg.probability(np.abs, x, std=1, upper=1))(np.zeros(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "there is no limit"),
        (dict(lower=2, upper=[3, 1]), r"lower is not valid.*entry \[1\] is 2.0"),
        (dict(upper=-np.inf), "no value lies between"),
        (dict(upper=[1, 2, 3]), r"upper has shape \(3,\).*upper\[:, None\]"),
        (dict(upper={"flow": 1}), "unknown output 'flow'"),
        (dict(upper="high"), "upper has dtype"),
        (dict(upper=1, resolution=0), "resolution is 0"),
        (dict(upper=1, coverage=0.9), "has no argument 'coverage'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rg.probability(ECHO, [0, 0], std=1, **options)


def test_a_limit_with_a_unit_that_the_output_lacks():
    with pytest.raises(ValueError, match="upper is in m, and the model's output has no unit"):
        rg.probability(ECHO, [0, 0], std=1, upper=1 * need("astropy.units").m)


@pytest.mark.slow
def test_the_published_reliability_problems():
    subprocess.run([sys.executable, "-B", shared("check_probability.py")], check=True)
