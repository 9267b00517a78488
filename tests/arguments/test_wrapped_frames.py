"""A frame is read by the names of its columns, whatever class or wrapper it comes in."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rectigauss as rg
from libraries import need

MODEL = rg.MLP([([1.0, 2.0], 0.0)], input_names=["a", "b"])


def wrapped(kind, columns):
    narwhals = need("narwhals")
    polars = need("polars")
    makers = {
        "polars subclass": type("Readings", (polars.DataFrame,), {}),
        "pandas subclass": type("Readings", (pd.DataFrame,), {}),
        "narwhals of pandas": lambda x: narwhals.from_native(pd.DataFrame(x)),
        "narwhals of polars": lambda x: narwhals.from_native(polars.DataFrame(x)),
        "narwhals of Arrow": lambda x: narwhals.from_native(need("pyarrow").table(x)),
        "lazy narwhals": lambda x: narwhals.from_native(polars.LazyFrame(x)),
        "stable narwhals": lambda x: need("narwhals.stable.v1").from_native(pd.DataFrame(x)),
    }
    return makers[kind](columns)


@pytest.mark.parametrize(
    "kind",
    [
        "polars subclass",
        "pandas subclass",
        "narwhals of pandas",
        "narwhals of polars",
        "narwhals of Arrow",
        "lazy narwhals",
        "stable narwhals",
    ],
)
def test_points_and_std_are_read_by_name(kind):
    points = wrapped(kind, {"b": [1.0], "a": [3.0]})
    std = wrapped(kind, {"b_std": [2.0], "a_std": [3.0]})
    out = rg.propagate(MODEL, points, std=std)
    assert_allclose([out.mean, out.std], 5)
    assert_allclose(MODEL(points), 5)
    out = rg.estimate(lambda x: x["a"] + 2 * x["b"], points, std=std)
    assert_allclose([out.mean, out.std], 5)


def test_a_program_that_relied_on_positions_still_works():
    points = wrapped("polars subclass", {"first": [3.0], "second": [1.0]})
    with pytest.warns(rg.LabelWarning, match="read by position, since .*no column"):
        assert_allclose(rg.propagate(MODEL, points, std=1).mean, 5)


def test_a_frame_of_an_unknown_library_is_read_by_position_with_a_warning():
    class Table:
        columns = ("b", "a")

        def __array__(self, dtype=None, copy=None):
            return np.array([[1.0, 3.0]])

    with pytest.warns(rg.LabelWarning, match="mean is a Table, whose columns are read by position"):
        assert_allclose(rg.propagate(MODEL, Table(), std=1).mean, 7)
