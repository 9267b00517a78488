"""Effects in `joint`, and groups in `sobol_indices`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import rectigauss as rg
import truth
from estimate_truth import assert_honest, deep
from libraries import need


def between(n):
    return np.exp(-abs(np.arange(n) - np.arange(n)[:, None]) / 3)


def effects_for(n):
    return {
        "noise": rg.Effect(0.1),
        "gain": rg.Effect("10%", corr=1, shared=True),
        "day": rg.Effect({1: 0.3}, shared=[f"day {x % 3}" for x in range(n)]),
        "drift": rg.Effect([0.2, 0.1], corr=-0.5, shared=between(n)),
        "model": rg.Effect([0.05, "5%"], corr=0.3, on="output", shared=np.arange(n) // 2),
        "readout": rg.Effect(0.02, on="output"),
    }


def stacked(model, mean, weights):
    """The exact result, from one network that holds a copy of the model for each point."""
    n = len(mean)
    number = np.arange(n)
    cov = 0.01 * np.eye(2 * n) + 0.01 * np.outer(mean, mean)
    cov += np.kron(number % 3 == number[:, None] % 3, np.diag([0, 0.09]))
    cov += np.kron(between(n), [[0.04, -0.01], [-0.01, 0.01]])
    layers = [(linalg.block_diag(*[a] * n), np.tile(c, n)) for a, c in model.layers]
    out = rg.propagate(rg.MLP(layers, model.activation), mean.ravel(), cov)
    scale = ([0.05, 0] + [0, 0.05] * model(mean)).ravel()
    of_model = np.kron(number // 2 == number[:, None] // 2, [[1, 0.3], [0.3, 1]])
    total = out.cov + scale * of_model * scale[:, None] + 4e-4 * np.eye(2 * n)
    sums = np.kron(np.eye(n) if weights is None else weights, np.eye(2))
    return rg.Moments(sums @ out.mean, sums @ total @ sums.T)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n", [1, 2, 9])
@pytest.mark.parametrize("activation", ["relu", "tanh", "identity"])
def test_every_kind_of_sharing_is_exact(eager, rng, activation, n, weighted):
    model = truth.network(rng, 2, 4, 2, activation=activation)
    mean = rng.normal(size=(2, n, 2))
    weights = rng.normal(size=(3, n)) if weighted else None
    out = eager.joint(model, mean, effects=effects_for(n), weights=weights)
    assert not out.draws.any()
    for group in range(2):
        expected = stacked(model, mean[group], weights)
        assert_allclose(out.mean[group], expected.mean, atol=1e-13)
        assert_allclose(out.cov[group], expected.cov, atol=1e-13)


@pytest.mark.parametrize("coverage", [None, 0.9])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_the_sampler_agrees_with_that(rng, activation, weighted, coverage):
    model = truth.network(rng, 2, 4, 2, activation=activation)
    mean = rng.normal(size=(6, 2))
    weights = rng.normal(size=(3, 6)) if weighted else None
    given = dict(effects=effects_for(6), weights=weights, coverage=coverage, tolerance=3e-3)
    out = rg.joint(model.__call__, mean, **given)
    expected = stacked(model, mean, weights)
    assert out.converged
    assert_honest(out, expected)
    assert_allclose(out.corr, expected.corr, atol=0.02)
    assert np.linalg.eigvalsh(out.corr).min() > -1e-12


@pytest.mark.parametrize("labels", [5, 1200])
def test_the_average_of_many_points_on_many_days(labels):
    n = 2400
    effects = {
        "noise": rg.Effect(0.3),
        "day": rg.Effect(0.2, distribution="rectangular", shared=np.arange(n) % labels),
    }
    out = rg.joint(np.square, np.ones((n, 1)), effects=effects, weights=np.full(n, 1 / n))
    of_day = 4 * 0.04 + 0.8 * 0.04**2
    own = 4 * 0.09 + 2 * 0.09**2 + 4 * 0.09 * 0.04
    assert_honest(out, rg.Moments(np.array([1.13]), np.array([[of_day / labels + own / n]])))


def test_a_shared_error_keeps_its_distribution():
    effects = {"offset": rg.Effect(1, distribution="rectangular", shared=True)}
    out = rg.joint(lambda x: x, np.zeros((4, 1)), effects=effects, weights=[0.25] * 4, coverage=0.9)
    assert_allclose(out.high, 0.9 * 3**0.5, atol=4 * out.interval_error[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_against_punpy(rng):
    punpy = need("punpy")
    model = deep(sizes=(2, 7, 6, 5, 1))
    n = 5
    mean = rng.normal(size=(n, 2))
    day = np.array([0, 0, 1, 1, 1])
    effects = {
        "noise": rg.Effect({0: 0.1}),
        "gain": rg.Effect({1: 0.2}, shared=True),
        "day": rg.Effect({0: 0.15}, shared=day),
        "drift": rg.Effect({1: 0.1}, shared=between(n)),
    }

    def f(a, b, of_day, drift):
        return model(np.stack([a + of_day, b + drift], axis=-1))[..., 0]

    np.random.seed(0)
    std, corr = punpy.MCPropagation(100_000).propagate_standard(
        f,
        [*mean.T, np.zeros(n), np.zeros(n)],
        [np.full(n, x) for x in (0.1, 0.2, 0.15, 0.1)],
        ["rand", "syst", 1.0 * (day == day[:, None]), between(n)],
        return_corr=True,
    )
    out = rg.joint(model, mean, effects=effects)
    assert_allclose(out.std, std, rtol=0.015)
    assert_allclose(out.corr, corr, atol=0.015)


@pytest.mark.parametrize("as_function", [False, True])
def test_labels_and_matrices_are_matched_to_the_rows(as_function):
    model = rg.MLP([([1.0], 0.0)])
    model = model.__call__ if as_function else model
    points = pd.DataFrame({"x": [1.0, 2.0, 3.0]}, ["a", "b", "c"])
    days = pd.Series(pd.to_datetime(["2020-01-02", "2020-01-01", "2020-01-02"]), ["c", "a", "b"])
    out = rg.joint(model, points, effects={"day": rg.Effect(1, shared=days)})
    assert_allclose(out.cov, [[1, 0, 0], [0, 1, 1], [0, 1, 1]], atol=1e-9)
    matrix = pd.DataFrame(between(3), points.index, points.index).iloc[[2, 0, 1], [1, 2, 0]]
    out = rg.joint(model, points, effects={"drift": rg.Effect(1, shared=matrix)})
    assert_allclose(out.cov, between(3), atol=1e-9)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("on", ["input", "output"])
def test_a_gap_spoils_only_the_sums_that_weight_it(as_function, on):
    model = rg.MLP([([1.0], 0.0)])
    effects = {"day": rg.Effect([[1], [np.nan], [1], [1]], shared=[0, 0, 0, 1], on=on)}
    weights = [[1, 0, 1, 1], [0, 1, 0, 0]]
    f = model.__call__ if as_function else model
    out = rg.joint(f, np.ones((4, 1)), effects=effects, weights=weights)
    assert_allclose(out.var, [5, np.nan])
    assert not out.converged


@pytest.mark.parametrize(
    ("shared", "message"),
    [
        ([1, 2], "has 2 labels; expected 3"),
        (["a", None, "b"], "no label for point 1"),
        (np.array([0, 1, np.nan]), "no label for point 2"),
        (pd.Series([1, pd.NA, 2], dtype="Int64"), "no label for point 1"),
        (np.eye(2), r"has shape \(2, 2\)"),
        (np.eye(3) * 2, "1 on its diagonal"),
        (np.where(np.eye(3), 1, -0.9), "indefinite"),
        (np.where(np.eye(3), 1, np.nan), "must be finite"),
    ],
)
def test_sharing_that_is_not_valid(shared, message):
    with pytest.raises(ValueError, match=f"shared of effect 'a'.*{message}"):
        rg.joint(np.sin, np.zeros((3, 1)), effects={"a": rg.Effect(1, shared=shared)})


def plain_group_indices(model, mean, draw, groups):
    """By Jansen's formulas. `draw(seed)` lists independent errors, and a group names some."""
    a = draw(1)
    b = draw(2)
    at_a = model(mean + sum(a))
    at_b = model(mean + sum(b))
    found = []
    for group in groups:
        y = model(mean + sum(b[n] if n in group else a[n] for n in range(len(a))))
        halves = [np.mean((x - y) ** 2, axis=0) / 2 / at_a.var(axis=0) for x in (at_b, at_a)]
        found.append([1 - halves[0], halves[1]])
    return np.swapaxes(found, 0, 1)


