"""The warning for points whose draws leave the range in which a model is valid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import rectigauss as rg
from libraries import need

MODEL = rg.MLP([([[1.0], [1.0]], [0.0]), ([1.0], 0.0)], input_names=["T", "p"])
EDGE = stats.norm.isf(0.01)  # A limit this many stds away has 1 % beyond it.


def leaves(call, *arguments, **options):
    with pytest.warns(UserWarning, match="outside the domain") as caught:
        out = call(*arguments, **options)
    (warning,) = caught
    assert warning.filename == __file__
    return str(warning.message), out


@pytest.mark.parametrize("call", [rg.propagate, rg.estimate])
@pytest.mark.parametrize(
    "domain",
    [
        ([0, -np.inf], [10, 5]),
        ({"T": 0}, {"p": 5, "T": 10}),
        {"p": (None, 5), "T": (0, 10)},
        (pd.Series({"p": -99, "T": 0, "other": 1}), pd.Series({"p": 5, "T": 10, "other": 1})),
        np.array([[0, -99], [10, 5]]),
    ],
)
def test_one_warning_counts_the_points_and_names_the_inputs(call, domain):
    points = [[EDGE + 0.01, 0], [EDGE - 0.01, 0], [5, 9], [12, 0], [5, 0], [np.nan, 0]]
    message, out = leaves(call, MODEL, points, std=1, domain=domain)
    assert message.startswith("3 of 6 points have over 1 %")
    assert "T (at 2 of them), p (at 1 of them)" in message
    assert_array_equal(out.cov, call(MODEL, points, std=1).cov)


def test_the_probability_is_that_of_any_input():
    domain = None, stats.norm.isf(0.007)
    leaves(rg.propagate, MODEL, [0, 0], std=1, domain=domain)
    leaves(rg.propagate, MODEL, [0, 0], std=1, corr=[[1, -1], [-1, 1]], domain=domain)
    rg.propagate(MODEL, [0, 0], std=1, corr=np.ones((2, 2)), domain=domain)


def test_an_input_without_uncertainty_is_inside_up_to_its_limit():
    rg.propagate(MODEL, [0, 1], std=0, domain=(0, 1))
    assert "through p" in leaves(rg.propagate, MODEL, [0, 1.1], std=0, domain=(0, 1))[0]


def test_distributions_and_effects_count():
    rg.estimate(np.sqrt, [1.0], std=0.57, distribution="rectangular", domain=(0, None))
    rg.estimate(np.sqrt, [1.0], std=1, distribution="lognormal", domain=(0, None))
    effects = {x: rg.Effect(3**-0.5, distribution="rectangular") for x in "ab"}
    effects["model"] = rg.Effect(9, on="output")
    # The sum of the two is triangular, and has (2 - x)^2 / 8 beyond x.
    rg.estimate(np.sin, [0.0], effects=effects, domain=(None, 2 - (8 * 0.008) ** 0.5))
    domain = None, 2 - (8 * 0.012) ** 0.5
    assert "x0" in leaves(rg.estimate, np.sin, [0.0], effects=effects, domain=domain)[0]


def test_limits_are_converted_as_values():
    u = need("astropy.units")
    point = {"p": 1 * u.bar, "T": 280 * u.K}
    rg.propagate(MODEL, point, std=0.01, domain={"T": (0 * u.deg_C, 10 * u.deg_C)})
    domain = {"T": (10 * u.deg_C, None), "p": (90 * u.kPa, None)}
    assert (
        "through T (at 1 of them)."
        in leaves(rg.propagate, MODEL, point, std=0.01, domain=domain)[0]
    )


def test_tensors_lazy_arrays_and_tracing():
    torch = need("torch")
    da = need("dask.array")
    jax = need("jax")
    leaves(rg.propagate, MODEL, torch.zeros(2, requires_grad=True), std=1, domain=(0, 1))
    lazy = rg.propagate(MODEL, da.zeros((3, 2)), std=1, domain=(0, 1))
    with pytest.warns(UserWarning, match="3 of 3 points"):
        lazy.mean.compute()
    with pytest.warns(UserWarning, match="domain has no effect under tracing"):
        jax.jit(lambda x: rg.propagate(MODEL, x, std=1, domain=(0, 1)))(np.zeros(2))


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ((1, 0), "T from 1.0 to 0.0"),
        ((0, 1, 2), "expected a pair"),
        (5, "expected a pair"),
        ({"T": 5}, "expected a pair"),
        ({"t": (0, 1)}, "unknown input 't'"),
        (([0, 0, 0], 1), r"has shape \(3,\)"),
        ((np.nan, 1), "has NaN"),
    ],
)
def test_a_domain_that_is_not_valid(domain, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rg.propagate(MODEL, [0, 0], std=1, domain=domain)
