"""`Effect`, and effects in the calls that are exact for one hidden layer."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rectigauss as rg
import truth
from estimate_truth import assert_honest, deep
from libraries import need, need_fused

NAMES = ["T", "p", "h"]
MODEL = rg.MLP(truth.network(np.random.default_rng(1), 3, 6, 2).layers, input_names=NAMES)
ECHO = rg.MLP([(np.eye(3), np.zeros(3))], input_names=NAMES)
MEAN = np.array([[1.0, -2.0, 0.5], [0.3, 0.2, -1.0]])
CORR = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
EFFECTS = {
    "noise": rg.Effect(np.array([0.1, 0.2, 0.3]), corr=CORR),
    "model": rg.Effect([0.4, "10%"], corr=-0.5, on="output"),
    "gain": rg.Effect("5%", corr=1, shared=True),
    "drift": rg.Effect({"p": 0.2}),
    "fit": rg.Effect(cov=0.01 * CORR),
}


def covariances(mean):
    """Those of the effects on the inputs, written out."""
    noise = np.array([0.1, 0.2, 0.3])
    return {
        "noise": noise * CORR * noise[:, None],
        "gain": 0.05**2 * mean[..., None] * mean[..., None, :],
        "drift": np.diag([0, 0.04, 0]),
        "fit": 0.01 * CORR,
    }


def on_output(model, mean):
    scale = [0.4, 0] + [0, 0.1] * model(mean)
    return scale[..., None] * [[1, -0.5], [-0.5, 1]] * scale[..., None, :]


def test_effects_add_exactly(library):
    expected = rg.propagate(MODEL, MEAN, sum(covariances(MEAN).values()))
    out = library.propagate(MODEL, MEAN, effects=EFFECTS)
    assert_allclose(out.mean, expected.mean, rtol=1e-12)
    assert_allclose(out.cov, expected.cov + on_output(MODEL, MEAN), rtol=1e-12)
    assert_array_equal(out.cov, out.cov.mT)


def test_estimate_stays_exact():
    out = rg.estimate(MODEL, MEAN, effects=EFFECTS)
    assert_allclose(out.cov, rg.propagate(MODEL, MEAN, effects=EFFECTS).cov, rtol=1e-14)
    assert out.converged.all()
    assert not np.any([out.draws, *out.std_error.T, *out.mean_error.T])


def test_a_deep_network_stays_on_the_fused_kernel(calls):
    need_fused()
    model = rg.MLP(deep(sizes=(3, 7, 6, 5, 2)).layers, "tanh", input_names=NAMES)
    out = rg.estimate(model, MEAN, effects=EFFECTS, kernel="fused")
    assert "estimate" in calls
    summed = rg.estimate(model, MEAN, sum(covariances(MEAN).values()), tolerance=1e-4)
    assert_honest(out, rg.Moments(summed.mean, summed.cov + on_output(model, MEAN)), slack=3e-4)


def test_the_exact_budget():
    parts = rg.budget(MODEL, MEAN, effects=EFFECTS)
    j = rg.budget(MODEL, MEAN, sum(covariances(MEAN).values())).sensitivity
    assert list(parts.effects) == list(EFFECTS)
    for name, cov in covariances(MEAN).items():
        assert_allclose(parts.effects[name], np.linalg.diagonal(j.mT @ cov @ j), rtol=1e-11)
    assert_allclose(parts.effects["model"], np.linalg.diagonal(on_output(MODEL, MEAN)))
    total = rg.propagate(MODEL, MEAN, effects=EFFECTS).var
    assert_allclose(sum(parts.effects.values()) + parts.nonlinear, total, rtol=1e-12)
    errors = parts.sensitivity_error, parts.contribution_error, *parts.effects_error.values()
    assert not any(x.any() for x in (*errors, parts.nonlinear_error, parts.draws))
    assert parts.converged.tolist() == [True, True]


def test_the_calls_own_arguments_are_the_effect_inputs():
    parts = rg.budget(ECHO, MEAN[0], std=0.5, effects={"drift": rg.Effect({"p": 0.2})})
    assert_allclose([parts.effects["inputs"], parts.effects["drift"]], [[0.25] * 3, [0, 0.04, 0]])
    assert_allclose(rg.budget(ECHO, MEAN[0], std=0.5).effects["inputs"], 0.25)


@pytest.mark.parametrize("call", [rg.propagate, rg.estimate, rg.monte_carlo])
@pytest.mark.parametrize("model", [ECHO, ECHO.__call__])
def test_a_per_cent_keeps_the_sign_of_the_value(call, model):
    if call is rg.propagate:
        model = ECHO
    out = call(model, MEAN[0], effects={"gain": rg.Effect("1%", corr=1)})
    assert_allclose(out.cov, 1e-4 * np.outer(MEAN[0], MEAN[0]), rtol=5e-3)


@pytest.mark.parametrize("model", [ECHO, ECHO.__call__])
def test_an_effect_on_the_output_alone(model):
    effects = {"model": rg.Effect({"y1": "10%"}, distribution="rectangular", on="output")}
    out = rg.estimate(model, MEAN[0], effects=effects, coverage=0.9)
    assert_allclose(out.std, [0, 0.2, 0], atol=1e-3)
    assert_allclose(out.high, MEAN[0] + [0, 0.9 * 0.2 * 3**0.5, 0], atol=3e-3)
    assert_allclose(rg.budget(model, MEAN[0], effects=effects).effects["model"], [0, 0.04, 0])
    indices = rg.sobol_indices(model, MEAN[0], effects=effects, groups="effects")
    assert_allclose(indices.first_order, [[np.nan, 1, np.nan]], atol=3e-3)


def test_a_lognormal_error_of_the_model_has_the_prediction_as_its_mean():
    effects = {"model": rg.Effect("50%", distribution="lognormal", on="output")}
    out = rg.estimate(np.exp, [1.0], effects=effects, coverage=0.9)
    true = stats.lognorm(np.log(1.25) ** 0.5, scale=np.e / 1.25**0.5)
    assert_allclose(np.r_[out.low, out.high], true.interval(0.9), atol=4 * out.interval_error[0])
    with pytest.raises(ValueError, match="prediction is not valid.*lognormal output"):
        rg.estimate(np.negative, [1.0], effects=effects, coverage=0.9)


def test_the_outputs_of_a_function_go_by_the_names_of_its_columns():
    points = pd.DataFrame({"x": [1.0, 2.0], "site": ["A", "B"]})

    def f(t):
        return pd.DataFrame({"flow": t.x * np.where(t.site == "A", 10, 100), "head": t.x})

    effects = {"model": rg.Effect({"flow": "1%"}, on="output")}
    assert_allclose(rg.estimate(f, points, effects=effects).std, [[0.1, 0], [2, 0]], atol=1e-9)


def test_names_rows_and_units():
    u = need("astropy.units")
    points = pd.DataFrame(MEAN, ["a", "b"], NAMES)[["h", "T", "p"]]
    effects = {
        "by row": rg.Effect({"T": pd.Series({"b": 0.2, "a": 0.1}), "h": "10%"}),
        "two of three": rg.Effect({"h": 1.0, "p": 2.0}, corr=[[1, 0.5], [0.5, 1]]),
        "labelled": rg.Effect(cov=pd.DataFrame([[1, 9], [4, 1]], ["T", "h"], ["h", "T"])),
        "model": rg.Effect(pd.Series({"b": 5.0, "a": 0.0}), on="output"),
    }
    cov = np.array([[9, 0, 1], [0, 4, 1], [1, 1, 5]])
    expected = [cov + np.diag([0.01, 0, 0.0025]), cov + np.diag([25.04, 25, 25.01])]
    assert_allclose(rg.propagate(ECHO, points, effects=effects).cov, expected, atol=1e-14)
    point = {"T": 300 * u.K, "p": 2 * u.bar, "h": 1 * u.m}
    out = rg.propagate(ECHO, point, effects={"a": rg.Effect({"p": 5 * u.kPa, "T": "1%"})})
    assert_allclose(out.std, [3, 0.05, 0])


def test_a_matrix_without_labels_beside_a_whole_dictionary_in_another_order():
    effects = {"a": rg.Effect({"h": 1, "T": 1, "p": 1}, corr=CORR)}
    with pytest.warns(rg.LabelWarning, match="corr of effect 'a' has no labels.*order T, p, h"):
        assert_allclose(rg.propagate(ECHO, MEAN[0], effects=effects).cov, CORR)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**30), st.integers(1, 4), st.floats(-80, 80))
def test_any_effects_at_any_scale(seed, count, power):
    rng = np.random.default_rng(seed)
    stds = 10.0**power * rng.choice([0, 0.3, 1], (count, 3))
    corrs = rng.choice([0, 1, 0.4, -0.5], count)
    effects = {f"e{n}": rg.Effect(stds[n], corr=corrs[n]) for n in range(count)}
    cov = sum(s * np.where(np.eye(3), 1, r) * s[:, None] for s, r in zip(stds, corrs, strict=True))
    out = rg.propagate(ECHO, np.zeros(3), effects=effects)
    assert_allclose(out.cov, cov, atol=1e-14 * cov.max())


def test_float32_keeps_a_small_effect_that_is_all_that_a_difference_sees():
    model = rg.MLP([([[1.0], [-1.0]], [5.0]), ([1.0], 0.0)])
    effects = {"gain": rg.Effect("1%", corr=1), "noise": rg.Effect(1e-4)}
    out = rg.propagate(model, np.float32([100, 100]), effects=effects)
    assert out.std.dtype == np.float32
    assert_allclose(out.std, 2**0.5 * 1e-4, rtol=1e-5)


@pytest.mark.parametrize("model", [MODEL, MODEL.__call__])
@pytest.mark.parametrize("on", ["input", "output"])
def test_a_gap_in_an_effect_spoils_its_own_point_alone(model, on):
    effects = {"a": rg.Effect(0.1), "b": rg.Effect([[np.nan], [0.1]], on=on)}
    for call in (rg.estimate, rg.budget, rg.sobol_indices):
        assert call(model, MEAN, effects=effects).converged.tolist() == [False, True]
    assert np.isnan(rg.estimate(model, MEAN, effects=effects).std).tolist() == [[1, 1], [0, 0]]


def test_an_empty_batch():
    for model in (MODEL, MODEL.__call__):
        effects = {"gain": EFFECTS["gain"], "model": EFFECTS["model"]}
        assert rg.budget(model, MEAN[:0], effects=effects).effects["model"].shape == (0, 2)
        assert rg.estimate(model, MEAN[:0], effects=effects).cov.shape == (0, 2, 2)


def variance(mean, size):
    effects = EFFECTS | {"own": rg.Effect(size, corr=0.5), "idle": rg.Effect(0 * size)}
    return rg.propagate(MODEL, mean, effects=effects).var.sum()


def slopes():
    """Those of `variance` by the mean's first entry and by the size, from differences."""
    step = 1e-6 * np.eye(3)[0] * [[1], [0]]
    by_mean = variance(MEAN + step, 0.2) - variance(MEAN - step, 0.2)
    return np.array([by_mean, variance(MEAN, 0.2 + 1e-6) - variance(MEAN, 0.2 - 1e-6)]) / 2e-6