def test_the_indices_of_groups_of_inputs(eager, rng):
    model = truth.network(rng, 4, 8, 2)
    mean = rng.normal(size=4)
    corr = linalg.block_diag([[1, 0.8], [0.8, 1]], np.eye(2))
    groups = {"pair": [1, 0], "third": 2, "most": [0, 1, 3]}

    def draw(seed):
        x = np.random.default_rng(seed).multivariate_normal(np.zeros(4), corr, 200_000)
        return [x * mask for mask in ([1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1])]

    exact = eager.sobol_indices(model, mean, std=1, corr=corr, groups=groups)
    assert not exact.draws
    assert_allclose(
        exact[:2], plain_group_indices(model, mean, draw, [[0], [1], [0, 2]]), atol=0.01
    )


@pytest.mark.parametrize("groups", ["effects", {"both": [0, 1]}])
def test_exact_indices_and_sampled_ones_agree(rng, groups):
    model = truth.network(rng, 2, 6, 2)
    mean = rng.normal(size=(2, 2))
    given = dict(std=0.3, effects=effects_for(2), groups=groups)
    exact = rg.sobol_indices(model, mean, **given)
    sampled = rg.sobol_indices(model.__call__, mean, **given, tolerance=3e-3)
    assert not np.any(exact[2:4])
    assert (abs(np.subtract(sampled[:2], exact[:2])) <= 4 * np.array(sampled[2:4]) + 1e-6).all()
    names = ["inputs", *effects_for(2)] if groups == "effects" else groups
    assert list(rg.to_frame(exact))[: len(names)] == [f"y0_first_order_{x}" for x in names]


