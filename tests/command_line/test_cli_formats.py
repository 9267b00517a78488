"""Packed and Parquet files, the names of the outputs, and the plot."""

import datetime
import decimal
import gzip
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from echo import N, U, save_echo
from libraries import need
from rectigauss._cli import output
from rectigauss._cli.summary import Summary
from rectigauss._tables import table

TEXT = "p,T\n2,1\n4,3\n"
TWO = [[1, 2], [3, 4]]


def parquet(columns, **options):
    given = need("pyarrow").table(columns)
    need("pyarrow.parquet").write_table(given, file := io.BytesIO(), **options)
    return file.getvalue()


def test_gzip(read, monkeypatch):
    np.save(npy := io.BytesIO(), TWO)
    for content in (TEXT.encode("utf-16"), npy.getvalue(), parquet(dict(p=[2, 4], T=[1, 3]))):
        assert read(N, gzip.compress(content)) == TWO
    packed = gzip.compress((TEXT + "the end\n").encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert "pass --last 3" in read(N, None, name="-", fails=True)
    for damaged in (packed[:-9], packed[:-5] + bytes(5), packed[:12] + bytes(30)):
        assert "truncated or damaged .gz" in read(N, damaged, fails=True)


def test_parquet_of_each_type(read):
    arrow = need("pyarrow")
    for column in [
        arrow.array([0.1, 3.0]),
        arrow.array([0.1, 3.0]).dictionary_encode(),
        [decimal.Decimal("0.1"), decimal.Decimal(3)],
    ]:
        content = parquet(dict(p=arrow.array([2, 4], "uint8"), T=column, more=[[1], []]))
        assert read(N, content) == [[0.1, 2], [3, 4]]
    pd.DataFrame(TWO, ["x", "y"], ["a", "b"]).to_parquet("indexed")
    assert read(U, None, name="indexed") == TWO
    gaps = parquet(dict(T=[1, None, -999], p=[2, 2, 2]))
    assert read(N, gaps, "--std 0 --last 1") == TWO[:1]
    assert_array_equal(read(N, gaps, "--std 0 --missing=-999"), [[1, 2], *[[np.nan] * 2] * 2])
    units = dict(T="K", p="Pa", u_T="mK", u_p="Pa")
    schema = arrow.schema([arrow.field(x, "int64", metadata=dict(unit=units[x])) for x in units])
    for content, message in [
        (gaps, "row 2, column 1 (T): nan is not a finite number"),
        (parquet(dict(T=["1"], p=[2])), "column 1 (T) has the type string"),
        (parquet(dict(T=[[1]], p=[2])), "column 1 (T) has the type list"),
        (gaps[:-20], "damaged Parquet file"),
    ]:
        assert message in read(N, content, fails=True)
    content = parquet(arrow.table({x: [1] for x in units}, schema))
    assert read(N, content, "") == [[1, 1]]
    assert "(u_T) is in mK" in read.err


def test_parquet_out_holds_what_csv_does(read, rng, monkeypatch):
    monkeypatch.setattr(table, "_CELLS", 64)
    monkeypatch.setattr(output, "_ROW_GROUP", 999)
    days = [datetime.date(2026, 1, 1 + n % 28) for n in range(200)]
    columns = dict(day=days, id=["=a", None] * 100, T=rng.normal(size=200), p=np.arange(200))
    content = parquet(columns, row_group_size=70)
    options = "--std 1 --keep day --keep id --sobol"
    read(N, content, options + " -o -")
    expected = pd.DataFrame(read.rows)
    assert expected.loc[0, ["day", "id"]].tolist() == ["2026-01-01", "'=a"]
    read(N, content, options + " -o out.parquet")
    found = need("pyarrow.parquet").ParquetFile("out.parquet")
    assert 1 < found.num_row_groups < 200 / 16
    found = found.read().to_pydict()
    assert list(found) == list(expected)
    assert [found.pop(x) for x in ("day", "id", "converged")] == [days, columns["id"], [True] * 200]
    assert_array_equal(pd.DataFrame(found), expected[list(found)].map(float))
    assert not Path("-").exists()


def test_a_missing_extra_is_named_before_any_work(read, monkeypatch):
    for module, option, extra in [
        ("pyarrow.parquet", "-o a.parquet", "[parquet]"),
        ("matplotlib", "--plot a.png", "[plot]"),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        assert extra in read(N, "no table", f"--std 1 {option}", fails=True)


def test_the_names_of_the_outputs(read):
    Path("scale").write_text(",b,a\nmean,100,0\nstd,1,1\n")
    assert read(N, TEXT, "--std 1 --outputs a,b --output-scaling scale") == [[1, 102], [3, 104]]
    assert list(read.rows[0]) == ["a_mean", "a_std", "b_mean", "b_std"]
    read(N, TEXT, "--std 1 --outputs a,b -o out.npz")
    with np.load("out.npz") as stored:
        assert stored["outputs"].tolist() == ["a", "b"]
    for names in ("a", "a,a", "a,", "a,b,c"):
        assert "expected 2 different names" in read(
            N, TEXT, f"--std 1 --outputs {names}", fails=True
        )


@pytest.mark.parametrize(
    ("rows", "q", "options", "texts"),
    [
        (3, 1, "--budget --keep id", ["y0: budget", "(nonlinear)", "$2_", ">T<"]),
        (
            3,
            2,
            "--outputs a,b --coverage 95% --sobol",
            ["b: mean with 95 % interval", "first order"],
        ),
        (2000, 1, "", ["y0: mean ± std", "about 5 rows"]),
        (70, 30, "--budget", ["output", "y29", "budget: % of the variance"]),
    ],
)
@pytest.mark.slow
def test_the_plot(read, rng, rows, q, options, texts):
    save_echo("model.mat", 2, ["T", "p"], rng.normal(size=(q, 2)))
    content = "id,T,p\n$0,,\n" + "".join(f"${n}_,{n},{n % 7}\n" for n in range(1, rows))
    with need("matplotlib").rc_context({"svg.fonttype": "none"}):
        assert (
            len(read("model.mat", content, f"--std 1 --missing nan --plot a.svg {options}")) == rows
        )
    drawn = Path("a.svg").read_text("utf-8")
    assert all(text in drawn for text in texts)


def test_what_the_plot_keeps_of_many_rows(rng):
    mean = rng.normal(size=(1200, 1))
    std = rng.uniform(1, 2, (1200, 1))
    parts = [[[0.2], [0.7]]]
    mean[0] = std[0] = np.nan
    arrays = dict(mean=mean, cov=std[..., None] ** 2, contribution=parts * std[:, None] ** 2)
    arrays["nonlinear"] = 0.1 * std**2
    summary = Summary(1200, 1)
    blocks = [({k: x[n : n + 7] for k, x in arrays.items()}, []) for n in range(0, 1200, 7)]
    assert len(list(summary.watching(blocks))) == len(blocks)
    assert_allclose(summary.least["low"][:, 0], np.nanmin((mean - std).reshape(400, 3), axis=1))
    assert_allclose(summary.largest["std"][:, 0], np.nanmax(std.reshape(400, 3), axis=1))
    (chart,) = summary.shares(["a", "b"], [])
    assert_allclose(chart.series[0], [[20], [70], [10]])


def test_where_no_plot_may_go(read):
    for options, message in [
        ("--plot a.txt", "must end in .png"),
        ("--plot absent/a.png", "folder for the output does not exist"),
        ("--plot a.png -o ./a.png", "would replace the output"),
        ("--plot points", "would replace the input"),
    ]:
        assert message in read(N, TEXT, f"--std 1 {options}", fails=True)
