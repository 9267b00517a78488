"""What a function is given, where the points have names or units."""

import collections

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
from estimate_truth import joint_by_std
from libraries import need

CALLS = pytest.mark.parametrize("call", [rg.estimate, rg.monte_carlo, joint_by_std])


def unit(library, name):
    if library == "astropy":
        return getattr(need("astropy.units"), name)
    return getattr(need("pint").get_application_registry(), name)


def lengths(kind):
    columns = {"L": [2.0], "d": [0.3]}
    if kind in ("Dataset", "DataArray"):
        data = need("xarray").Dataset({name: ("point", x) for name, x in columns.items()})
        return data if kind == "Dataset" else data.to_dataarray("input").T
    return need("astropy.table").QTable(columns) if kind == "QTable" else columns


@CALLS
@pytest.mark.parametrize("kind", ["dict", "Dataset", "DataArray", "QTable"])
def test_inputs_by_name_or_by_position(call, kind):
    def by_name(x):
        x = x.to_dataset("input") if kind == "DataArray" else x
        return x["L"] + 2 * x["d"]

    for f in (by_name, lambda x: x[:, 0] + 2 * x[:, 1]):
        out = call(f, lengths(kind), std=0.01)
        assert_allclose([out.mean.item(), out.std.item()], [2.6, 0.01 * 5**0.5], rtol=3e-3)


@pytest.mark.parametrize(
    "point",
    [collections.namedtuple("Point", "L d")(2.0, 0.3), np.rec.array([(2.0, 0.3)], names="L,d")],
)
def test_inputs_as_attributes(point):
    out = rg.sobol_indices(lambda x: x.L + 2 * x.d, point, std=0.01)
    assert_allclose(out.first_order.ravel(), [0.2, 0.8], atol=1e-3)


@CALLS
@pytest.mark.parametrize("library", ["astropy", "pint"])
def test_a_function_that_takes_bare_numbers_is_told_their_units(call, library):
    degree = unit(library, "deg")
    with pytest.warns(UserWarning, match="bare numbers, which are in these units: deg") as said:
        out = call(
            lambda x: np.sin(np.radians(x[:, 0])), np.array([[30.0]]) * degree, std=1 * degree
        )
    assert [x.category for x in said] == [UserWarning]
    assert_allclose(out.mean, 0.49992, atol=5e-5)
    assert_allclose(out.std, 0.01511, rtol=3e-3)


@pytest.mark.parametrize("library", ["astropy", "pint"])
def test_a_function_that_needs_the_units_gets_them(library):
    degree, radian, m, cm = (unit(library, name) for name in ("deg", "rad", "m", "cm"))
    angle = np.array([30.0]) * degree
    out = rg.estimate(lambda x: np.sin(x[:, 0].to(radian)), angle, std=1 * degree)
    assert_allclose([out.mean.item(), out.std.item()], [0.49992, 0.01511], atol=1e-5)
    out = rg.estimate(lambda x: x["L"] + x["d"], {"L": 2 * m, "d": 30 * cm}, std=0.1 * cm)
    assert_allclose([out.mean.item(), out.std.item()], [2.3, 2**0.5 * 1e-3], rtol=1e-6)
    with pytest.warns(UserWarning, match="in these units: m(eter)?, c"):
        rg.estimate(lambda x: x[:, 0] + x[:, 1], [2 * m, 30 * cm], std=0.1 * cm)


@pytest.mark.parametrize(("library", "name"), [("astropy", "one"), ("pint", "dimensionless")])
def test_pure_numbers_lose_no_unit(library, name):
    assert_allclose(rg.estimate(lambda x: 2 * x, np.ones(1) * unit(library, name), std=1).std, 2)


def test_a_function_that_fails_on_every_form_shows_both_errors():
    with pytest.raises(IndexError) as caught:
        rg.estimate(lambda x: x["width"], lengths("dict"), std=1)
    assert "Given a dict instead, it raised KeyError('width')" in caught.value.__notes__[-1]


def test_the_advice_for_a_solver_works():
    solve = need("scipy.integrate").solve_ivp

    def prey(x, **tolerances):
        n = len(x)

        def rates(_, y):
            return np.r_[y[:n] * (x[:, 0] - x[:, 1] * y[n:]), y[n:] * (y[:n] - 2)]

        return solve(rates, (0, 6), np.ones(2 * n), t_eval=[6], **tolerances).y[:n]

    with pytest.raises(ValueError, match="lower the solver's tolerance, as with rtol=1e-10"):
        rg.estimate(prey, [1.2, 0.8], std=0.05)
    out = rg.estimate(lambda x: prey(x, rtol=1e-10, atol=1e-12), [1.2, 0.8], std=0.05)
    assert_allclose([out.mean.item(), out.std.item()], [3.2155, 0.3183], atol=1e-3)


def test_the_advice_for_a_window_works():
    def f(x):
        return x[:, -1, 0] - x[:, 0, 4]

    mean = np.zeros((1, 30, 5))
    with pytest.raises(IndexError) as caught:
        rg.estimate(f, mean, std=1)
    advice = caught.value.__notes__[0].partition("recurrent model, pass ")[2].partition(", and")[0]
    points, flat = (eval(x, dict(mean=mean, f=f)) for x in advice.split(" and "))
    assert_allclose(rg.estimate(flat, points, std=1).std, [[2**0.5]])