def test_the_indices_of_effects_with_any_distribution():
    effects = {
        "gain": rg.Effect({0: 1.0}, distribution=stats.expon()),
        "idle": rg.Effect(0),
        "offset": rg.Effect({1: 2.0}, distribution="arcsine"),
        "model": rg.Effect(1, distribution=stats.t(9), on="output"),
    }
    out = rg.sobol_indices(lambda x: x[:, 0] * x[:, 1], [1, 3], effects=effects, groups="effects")
    assert_allclose(out.first_order[:, 0], np.array([9, 0, 4, 1]) / 18, atol=1e-3)
    assert_allclose(out.total_order[:, 0], np.array([13, 0, 8, 1]) / 18, atol=1e-3)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (None, "corr of effect 'gain' is not valid.*groups='effects'"),
        ({"a": [0]}, r"entry \[0, 1\] is not 0"),
        ({"a": [0, 5]}, "group 'a' has the unknown input 5"),
        ({"a": [0, 0]}, "names an input twice"),
        ({"a": []}, "has no inputs"),
        ("effect", "expected 'effects', or a dictionary"),
        ([[0], [1]], "expected 'effects', or a dictionary"),
    ],
)
def test_groups_that_are_not_valid(groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rg.sobol_indices(np.sin, [1, 1], effects={"gain": rg.Effect(1, corr=1)}, groups=groups)