def test_jax_traces_effects_and_differentiates_them():
    jax = need("jax")
    by_mean, by_size = jax.jit(jax.grad(variance, (0, 1)))(jax.numpy.asarray(MEAN), 0.2)
    assert_allclose([by_mean[0, 0], by_size], slopes(), rtol=1e-6)
    share = jax.jit(lambda x: rg.budget(MODEL, x, effects=EFFECTS).effects["gain"])(MEAN)
    assert_allclose(share, rg.budget(MODEL, MEAN, effects=EFFECTS).effects["gain"])
    with pytest.raises(AttributeError, match="lost its effects.*jax.jit"):
        _ = jax.jit(lambda x: rg.budget(MODEL, x, effects=EFFECTS))(MEAN).effects


def test_torch_differentiates_effects():
    torch = need("torch")
    mean = torch.tensor(MEAN, requires_grad=True)
    size = torch.tensor(0.2, dtype=mean.dtype, requires_grad=True)
    variance(mean, size).backward()
    assert_allclose([mean.grad[0, 0], size.grad], slopes(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*LeafSpec", "ignore:.*_prims_common")
def test_torch_compiles_effects_whole():
    torch = need("torch")
    effects = {x: EFFECTS[x] for x in ("gain", "drift", "model")}
    step = torch.compile(
        lambda x: rg.propagate(MODEL, x, effects=effects).cov, backend="aot_eager", fullgraph=True
    )
    assert_allclose(step(torch.tensor(MEAN)), rg.propagate(MODEL, MEAN, effects=effects).cov)


@pytest.mark.parametrize("model", [MODEL, MODEL.__call__])
def test_dask_arrays_stay_lazy(model):
    dask = need("dask")
    da = need("dask.array")
    effects = {x: EFFECTS[x] for x in ("noise", "gain", "model")}
    effects["t"] = rg.Effect(0.1, distribution=stats.t(12), on="output")

    def results(mean):
        parts = rg.budget(model, mean, effects=effects)
        return [
            *(*parts, *parts.effects.values(), parts.contribution_error, parts.converged),
            *rg.estimate(model, mean, effects=effects)[:6],
            *rg.joint(model, mean, effects=effects)[:6],
            *rg.sobol_indices(model, mean, effects=effects, groups="effects", tolerance=0.02),
            *rg.monte_carlo(model, mean, effects=effects, draws=9),
            *rg.propagate(MODEL, mean, effects=effects),
        ]

    with dask.config.set(scheduler=pytest.fail):
        lazy = results(da.from_array(MEAN, 1))
    for found, expected in zip(dask.compute(*lazy), results(MEAN), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("model", [MODEL, MODEL.__call__])
def test_a_budget_keeps_its_attributes_in_a_pickle_and_says_when_it_has_lost_them(model):
    parts = rg.budget(model, MEAN, effects={x: EFFECTS[x] for x in ("noise", "model")})
    stored = pickle.dumps(parts)
    assert b"rectigauss._" not in stored
    assert len(parts) == 3
    for kept in (pickle.loads(stored), copy.deepcopy(parts)):
        assert_array_equal(kept.effects["model"], parts.effects["model"])
        assert_array_equal(kept.contribution_error, parts.contribution_error)
    for name in ("effects", "sensitivity_error", "contribution_error", "draws", "converged"):
        with pytest.raises(AttributeError, match=f"lost its {name}"):
            getattr(rg.Budget(*parts), name)


def test_an_effect_follows_changes_to_its_arrays_and_serves_other_models():
    std = np.ones(3)
    sizes = {"T": 1.0}
    effects = {"a": rg.Effect(std), "b": rg.Effect(sizes)}
    assert_allclose(rg.propagate(ECHO, MEAN[0], effects=effects).var, [2, 1, 1])
    std[1] = sizes["T"] = 2
    assert_allclose(rg.propagate(ECHO, MEAN[0], effects=effects).var, [5, 4, 1])
    other = rg.MLP(ECHO.layers, input_names=NAMES[::-1])
    assert_allclose(rg.propagate(other, MEAN[0], effects=effects).var, [1, 4, 5])
    std[2] = -1
    with pytest.raises(ValueError, match="std of effect 'a' is not valid"):
        rg.propagate(other, MEAN[0], effects=effects)


def test_an_effect_can_be_pickled():
    stored = pickle.dumps(rg.Effect({"p": 0.2}, distribution=stats.t(7), shared=True))
    assert b"rectigauss._" not in stored
    effect = pickle.loads(stored)
    assert (effect.std, effect.shared, effect.distribution.args) == ({"p": 0.2}, True, (7,))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no size"),
        (dict(distribution="rectangular"), "no size"),
        (dict(std=1, cov=np.eye(3)), "either cov or std"),
        (dict(cov=np.eye(3), corr=0.5), "corr goes with std"),
        (dict(std=-1), "cannot be negative"),
        (dict(std={"T": -1}), "cannot be negative"),
        (dict(std="-1%"), "negative or not finite"),
        (dict(std=1, corr=1.1), "number from -1 to 1"),
        (dict(std=1, on="outputs"), "expected 'input' or 'output'"),
        (dict(std=1, shared="day"), "expected False, True, one label"),
        (dict(std=1, shared=0.5), "expected False, True, one label"),
        (dict(std=1, shared=np.eye(2), distribution="arcsine"), "only a normal effect"),
        (dict(std=1, distribution="uniform"), "write 'rectangular'"),
    ],
)
def test_an_effect_that_is_wrong_for_any_model(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rg.Effect(**options)


@pytest.mark.parametrize("call", [rg.estimate, rg.budget, rg.joint, rg.monte_carlo])
@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ({}, "got neither"),
        ([rg.Effect(1)], "effects is a list; expected a dictionary"),
        ({"a": 0.1}, "has a float under 'a'"),
        ({"a": rg.Effect({"t": 1})}, "std of effect 'a' has the unknown input 't'; .* T, p, h"),
        ({"a": rg.Effect([1, 2])}, r"std of effect 'a' has shape \(2,\)"),
        ({"a": rg.Effect([1, 2, 3], on="output")}, "as the model has 2 outputs"),
        ({"a": rg.Effect({"T": 1}, on="output")}, "unknown output 'T'"),
        ({"a": rg.Effect(MEAN)}, r"std of effect 'a' is not valid at point 0: entry \[1\]"),
        ({"a": rg.Effect(1, corr=-0.9)}, "corr of effect 'a' is not valid.*indefinite"),
        ({"a": rg.Effect(cov=[[1, 2], [2, 1]], on="output")}, "cov of effect 'a' is not valid"),
        ({"a": rg.Effect({"T": 1}, distribution={"p": "arcsine"})}, "needs a size.*input p"),
    ],
)
def test_effects_that_are_wrong_for_this_model(call, effects, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(MODEL, MEAN, effects=effects)


def test_the_name_inputs_is_taken_only_beside_the_calls_own_arguments():
    effects = {"inputs": rg.Effect(1)}
    assert_allclose(rg.propagate(ECHO, MEAN, effects=effects).std, 1)
    with pytest.raises(ValueError, match="one named 'inputs'.*rename it"):
        rg.propagate(ECHO, MEAN, std=1, effects=effects)
