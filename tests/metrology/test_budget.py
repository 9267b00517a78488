"""Sampled budgets, the published examples, and the table of a report."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import effects_truth
import rectigauss as rg
import truth
from estimate_truth import assert_honest, line
from libraries import need

EFFECTS = {
    "noise": rg.Effect([0.3, 0.1, 0.2]),
    "model": rg.Effect(0.1, on="output"),
    "gain": rg.Effect("10%", corr=1),
    "drift": rg.Effect({0: 0.2, 2: 0.1}, corr=-0.6),
}


def assert_within_errors(found, expected, slack=1e-6):
    for name in ("sensitivity", "contribution", "nonlinear"):
        gap = abs(getattr(found, name) - getattr(expected, name))
        assert (gap <= 4 * getattr(found, f"{name}_error") + slack).all()
    for name, share in expected.effects.items():
        assert (abs(found.effects[name] - share) <= 4 * found.effects_error[name] + slack).all()


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_a_sampled_budget_agrees_with_the_exact_one(rng, activation):
    model = truth.network(rng, 3, 8, 2, activation=activation)
    mean = rng.normal(size=(3, 3))
    found = rg.budget(model.__call__, mean, effects=EFFECTS)
    assert found.converged.all()
    assert (found.draws > 0).all()
    assert_within_errors(found, rg.budget(model, mean, effects=EFFECTS))
    of_inputs = sum(found.effects.values()) - found.effects["model"]
    assert_allclose(found.contribution.sum(axis=-2), of_inputs, rtol=1e-10)


@pytest.mark.parametrize("activation", ["relu", "tanh", "sigmoid", "softplus", "silu", "gelu"])
@pytest.mark.parametrize("q", [1, 4])
@pytest.mark.parametrize("effect", [rg.Effect({1: 0.3}), rg.Effect(0.2, corr=1), rg.Effect(0)])
def test_a_network_is_differentiated_where_draws_say_nothing(rng, activation, q, effect):
    model = truth.network(rng, 3, 6, q, activation=activation)
    mean = rng.normal(size=3)
    # A ReLU that is always active makes the network deep, and changes no value.
    (a, c), (b, d) = model.layers
    deep = rg.MLP([(a, c), (b, d + 100), (np.eye(q), np.full(q, -100.0))], [activation, "relu"])
    found = rg.budget(deep, mean, effects={"a": effect})
    assert_within_errors(found, rg.budget(model, mean, effects={"a": effect}))
    assert found.sensitivity_error.max() < 0.01


@pytest.mark.parametrize("activation", ["selu", "softsign", "gelu_tanh", rg.ELU(0.7)])
def test_the_derivative_of_an_activation_without_exact_moments(activation):
    model = line(activation)
    x = np.array([[-0.7], [0.4]])
    slopes = (model(x + 1e-6) - model(x - 1e-6)) / 2e-6
    assert_allclose(rg.budget(model, x, std=0).sensitivity[:, 0], slopes, rtol=1e-8)


def test_a_function_gets_nan_where_draws_say_nothing():
    def f(x):
        return x @ [1.0, 2.0, 3.0, 4.0]

    effects = {"noise": rg.Effect({0: 1}), "gain": rg.Effect({2: 1, 3: 1}, corr=1)}
    parts = rg.budget(f, np.zeros(4), effects=effects)
    assert_allclose(parts.sensitivity[:, 0], [1, np.nan, np.nan, np.nan])
    assert_allclose(parts.contribution[:, 0], [1, 0, np.nan, np.nan])
    assert_allclose([*parts.effects.values()], [[1], [49]])
    assert parts.converged


def test_effects_of_different_shapes_on_one_input_have_slopes_of_their_own():
    effects = {"even": rg.Effect(1), "skewed": rg.Effect(1, distribution=stats.expon())}
    parts = rg.budget(np.square, [0.0], effects=effects)
    # E[u (u + v)^2] is the skewness of u, and the variance is 2 + 8 + 4.
    assert_allclose([*parts.effects.values()], [[0], [4]], atol=1e-6)
    assert_allclose([parts.contribution[0], parts.nonlinear], [[4], [10]], atol=1e-6)


def test_the_end_gauge_of_the_gum():
    """JCGM 100:2008, H.1, in nanometres."""
    mean = dict(ls=50_000_623, d=215, d1=0, d2=0, alpha=11.5e-6, theta=-0.1, cycle=0)
    mean |= dict(d_alpha=0, d_theta=0)
    sizes = dict(ls=25, d=5.8, d1=3.9, d2=6.7, alpha=1.2e-6, theta=0.2, cycle=0.35)
    sizes |= dict(d_alpha=0.58e-6, d_theta=0.029)
    shapes = dict.fromkeys(["alpha", "d_alpha", "d_theta"], "rectangular") | dict(cycle="arcsine")
    effects = {x: rg.Effect({x: y}, distribution=shapes.get(x, "normal")) for x, y in sizes.items()}

    def length(x):
        ls, d, d1, d2, alpha, theta, cycle, d_alpha, d_theta = x.T
        return ls + d + d1 + d2 - ls * (d_alpha * (theta + cycle) + alpha * d_theta)

    out = rg.estimate(length, mean, effects=effects)
    thermal = 0.58e-6**2 * (0.1**2 + 0.2**2 + 0.35**2) + 0.029**2 * (11.5e-6**2 + 1.2e-6**2)
    variance = 25**2 + 5.8**2 + 3.9**2 + 6.7**2 + mean["ls"] ** 2 * thermal
    assert_honest(out, rg.Moments(np.array([5e7 + 838]), np.array([[variance]])))
    table = rg.to_frame(rg.budget(length, mean, effects=effects), mean, by="effect").loc["y0"]
    published = dict(ls=25, d=5.8, d1=3.9, d2=6.7, alpha=0, theta=0, d_alpha=2.9, d_theta=16.7)
    assert_allclose(table["std"][list(published)], list(published.values()), atol=0.05)
    assert round(table.variance[list(sizes)].sum() ** 0.5) == 32
    assert_allclose(table["std"]["(total)"], out.std, rtol=1e-6)
    # Its standard uncertainties are rounded. These follow from its limits, to all digits.
    sizes |= dict(alpha=2e-6 / 3**0.5, d_alpha=1e-6 / 3**0.5, d_theta=0.05 / 3**0.5)
    sizes |= dict(cycle=0.5 / 2**0.5, d=13 / 5**0.5, d1=10 / 2.57, d2=20 / 3)
    effects = {x: rg.Effect({x: y}, distribution=shapes.get(x, "normal")) for x, y in sizes.items()}
    assert_allclose(rg.estimate(length, mean, effects=effects).std, 33.81, atol=0.01)


def test_the_gauge_block_of_jcgm_101():
    """Clause 9.5. A rectangle with inexact limits is the product of two rectangular inputs."""
    shapes = {
        "ls": stats.t(18, loc=50_000_623, scale=25),
        "d": stats.t(24, loc=215, scale=6),
        "d1": stats.t(5, scale=4),
        "d2": stats.t(8, scale=7),
        "alpha": stats.uniform(9.5e-6, 4e-6),
        "theta": stats.norm(-0.1, 0.2),
        "cycle": stats.arcsine(-0.5, 1),
        "d_alpha": stats.uniform(-1, 2),
        "d_alpha_limit": stats.uniform(0.9e-6, 0.2e-6),
        "d_theta": stats.uniform(-1, 2),
        "d_theta_limit": stats.uniform(0.025, 0.05),
    }

    def length(x):
        ls, d, d1, d2, alpha, theta, cycle, da, a, dt, t = x.T
        return ls + d + d1 + d2 - ls * (da * a * (theta + cycle) + alpha * dt * t) - 5e7

    out = rg.estimate(length, {x: y.mean() for x, y in shapes.items()}, distribution=shapes)
    assert out.converged
    assert abs(out.mean - 838) < 3 * out.mean_error
    assert abs(out.std - 35.81) < 3 * out.std_error + 0.005


@pytest.mark.filterwarnings("ignore:.*reached max_draws")  # Their errors must hold all the same.
@pytest.mark.parametrize("count", [4, pytest.param(24, marks=pytest.mark.slow)])
def test_the_stated_errors_hold_on_random_networks(count):
    """The contract: 95 % within three errors for each result, and 99 % within three tolerances."""
    families = [x for x in effects_truth.SHAPES if count > 4 or x != "very heavy"]
    found = [effects_truth.misses(family, seed) for family in families for seed in range(count)]
    for name in found[0]:
        within = np.concatenate([gaps[name] for gaps in found if name in gaps]) <= 1
        assert within.mean() >= (0.99 if name == "three tolerances" else 0.95), name


LINEAR = rg.MLP([([[2.0, 0.0], [-1.0, 1.0]], [0.0, 0.0])], input_names=["T", "p"])
POINTS = pd.DataFrame({"p": [10.0, 20.0], "T": [15.0, 15.0]}, pd.Index(["a", "b"], name="site"))
LISTED = {
    "noise": rg.Effect({"T": 0.1}),
    "gain": rg.Effect("1%", corr=1),
    "model": rg.Effect({0: 0.1}, distribution="rectangular", on="output"),
}


def test_the_table_of_a_report_by_effect():
    table = rg.to_frame(rg.budget(LINEAR, POINTS, effects=LISTED), POINTS, ["u", "v"], by="effect")
    assert table.index.names == ["site", "output", "effect"]
    rows = table.loc["a"].loc["u"]
    assert rows.index.tolist() == ["noise", "gain", "model", "(nonlinear)", "(total)"]
    assert rows.input.tolist() == ["T", "T, p", "(output)", "", ""]
    assert rows.distribution.tolist()[:3] == ["normal", "normal", "rectangular"]
    assert_allclose(rows["std"], [0.2, 0.2, 0.1, 0, 0.3])
    assert_allclose(rows.percent, np.array([4, 4, 1, 0, 9]) / 0.09)
    assert_allclose(rows.input_std * rows.sensitivity, [0.2, np.nan, 0.1, np.nan, np.nan])
    assert_allclose(table["std"]["b", "v", "gain"], 0.2)


def test_the_table_of_a_report_by_input():
    rows = rg.to_frame(rg.budget(LINEAR, POINTS, effects=LISTED), POINTS, by="input").loc["a"]
    rows = rows.loc["y0"]
    assert rows.index.tolist() == ["T", "p", "model", "(nonlinear)", "(total)"]
    assert_allclose(rows.input_std[:2], [np.hypot(0.1, 0.15), 0.1])
    assert_allclose(rows.sensitivity[:2], [2, -1])
    assert_allclose(rows.variance, [0.04 + 0.06, -0.02, 0.01, 0, 0.09])
    plain = rg.to_frame(rg.budget(LINEAR, [0, 0], std=[1, 3]), by="input")
    assert_allclose(plain.loc["y0"]["std"], [2, 3, 0, 13**0.5])


def test_a_report_for_other_kinds_of_points():
    polars = need("polars")
    da = need("dask.array")
    points = polars.DataFrame({"T": [15.0, 15.0], "p": [10.0, 20.0]})
    table = rg.to_frame(rg.budget(LINEAR, points, effects=LISTED), points, by="effect")
    assert table.row(11)[:3] == (1, "y0", "gain")
    lazy = da.from_array(points.to_numpy()[None])
    other = rg.to_frame(rg.budget(LINEAR, lazy, effects=LISTED), lazy, by="effect")
    assert other.index[11] == (0, 1, "y0", "gain")
    assert_allclose(other.variance, table["variance"])


def test_a_row_for_each_point_has_the_effects_and_any_errors():
    exact = rg.to_frame(rg.budget(LINEAR, POINTS, effects=LISTED), POINTS)
    assert_allclose(exact.y0_effect_gain, [0.04, 0.01])
    assert not [x for x in exact if "error" in x]
    points = POINTS[["T", "p"]]
    sampled = rg.to_frame(rg.budget(LINEAR.__call__, points, effects=LISTED), points)
    assert_allclose(sampled[exact.columns], exact, atol=1e-9)
    assert {"y0_effect_error_gain", "y1_contribution_error_T", "converged"} < set(sampled)


def test_what_a_report_refuses():
    parts = rg.budget(LINEAR, POINTS, effects=LISTED)
    with pytest.raises(ValueError, match="expected 'effect' or 'input'"):
        rg.to_frame(parts, by="effects")
    with pytest.raises(TypeError, match="by is for a budget"):
        rg.to_frame(rg.propagate(LINEAR, POINTS, std=1), by="effect")
    with pytest.raises(AttributeError, match="lost its effects"):
        rg.to_frame(rg.Budget(*parts), by="effect")
