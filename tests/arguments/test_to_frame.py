"""Results as tables that keep the labels of their points."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rectigauss as rg
from libraries import need

LAYERS = [([[1, -0.5], [3, 0.8]], [0, 0.1]), ([[1, 0], [2, 1]], [0.5, 0])]
NAMED = rg.MLP(LAYERS, input_names=["T", "p"])
UNNAMED = rg.MLP(LAYERS)
MEAN = np.array([[1, -0.2], [0.5, 0.3], [-1, 0.4]])
INDEX = pd.date_range("2026", periods=3, name="day")[::-1]
POINTS = pd.DataFrame({"site": list("abc"), "p": MEAN[:, 1], "T": MEAN[:, 0]}, INDEX)
EXACT = rg.propagate(UNNAMED, MEAN, std=0.3)
COLUMNS = np.stack([EXACT.mean, EXACT.std], axis=-1).reshape(3, 4)

KINDS = {
    "pandas": (lambda: POINTS, "pandas"),
    "polars": (lambda: need("polars").from_pandas(POINTS), "polars"),
    "lazy polars": (lambda: need("polars").from_pandas(POINTS).lazy(), "polars"),
    "arrow": (lambda: need("pyarrow").table(POINTS), "pyarrow"),
    "arrow batch": (lambda: need("pyarrow").record_batch(POINTS), "pyarrow"),
    "dask": (lambda: need("dask.dataframe").from_pandas(POINTS, 2, sort=False), "pandas"),
    "dataset": (POINTS.to_xarray, "xarray"),
    "dictionary": (lambda: dict(POINTS), "pandas"),
    "records": (POINTS.to_records, "pandas"),
    "array": (lambda: MEAN, "pandas"),
    "list": (MEAN.tolist, "pandas"),
    "tensor": (lambda: need("torch").tensor(MEAN, requires_grad=True), "pandas"),
    "dask array": (lambda: need("dask.array").from_array(MEAN, 2), "pandas"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_of_the_points_own_kind(kind):
    points = KINDS[kind][0]()
    library = KINDS[kind][1]
    table = rg.to_frame(rg.propagate(NAMED, points, std=0.3), points, outputs=["u", "v"])
    assert type(table).__module__.startswith(library)
    table = table if library == "pandas" else table.to_pandas()
    assert list(table) == ["u_mean", "u_std", "v_mean", "v_std"]
    assert_allclose(table, COLUMNS, rtol=1e-13)
    labelled = kind in ("pandas", "dask", "dataset", "dictionary")
    assert table.index.equals(INDEX if labelled else pd.RangeIndex(3))
    parts = rg.to_frame(rg.budget(NAMED, points, std=0.3), points)
    expected = rg.budget(UNNAMED, MEAN, std=0.3).contribution[:, 0, 1]
    assert_allclose(np.asarray(parts["y1_contribution_T"]), expected)


def test_the_columns_are_those_of_the_command_line(read):
    arrays = {
        f"{n}_{k}": x
        for n, xs in enumerate(LAYERS)
        for k, x in zip(("kernel", "bias"), xs, strict=True)
    }
    np.savez("model.npz", **arrays)
    points = POINTS[["T", "p"]]
    options = "--activation relu --std 0.3 --outputs u,v"
    for option, results in {
        "--budget": [rg.propagate, rg.budget],
        "--coverage 0.9": [lambda *a, **k: rg.estimate(*a, **k, coverage=0.9)],
        "--sobol": [rg.propagate, rg.sobol_indices],
    }.items():
        read("model.npz", points.to_csv(index=False), f"{options} {option}")
        tables = [rg.to_frame(f(UNNAMED, points, std=0.3), points, ["u", "v"]) for f in results]
        found = pd.concat(tables, axis=1)
        expected = pd.DataFrame(read.rows).map(float)
        assert sorted(found) == sorted(expected)
        assert [x for x in expected if x in tables[-1]] == list(tables[-1])
        assert_allclose(found[list(expected)].astype(float), expected, rtol=1e-12, atol=1e-15)


def test_the_names_of_the_inputs():
    def names(result, *arguments, **options):
        found = rg.to_frame(result, *arguments, **options)
        return [x.removeprefix("y0_total_order_") for x in found if "y0_total_order_" in x][:2]

    result = rg.sobol_indices(NAMED, POINTS, std=0.3)
    assert names(pickle.loads(pickle.dumps(result)), POINTS) == names(result) == ["T", "p"]
    assert names(result, inputs=["a", "b"]) == ["a", "b"]
    result = rg.sobol_indices(lambda x: x["T"] * x["p"], POINTS, std=0.3, tolerance=0.1)
    assert (names(result, POINTS), names(result)) == (["p", "T"], ["x0", "x1"])
    data = POINTS[["p", "T"]].to_xarray()
    assert names(rg.sobol_indices(UNNAMED, data, std=0.3), data) == ["p", "T"]


def test_coordinates(rng):
    at = dict(input=["p", "T"], x=[10, 20], y=[1, 2])
    points = need("xarray").DataArray(rng.normal(size=(2, 2, 2)), at)
    points = points.assign_coords(height=(("y", "x"), [[1, 2], [3, 4]]), run=7)
    for given in (points, points.to_dataset("input").assign(T=points[1].T.drop_vars("input"))):
        table = rg.to_frame(rg.propagate(NAMED, given, std=0), given)
        assert set(table.coords) == {"x", "y", "height", "run"}
        one = table.sel(x=10, y=2)
        assert_allclose(one.y0_mean, UNNAMED(points.values[::-1, 0, 1])[0])
        assert one.height == 3


def test_one_point_and_several_axes():
    row = POINTS.iloc[1]
    table = rg.to_frame(rg.propagate(NAMED, row, std=0.3), row)
    assert table.index.tolist() == [INDEX[1]]
    assert_allclose(table, COLUMNS[1:2])
    table = rg.to_frame(rg.propagate(NAMED, grid := np.stack([MEAN + 1, MEAN]), std=0.3), grid)
    assert_allclose(table.loc[1], COLUMNS)
    assert rg.to_frame(rg.propagate(NAMED, POINTS[:0], std=1), POINTS[:0]).shape == (0, 4)


def test_points_that_share_an_error():
    table = rg.to_frame(rg.joint(NAMED, POINTS, shared=0.3 * 0.6, std=0.3 * 0.8), POINTS)
    assert table.index.equals(INDEX)
    assert_allclose(table[["y0_mean", "y0_std", "y1_mean", "y1_std"]], COLUMNS)
    result = rg.joint(NAMED, POINTS[:2], shared=0.3, weights=[1, -1])
    table = rg.to_frame(result, POINTS[:2])
    assert (table.index.name, table.converged.tolist()) == ("sum", [True])
    assert_array_equal(table[["y0_std", "y1_std"]], [result.std])


def test_what_does_not_fit():
    for arguments, kind, message in [
        ((EXACT, POINTS[:2]), ValueError, r"shape \(3,\), and these have the shape \(2,\)"),
        ((EXACT, POINTS, "one"), ValueError, "expected 2 different names"),
        ((EXACT.mean,), TypeError, "result is a ndarray"),
    ]:
        with pytest.raises(kind, match=message):
            rg.to_frame(*arguments)


@pytest.mark.parametrize("call", [rg.budget, rg.sobol_indices])
def test_a_rebuilt_result_never_swaps_the_names(call):
    model = rg.MLP([([10.0, 1.0], 0.0)], input_names=["flow", "head"])
    points = pd.DataFrame({"head": [0.0], "flow": [0.0]})
    result = call(model, points, std=1)
    right = rg.to_frame(result, points)
    assert right.filter(like="flow").iat[0, 0] > 50 * right.filter(like="head").iat[0, 0]
    assert rg.to_frame(result._replace(), points).equals(right)
    for rebuilt in (type(result)(*(x[:1] for x in result)), need("jax").device_get(result)):
        with pytest.raises(ValueError, match="lost the names.*inputs=model.input_names"):
            rg.to_frame(rebuilt, points)
        assert rg.to_frame(rebuilt, points, inputs=model.input_names).equals(right)


def test_a_rebuilt_result_says_which_names_it_takes():
    points = pd.DataFrame({"left": [0.0], "right": [0.0]})
    result = rg.budget(rg.MLP([([10.0, 1.0], 0.0)]), points, std=1)
    with pytest.warns(rg.LabelWarning, match="taken to be left, right"):
        assert rg.to_frame(rg.Budget(*result), points).equals(rg.to_frame(result, points))
